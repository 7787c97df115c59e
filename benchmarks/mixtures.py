"""EM beside scikit-learn and StepMix, many models from one scan, and refit."""

import warnings
from statistics import median
from typing import Any

import numpy as np
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import dask_scalable
from benchmarks.harness import centres_of, heading, row, span, timed, verdict
from benchmarks.workloads import (
    Blobs,
    as_files,
    blobs,
    load,
    public,
    read_floor,
    squared_error,
    standardised,
)
from dask_scalable import ScalableGaussianMixture
from dask_scalable.arrays import Floats

FLOOR = 1e-6


def likelihood() -> None:
    heading(
        "Mean log-likelihood, K=20",
        "table",
        "covariance",
        "scikit-learn",
        "seconds",
        "one scan",
        "seconds",
        "--refine 2",
        "",
    )
    for name in ("flights", "diamonds", "letter"):
        values = standardised(name)
        folder = as_files(f"{name}-file", values)
        for covariance in ("diag", "full"):
            shared: dict[str, Any] = {
                "covariance_type": covariance,
                "reg_covar": FLOOR,
                "random_state": 0,
            }
            peer_seconds, peer = timed(GaussianMixture(20, **shared).fit, values)
            ScalableGaussianMixture(2, **shared).fit(values[:100])
            seconds, once = timed(ScalableGaussianMixture(20, **shared).fit, folder)
            refined = ScalableGaussianMixture(20, refine=2, **shared).fit(folder)
            theirs, ours, better = (
                peer.score(values),
                _scored(once, values),
                _scored(refined, values),
            )
            met = ours >= theirs - 0.02 * values.shape[1] and better >= theirs
            cells = (
                f"{theirs:.3f}",
                f"{peer_seconds:.1f}",
                f"{ours:.3f}",
                f"{seconds:.1f}",
                f"{better:.3f}",
            )
            row(name, covariance, *cells, verdict(met))


def _scored(ours: ScalableGaussianMixture, values: Floats) -> float:
    """By scikit-learn's arithmetic, so that one yardstick measures both."""
    copy = GaussianMixture(len(ours.weights_), covariance_type=ours.covariance_type)
    copy.weights_, copy.means_ = ours.weights_, ours.means_
    full = ours.covariance_type == "full"
    copy.precisions_cholesky_ = (
        np.linalg.inv(np.linalg.cholesky(ours.covariances_)).transpose(0, 2, 1)
        if full
        else ours.covariances_**-0.5
    )
    return float(copy.score(values))


