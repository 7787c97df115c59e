"""Likelihood and agreement with labels on numbers and categories, beside StepMix and kmodes."""

import warnings
from typing import Any, NamedTuple

from sklearn.metrics import adjusted_rand_score

from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import timed
from benchmarks.quality.mixture_likelihood import VARIANCE_FLOOR
from benchmarks.workloads.public import public
from dask_scalable import ScalableGaussianMixture, ScalableKMeans

_LABEL_COLUMNS = {"mushroom": "class", "adult": "income", "penguins": "species"}


class _Clustered(NamedTuple):
    log_likelihood: float | None  # the mean over rows, for a method that has one
    labels: Any  # (n_rows,)


def agreement_on_mixed_tables() -> None:
    """Run each method with the true K, on standardised numbers and untouched categories."""
    columns = ["table, K", "method", "mean log-likelihood", "adjusted Rand index", "seconds"]
    heading("Mixed tables, with gaps", columns)
    methods = {"EM": _our_em, "StepMix": _stepmix, "K-means": _our_kmeans, "kmodes": _kmodes}
    for name, label_column in _LABEL_COLUMNS.items():
        frame = public(name).to_pandas()
        truth = frame.pop(label_column)
        k = truth.nunique()
        numeric = list(frame.select_dtypes("number").columns)
        frame[numeric] = (frame[numeric] - frame[numeric].mean()) / frame[numeric].std(ddof=0)
        scores = {}
        for title, method in methods.items():
            seconds, (score, labels) = timed(method, frame, numeric, k)
            scores[title] = score
            row(
                f"{name}, {k}",
                title,
                "" if score is None else f"{score:.4f}",
                f"{adjusted_rand_score(truth, labels):.3f}",
                f"{seconds:.1f}",
            )
        is_met = round(scores["EM"], 4) >= round(scores["StepMix"], 4)
        row("", "no worse than StepMix, to 4 decimals", verdict(is_met), "", "")


def _our_em(frame: Any, numeric: list[str], k: int) -> _Clustered:
    model = ScalableGaussianMixture(
        k, covariance_type="diag", reg_covar=VARIANCE_FLOOR, random_state=0
    )
    with warnings.catch_warnings(action="ignore"):
        model.fit(frame)
    return _Clustered(model.score(frame), model.predict(frame))


def _our_kmeans(frame: Any, numeric: list[str], k: int) -> _Clustered:
    return _Clustered(None, ScalableKMeans(k, random_state=0).fit(frame).labels_)


def _stepmix(frame: Any, numeric: list[str], k: int) -> _Clustered:
    """Fit StepMix's model of diagonal Gaussians and categories, from ten starts."""
    from stepmix.stepmix import StepMix

    coded = _with_codes(frame, numeric)
    # Only its model for numbers without gaps takes a variance floor.
    for_numbers = {"model": "gaussian_diag", "reg_covar": VARIANCE_FLOOR}
    if frame[numeric].isna().any(axis=None):
        for_numbers = {"model": "gaussian_diag_nan"}
    parts = {}
    if numeric:
        parts["numbers"] = for_numbers | {"n_columns": len(numeric)}
    parts["categories"] = {"model": "categorical_nan", "n_columns": coded.shape[1] - len(numeric)}
    model = StepMix(k, measurement=parts, n_init=10, random_state=0, verbose=0, progress_bar=0)
    with warnings.catch_warnings(action="ignore"):
        model.fit(coded)
    return _Clustered(model.score(coded), model.predict(coded))


def _kmodes(frame: Any, numeric: list[str], k: int) -> _Clustered:
    """Fit K-modes, or K-prototypes where there are numbers."""
    from kmodes.kmodes import KModes
    from kmodes.kprototypes import KPrototypes

    # Neither takes gaps: they become the mean, or a category.
    coded = _with_codes(frame, numeric).fillna(dict.fromkeys(numeric, 0.0)).fillna(-1).to_numpy()
    if not numeric:
        model = KModes(k, init="Huang", n_init=5, random_state=0)
        return _Clustered(None, model.fit_predict(coded))
    categorical = list(range(len(numeric), coded.shape[1]))
    model = KPrototypes(k, n_init=3, random_state=0)
    return _Clustered(None, model.fit_predict(coded, categorical=categorical))


def _with_codes(frame: Any, numeric: list[str]) -> Any:
    """Return the numbers and then the categories as codes, with NaN at gaps."""
    codes = frame.drop(columns=numeric).apply(lambda column: column.astype("category").cat.codes)
    return frame[numeric].join(codes.where(codes >= 0))
