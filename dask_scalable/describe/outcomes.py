"""What is asked of an outcome: how often it is "yes", or how much of its total a cluster holds."""

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.describe.centres import ClusterFigures
from dask_scalable.describe.tables import Document

_WORDS_FOR_YES = frozenset({"yes", "y", "true", "t", "1"})
_WORDS_FOR_NO = frozenset({"no", "n", "false", "f", "0"})
_KINDS_OF_AMOUNTS = ("number", "duration")


def rates(figures: ClusterFigures, names: list[str]) -> list[Document]:
    """Return, for each cluster, the share of its rows that say yes in each such column of `names`.

    A row without an answer counts among the rows.
    """
    by_name = {}
    sums = _sums(figures)
    weight = np.maximum(figures.cells.weight, 1e-300)
    for position, column in enumerate(figures.schema.numeric):
        if column.name in names and _is_zero_or_one(figures, position):
            by_name[column.name] = np.clip(sums[:, position] / weight, 0, 1)
    for position, column in enumerate(figures.schema.categorical):
        if column.name in names and (levels := _levels_for_yes(figures, position)) is not None:
            by_name[column.name] = figures.shares.levels[:, levels].sum(axis=1)
    return _for_each_cluster(by_name, k=len(weight))


def shares_of_totals(figures: ClusterFigures, names: list[str]) -> list[Document]:
    """Return, for each cluster, its share of the total of each amount among `names`.

    A column has no such shares if any cluster's total is negative.
    """
    by_name = {}
    sums = _sums(figures)
    # Places on a circle or the globe do not add up.
    places = {column for ruler in figures.schema.rulers for column in ruler.columns}
    for position, column in enumerate(figures.schema.numeric):
        if column.name not in names or column.source in figures.schema.vectors:
            continue
        if column in places or column.is_time_of_day:
            continue
        if column.kind not in _KINDS_OF_AMOUNTS or _is_zero_or_one(figures, position):
            continue
        totals = sums[:, position]
        if figures.summary.totals.low[position] >= 0:
            # Means are kept from an origin, so a sum of zeros may be rounded to below zero.
            totals = np.maximum(totals, 0.0)
        if totals.min() >= 0 and 0 < totals.sum() < np.inf:
            by_name[column.name] = totals / totals.sum()
    return _for_each_cluster(by_name, k=len(sums))


def _sums(figures: ClusterFigures) -> Floats:
    """Return each cluster's weighted sum of each numeric column: (k, n_numeric)."""
    return (figures.summary.origin + figures.cells.mean) * figures.cells.known_weight


def _is_zero_or_one(figures: ClusterFigures, position: int) -> bool:
    """Tell whether a column of numbers has the values 0 and 1, and no other."""
    if figures.schema.numeric[position].kind != "number":
        return False
    if figures.summary.totals.low[position] != 0 or figures.summary.totals.high[position] != 1:
        return False
    table = figures.summary.whole
    mean = figures.summary.origin[position] + table.mean[0, position]
    # Any value between the two would lower the variance.
    return bool(np.isclose(table.variance[0, position], mean * (1 - mean), atol=0))


def _levels_for_yes(figures: ClusterFigures, position: int) -> list[int] | None:
    """Return the levels of a categorical column that mean yes, or None unless it is yes or no."""
    vocabulary = figures.summary.vocabulary
    occurs = figures.shares.levels.any(axis=0) & (vocabulary.column_of == position)
    word_of_level = {
        level: (vocabulary.text(level) or "").strip().casefold()
        for level in np.flatnonzero(occurs).tolist()
    }
    words = set(word_of_level.values())
    if not words or not words <= _WORDS_FOR_YES | _WORDS_FOR_NO:
        return None
    # Alone, "F" may as well be a sex, and "N" a direction.
    is_boolean = figures.schema.categorical[position].kind == "boolean"
    if not is_boolean and not (words & _WORDS_FOR_YES and words & _WORDS_FOR_NO):
        return None
    return [level for level, word in word_of_level.items() if word in _WORDS_FOR_YES]


def _for_each_cluster(by_name: dict[str, Floats], k: int) -> list[Document]:
    """Turn an array (k,) for each name into a dict for each cluster."""
    return [
        {name: float(values[cluster]) for name, values in by_name.items()} for cluster in range(k)
    ]