def _true_likelihood(table: Blobs, values: Floats) -> float:
    precision = table.deviations**-2
    constant = np.log(table.weights) - 0.5 * (
        np.log(2 * np.pi / precision) + table.means**2 * precision
    ).sum(axis=1)
    parts = (
        logsumexp(
            constant + part @ (table.means * precision).T - 0.5 * part**2 @ precision.T, axis=1
        ).sum()
        for part in np.array_split(values, len(values) // 20_000 + 1)
    )
    return float(sum(parts)) / len(values)


def em_on_blobs() -> None:
    table = blobs()
    values = load(table.folder)
    dask_scalable.fit(table.folder, k=50, algorithm="kmeans,em")
    floors, kmeans, em, scores = [], [], [], []
    for seed in range(5):
        floors.append(timed(read_floor, table.folder)[0])
        kmeans.append(
            timed(dask_scalable.ScalableKMeans(50, random_state=seed).fit, table.folder)[0]
        )
        seconds, fitted = timed(
            ScalableGaussianMixture(50, covariance_type="diag", random_state=seed).fit, table.folder
        )
        em.append(seconds)
        scores.append(fitted.score(table.folder))
    truth = _true_likelihood(table, values)
    heading("Diagonal EM on blobs, K=50, 5 seeds", "", "seconds", "mean log-likelihood")
    row("the true mixture", "", f"{truth:.4f}")
    row("EM", f"{median(em):.2f}", span(scores, ".4f"))
    row("K-means", f"{median(kmeans):.2f}", "")
    row("read floor", f"{median(floors):.2f}", "")
    ratio = median(em) / median(kmeans)
    print(f"\nWithin 0.05 nats: {verdict(min(scores) >= truth - 0.05)}.")
    print(
        f"At most 8 floors: {median(em) / median(floors):.1f}, {verdict(median(em) <= 8 * median(floors))}."
    )
    print(f"At most twice the time of K-means: {ratio:.2f}, {verdict(ratio <= 2)}.")


def many_models() -> None:
    heading(
        "Many models, and refit from K=30 to K=20",
        "table",
        "K=30, s",
        "K=2..30, s",
        "ratio",
        "refit, s",
        "refit error over a direct fit's",
    )
    tables = {"blobs": blobs().folder} | {
        n: as_files(f"{n}-file", standardised(n)) for n in ("flights", "kdd99_10pct")
    }
    for name, folder in tables.items():
        model = dask_scalable.fit(folder, k=30, scale="none")
        pairs = [
            [timed(dask_scalable.fit, folder, k=k, scale="none")[0] for k in (30, "2..30")]
            for _ in range(3)
        ]
        one, many = (median(times) for times in zip(*pairs, strict=True))
        seconds, refitted = timed(model.refit, k=20)
        values = load(folder)
        direct = squared_error(values, centres_of(dask_scalable.fit(folder, k=20, scale="none")))
        ratio = squared_error(values, centres_of(refitted)) / direct
        cells = (
            f"{many / one:.2f}, {verdict(many <= 2 * one)}",
            f"{seconds:.2f}, {verdict(seconds < 1)}",
        )
        row(name, f"{one:.2f}", f"{many:.2f}", *cells, f"{ratio:.4f}, {verdict(ratio <= 1.01)}")


def latent_classes() -> None:
    heading(
        "Mixed tables, with gaps",
        "table, K",
        "method",
        "mean log-likelihood",
        "adjusted Rand index",
        "seconds",
    )
    for name, label in (("mushroom", "class"), ("adult", "income"), ("penguins", "species")):
        frame = public(name).to_pandas()
        truth = frame.pop(label)
        k, numeric = truth.nunique(), list(frame.select_dtypes("number").columns)
        frame[numeric] = (frame[numeric] - frame[numeric].mean()) / frame[numeric].std(ddof=0)
        results = {}
        for method, run in (
            ("EM", _our_em),
            ("StepMix", _stepmix),
            ("K-means", _our_kmeans),
            ("kmodes", _kmodes),
        ):
            seconds, (score, labels) = timed(run, frame, numeric, k)
            results[method] = score
            cells = (
                "" if score is None else f"{score:.4f}",
                f"{adjusted_rand_score(truth, labels):.3f}",
                f"{seconds:.1f}",
            )
            row(f"{name}, {k}", method, *cells)
        row(
            "",
            "no worse than StepMix, to 4 decimals",
            verdict(round(results["EM"], 4) >= round(results["StepMix"], 4)),
            "",
            "",
        )


def _our_em(frame: Any, numeric: list[str], k: int) -> tuple[float, Any]:
    with warnings.catch_warnings(action="ignore"):
        model = ScalableGaussianMixture(
            k, covariance_type="diag", reg_covar=FLOOR, random_state=0
        ).fit(frame)
    return model.score(frame), model.predict(frame)


def _our_kmeans(frame: Any, numeric: list[str], k: int) -> tuple[None, Any]:
    return None, dask_scalable.ScalableKMeans(k, random_state=0).fit(frame).labels_


def _coded(frame: Any, numeric: list[str]) -> Any:
    codes = frame.drop(columns=numeric).apply(lambda column: column.astype("category").cat.codes)
    return frame[numeric].join(codes.where(codes >= 0))


def _stepmix(frame: Any, numeric: list[str], k: int) -> tuple[float, Any]:
    from stepmix.stepmix import StepMix

    coded = _coded(frame, numeric)
    # Only its model for numbers without gaps takes a variance floor.
    numbers = {"model": "gaussian_diag", "reg_covar": FLOOR}
    if frame[numeric].isna().any(axis=None):
        numbers = {"model": "gaussian_diag_nan"}
    parts = {"numbers": numbers | {"n_columns": len(numeric)}} if numeric else {}
    parts["categories"] = {"model": "categorical_nan", "n_columns": coded.shape[1] - len(numeric)}
    model = StepMix(k, measurement=parts, n_init=10, random_state=0, verbose=0, progress_bar=0)
    with warnings.catch_warnings(action="ignore"):
        model.fit(coded)
    return model.score(coded), model.predict(coded)


def _kmodes(frame: Any, numeric: list[str], k: int) -> tuple[None, Any]:
    """K-prototypes where there are numbers. Neither takes gaps: they become the mean, or a category."""
    from kmodes.kmodes import KModes
    from kmodes.kprototypes import KPrototypes

    coded = _coded(frame, numeric).fillna(dict.fromkeys(numeric, 0.0)).fillna(-1).to_numpy()
    if not numeric:
        return None, KModes(k, init="Huang", n_init=5, random_state=0).fit_predict(coded)
    categorical = list(range(len(numeric), coded.shape[1]))
    return None, KPrototypes(k, n_init=3, random_state=0).fit_predict(
        coded, categorical=categorical
    )
