"""When a scan may end before its plan does."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_scalable.models.scan_state import ScanState
from dask_scalable.sources.decoding.arrow_numbers import numbers_of
from dask_scalable.sources.table import Partition, Piece

# A piece with this many rows should hold a column's usual values, if the table is in no order.
_MIN_TELLING_ROWS = 50
_COMMON_SHARE = 0.2


def enough_have_converged(state: ScanState) -> bool:
    """Return whether as many models have met the stop rule as `stop_when` asks."""
    settings = state.settings.scan
    models = state.running_models.values()
    n_converged = sum(model.has_converged(settings) for model in models)
    if not n_converged:
        return False
    if settings.stop_when == "first":
        return True
    needed_share = 1.0 if settings.stop_when == "all" else float(settings.stop_when)
    return n_converged >= needed_share * len(models)


def looks_ordered(state: ScanState, unread: Iterable[Partition]) -> bool:
    """Return whether the rows so far may be no fair sample of the table.

    They may not be if a recent round differed from those before it, or if the footers of the
    unread partitions show other values to come.
    """
    if state.unlike > max(state.rounds - state.settings.scan.window, 0):
        return True
    columns: list[_SeenTexts | _SeenNumbers] = [*_seen_texts(state), *_seen_numbers(state)]
    pieces = (piece for partition in unread for piece in partition.pieces)
    return any(column.is_surprised_by(piece) for piece in pieces for column in columns)


class _SeenTexts(NamedTuple):
    """What the scan has seen of a text column."""

    name: str
    common_value: str | None  # one that every piece should have
    values: set[str] | None  # None if some were folded

    def is_surprised_by(self, piece: Piece) -> bool:
        """Return whether the piece lacks the common value, or begins or ends with a new one."""
        known = piece.range_of(self.name)
        if known is None or not isinstance(known.low, str):
            return False
        if self.values is not None and not {known.low, known.high} <= self.values:
            return True
        if self.common_value is None or known.n_rows < _MIN_TELLING_ROWS:
            return False
        return not known.low <= self.common_value <= known.high


class _SeenNumbers(NamedTuple):
    """What the scan has seen of a numeric column."""

    name: str
    low: float
    high: float
    middle_low: float  # the quantile at 0.4
    middle_high: float  # and at 0.6

    def is_surprised_by(self, piece: Piece) -> bool:
        """Return whether the piece misses the middle values, or goes far beyond the range."""
        known = piece.range_of(self.name)
        if known is None or known.low is None or isinstance(known.low, str):
            return False
        arrow_type = pa.float64() if type(known.low) is float else None
        low, high = numbers_of(pa.array([known.low, known.high], arrow_type))
        misses_middle = high < self.middle_low or low > self.middle_high
        if misses_middle and known.n_rows >= _MIN_TELLING_ROWS:
            return True
        reach = self.high - self.low
        return bool(low < self.low - reach or high > self.high + reach)


def _seen_texts(state: ScanState) -> list[_SeenTexts]:
    """Return what is known of each text column that is no identifier."""
    summary = state.summary
    level_shares = summary.level_weight / summary.whole.weight[0]
    seen = []
    for position, column in enumerate(state.schema.categorical):
        shares = {
            text: level_shares[level]
            for (of_column, text), level in summary.vocabulary.level_of.items()
            if of_column == position
        }
        if not shares or column.kind != "text" or column.name in state.identifiers:
            continue
        commonest = max(shares, key=shares.__getitem__)
        common_value = commonest if shares[commonest] > _COMMON_SHARE else None
        # The level with a column's own position holds its folded values.
        is_folded = level_shares[position] > 0
        seen.append(_SeenTexts(column.name, common_value, None if is_folded else set(shares)))
    return seen


def _seen_numbers(state: ScanState) -> list[_SeenNumbers]:
    """Return what is known of each top-level numeric column that has had a value."""
    summary = state.summary
    values = summary.sample.rows.values
    if not len(summary.sample):
        values = summary.cells.mean_with_gaps() + summary.origin
    seen = []
    for position, column in enumerate(state.schema.numeric):
        if len(column.path) > 1 or np.isnan(values[:, position]).all():
            continue
        middle_low, middle_high = np.nanquantile(values[:, position], [0.4, 0.6])
        low = summary.totals.low[position]
        high = summary.totals.high[position]
        seen.append(_SeenNumbers(column.name, low, high, middle_low, middle_high))
    return seen
