"""The time of many models from one scan, and of a refit without the table."""

from statistics import median

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import seconds_of, timed
from benchmarks.reading import load
from benchmarks.scoring import centres_of, squared_error
from benchmarks.workloads.blobs import blobs
from benchmarks.workloads.folders import write_values
from benchmarks.workloads.public import standardised


def time_of_many_models() -> None:
    """Time every K from 2 to 30 beside K=30 alone, and judge a refit beside a direct fit."""
    heading(
        "Many models, and refit from K=30 to K=20",
        ["table", "K=30, s", "K=2..30, s", "ratio", "refit, s", "refit error over a direct fit's"],
    )
    folders = {"blobs": blobs().folder}
    for name in ("flights", "kdd99_10pct"):
        folders[name] = write_values(standardised(name), f"{name}-file")
    for name, folder in folders.items():
        model = dask_scalable.fit(folder, k=30, scale="none")
        times_of_one = []
        times_of_many = []
        for _ in range(3):
            times_of_one.append(seconds_of(dask_scalable.fit, folder, k=30, scale="none"))
            times_of_many.append(seconds_of(dask_scalable.fit, folder, k="2..30", scale="none"))
        one = median(times_of_one)
        many = median(times_of_many)

        refit_seconds, refitted = timed(model.refit, k=20)
        values = load(folder)
        direct = dask_scalable.fit(folder, k=20, scale="none")
        direct_error = squared_error(values, centres_of(direct))
        error_ratio = squared_error(values, centres_of(refitted)) / direct_error
        row(
            name,
            f"{one:.2f}",
            f"{many:.2f}",
            f"{many / one:.2f}, {verdict(many <= 2 * one)}",
            f"{refit_seconds:.2f}, {verdict(refit_seconds < 1)}",
            f"{error_ratio:.4f}, {verdict(error_ratio <= 1.01)}",
        )
