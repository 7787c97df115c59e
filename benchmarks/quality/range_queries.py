"""The error of cubes on range queries, beside a sample of equal size and beside histograms.

Answers are (n_queries, 3), with a column each for COUNT, SUM and AVG.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

import dask_scalable
from benchmarks.markdown import heading, row, verdicts
from benchmarks.measuring import timed
from benchmarks.workloads.ranges import RangeWorkload, range_workload
from dask_scalable.arrays import Floats

# Each workload's name, and the cube's size in bytes.
_CUBES = [
    ("flights", 100_000),
    ("flights", 500_000),
    ("diamonds, numbers", 100_000),
    ("diamonds", 100_000),
    ("adult", 100_000),
]
# By the size of a cube of flights, the most for the median error of COUNT and its 95th percentile.
_COUNT_TARGETS = {100_000: [0.015, 0.2], 500_000: [0.006, np.inf]}
_SAMPLES = 5
_BYTES_PER_VALUE = 4


class _Estimates(NamedTuple):
    answers: Floats  # (n_queries, 3)
    coverage: Floats  # (3,): the share of true answers that lie inside the intervals


def error_on_ranges() -> None:
    """Judge cubes of several tables and sizes, and then a clustering model of flights."""
    columns = ["table", "method", "COUNT", "SUM", "AVG", "intervals cover", "build, s"]
    heading("Relative error, median / 95th percentile", columns)
    conclusions = [_judge_cube(name, size) for name, size in _CUBES]

    workload = range_workload("flights")
    model = dask_scalable.fit(workload.table, k=20)
    for title, clusters_only in (("its summary", False), ("its clusters alone", True)):
        answers, coverage = _by_queries(partial(model.query, clusters_only=clusters_only), workload)
        cells = _error_cells(_errors(answers, workload.truth))
        row("flights, K=20 model", title, *cells, _coverage_cell(coverage), "")
    print("", *conclusions, sep="\n")


def _judge_cube(name: str, size: int) -> str:
    """Print the rows for one cube and its rivals, and return a sentence on its targets."""
    workload = range_workload(name)
    title = f"{name}, {size // 1000} kB"
    dask_scalable.build_cube(workload.table.slice(0, 5000), size="10kB")
    seconds, cube = timed(dask_scalable.build_cube, workload.table, size=size)
    answers, coverage = _by_queries(cube.query, workload)
    cube_errors = _errors(answers, workload.truth)
    by_seed = [
        _errors(_by_sample(workload, size, seed), workload.truth) for seed in range(_SAMPLES)
    ]
    sample_errors = np.median(by_seed, axis=0)

    row(title, "**cube**", *_error_cells(cube_errors), _coverage_cell(coverage), f"{seconds:.1f}")
    row("", "uniform sample", *_error_cells(sample_errors), "", "")
    if size == 100_000:
        histogram_errors = _errors(_by_histograms(workload), workload.truth)
        row("", "independent histograms", *_error_cells(histogram_errors), "", "")

    count_ratios, sum_ratios, mean_ratios = cube_errors / sample_errors
    median_ratios, tail_ratios = np.column_stack([count_ratios, sum_ratios])
    targets = {
        "size": cube.describe()["bytes"] <= size,
        "medians a third of the sample's": (median_ratios <= 1 / 3).all(),
        "95th percentiles 0.6 of its": (tail_ratios <= 0.6).all(),
        "AVG no worse": (mean_ratios <= 1).all(),
        "cover 90% to 99%": ((coverage >= 0.9) & (coverage <= 0.99)).all(),
    }
    if name == "flights":
        count_errors, _, _ = cube_errors
        targets["COUNT error"] = (count_errors <= _COUNT_TARGETS[size]).all()
    return f"{title}: {verdicts(targets)}."


def _by_queries(ask: Callable[[str], pa.Table], workload: RangeWorkload) -> _Estimates:
    """Put every query to `ask`, whose one row has three answers and then each one's two bounds."""
    replies = np.array(
        [[column[0].as_py() for column in ask(query.sql).columns] for query in workload.queries],
        float,
    )
    answers = replies[:, :3]
    lows = replies[:, 3::2]
    highs = replies[:, 4::2]
    slack = 1e-9 * np.abs(workload.truth)
    is_covered = (lows - slack <= workload.truth) & (workload.truth <= highs + slack)
    return _Estimates(answers, is_covered.mean(axis=0))


def _by_sample(workload: RangeWorkload, size: int, seed: int) -> Floats:
    """Answer from a uniform sample of `size` bytes."""
    n_columns, n_rows = workload.values.shape
    shuffled = np.random.default_rng(seed).permutation(n_rows)
    sample = workload.values[:, shuffled[: size // (_BYTES_PER_VALUE * n_columns)]]
    row_weight = n_rows / sample.shape[1]
    answers = []
    for bounds, summed, _ in workload.queries:
        tests = [(sample[j] >= low) & (sample[j] <= high) for j, (low, high) in bounds.items()]
        inside = sample[summed, np.all(tests, axis=0)]
        mean = inside.mean() if len(inside) else sample[summed].mean()
        answers.append((len(inside) * row_weight, inside.sum() * row_weight, mean))
    return np.array(answers)


def _by_histograms(workload: RangeWorkload) -> Floats:
    """Answer as if the columns were independent, from exact histograms of any size."""
    values = workload.values
    answers = []
    for bounds, summed, _ in workload.queries:
        is_inside = {
            j: (values[j] >= low) & (values[j] <= high) for j, (low, high) in bounds.items()
        }
        count = values.shape[1] * np.prod([mask.mean() for mask in is_inside.values()])
        mean = values[summed, is_inside.get(summed, slice(None))].mean()
        answers.append((count, count * mean, mean))
    return np.array(answers)


def _errors(answers: Floats, truth: Floats) -> Floats:
    """Return each function's median and 95th percentile of the relative error: (3, 2).

    True answers of 0 are left out.
    """
    quantiles = []
    for estimated, true in zip(np.nan_to_num(answers).T, truth.T, strict=True):
        is_judged = true != 0
        relative_errors = np.abs(estimated[is_judged] / true[is_judged] - 1)
        quantiles.append(np.quantile(relative_errors, [0.5, 0.95]))
    return np.array(quantiles)


def _error_cells(errors: Floats) -> list[str]:
    return [f"{middle:.2%} / {tail:.1%}" for middle, tail in errors]


def _coverage_cell(coverage: Floats) -> str:
    return ", ".join(f"{share:.0%}" for share in coverage)
