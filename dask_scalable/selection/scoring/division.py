"""How good a candidate is as a division: a handful of like-sized segments that rules describe."""

import math

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, nan_to_zero
from dask_scalable.selection import tuning
from dask_scalable.selection.evidence.evidence import Evidence
from dask_scalable.selection.rules import Binned, RuleSearch


def handiness(shares: Floats, roundness: float) -> float:
    """Return, from 0 to 1, how handy clusters of these `shares` (k,) are: few, even and round."""
    k = len(shares)
    fewness = math.exp(-0.5 * (math.log(k / tuning.HANDFUL) / tuning.HANDFUL_LOG_WIDTH) ** 2)
    evenness = scipy.special.entr(shares).sum() / math.log(k)
    return float(fewness * evenness**2 * roundness**tuning.ROUNDNESS_POWER)


class RuleMeter:
    """Measures how well short rules on the table's own columns pick clusters of the scored rows."""

    def __init__(self, evidence: Evidence) -> None:
        positions = evidence.scored_positions[: tuning.ROWS_FOR_RULES]
        self._rows = evidence.table_rows.take(positions)
        self._weight = evidence.weight[: len(positions)]
        self._level_column = evidence.view.space.vocabulary.column_of
        self._binned: dict[int, Binned] = {}

    def worst_quality(self, label: Ints) -> float:
        """Return the lowest precision or recall of any cluster's rule. label: (n_scored,)."""
        k = int(label.max()) + 1
        label = label[: len(self._rows)]
        columns = [self._column(position) for position in self._telling_columns(label, k)]
        searches = (RuleSearch(columns, label == cluster, self._weight) for cluster in range(k))
        return min(search.quality(search.best(effort=1)) for search in searches)

    def _telling_columns(self, label: Ints, k: int) -> list[int]:
        """Return the numeric columns in which the clusters differ most, and the categories."""
        n_numeric = self._rows.values.shape[1]
        is_member = (label == np.arange(k)[:, None]) * self._weight
        sizes = is_member.sum(axis=1)
        values = nan_to_zero(self._rows.values)
        means = is_member @ values / np.maximum(sizes, 1e-300)[:, None]
        spread = sizes @ (means - sizes @ means / sizes.sum()) ** 2
        numeric = np.argsort(-spread, kind="stable")[: tuning.COLUMNS_FOR_RULES]
        n_categorical = min(self._rows.codes.shape[1], tuning.COLUMNS_FOR_RULES)
        return [*numeric.tolist(), *range(n_numeric, n_numeric + n_categorical)]

    def _column(self, position: int) -> Binned:
        """Bin a column, once. The numeric ones are counted first."""
        if position in self._binned:
            return self._binned[position]
        category = position - self._rows.values.shape[1]
        if category >= 0:
            levels = np.flatnonzero(self._level_column == category)
            binned = Binned.of_codes(self._rows.codes[:, category], levels)
        else:
            values = self._rows.values[:, position]
            ascending = np.sort(values[~np.isnan(values)])
            edges = np.unique(ascending[:: len(ascending) // tuning.THRESHOLDS_FOR_RULES + 1])
            binned = Binned.of_numbers(values, edges)
        self._binned[position] = binned
        return binned
