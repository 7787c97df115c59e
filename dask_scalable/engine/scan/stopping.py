"""When a scan may end before its plan does."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from dask_scalable.models.rounds import ScanState, has_converged
from dask_scalable.sources.decoding.decode import numbers_of
from dask_scalable.sources.table import Partition


def enough_have_converged(state: ScanState) -> bool:
    settings = state.settings
    converged = [has_converged(own.rounds, settings.scan) for own in state.running_models.values()]
    needed = {"all": 1.0, "first": 0.0}.get(settings.scan.stop_when)
    return any(converged) and sum(converged) >= (
        float(settings.scan.stop_when) if needed is None else needed
    ) * len(converged)


def _seen_texts(state: ScanState) -> dict[str, tuple[str | None, set[str] | None]]:
    """By column: a value so common that every row group should have it, and all values, unless some were folded."""
    summary, found = state.summary, {}
    shares = summary.level_weight / summary.whole.weight[0]
    for position, column in enumerate(state.schema.categorical):
        own = {
            text: shares[level]
            for (j, text), level in summary.vocabulary.level_of.items()
            if j == position
        }
        if own and column.kind == "text" and column.name not in state.identifiers:
            commonest = max(own, key=own.__getitem__)
            found[column.name] = (
                commonest if own[commonest] > 0.2 else None,
                None if shares[position] else set(own),
            )
    return found


def looks_ordered(state: ScanState, unread: Iterable[Partition]) -> bool:
    """Whether what was read may be no fair sample: recent rounds differed, or the footers show other values to come."""
    summary = state.summary
    if state.unlike > max(state.rounds - state.settings.scan.window, 0):
        return True
    seen = (
        summary.sample.rows.values
        if len(summary.sample)
        else summary.cells.mean_with_gaps() + summary.origin
    )
    middles = {
        j: np.nanquantile(seen[:, j], [0.4, 0.6])
        for j, column in enumerate(state.schema.numeric)
        if len(column.path) == 1 and not np.isnan(seen[:, j]).all()
    }
    names = [column.name for column in state.schema.numeric]
    texts = _seen_texts(state)
    for piece in (piece for partition in unread for piece in partition.pieces):
        for name, (commonest, every) in texts.items():
            if (known := piece.range_of(name)) is not None and isinstance(known.low, str):
                is_aside = (
                    commonest is not None
                    and known.rows >= 50
                    and not known.low <= commonest <= known.high
                )
                if is_aside or (every is not None and not {known.low, known.high} <= every):
                    return True
        for j, middle in middles.items():
            known = piece.range_of(names[j])
            if known is None or known.low is None or isinstance(known.low, str):
                continue
            low, high = numbers_of(
                pa.array(
                    [known.low, known.high], pa.float64() if type(known.low) is float else None
                )
            )
            reach = summary.totals.high[j] - summary.totals.low[j]
            is_aside = known.rows >= 50 and (high < middle[0] or low > middle[1])
            if (
                is_aside
                or low < summary.totals.low[j] - reach
                or high > summary.totals.high[j] + reach
            ):
                return True
    return False
