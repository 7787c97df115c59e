"""What counts in distances, now that the whole table has been seen."""

from dataclasses import replace

import numpy as np

from dask_scalable.errors import InputError
from dask_scalable.formatting import counted
from dask_scalable.models.clustering import Scan
from dask_scalable.models.outliers import excess, outlier_cells
from dask_scalable.notes import Note
from dask_scalable.settings import Settings
from dask_scalable.summary.compress import CompressionPolicy
from dask_scalable.summary.skew import log_scales_for

# Above this share of rows in its "other", a text column's categories say next to nothing.
_MOSTLY_OTHER = 0.5
# A time column whose rows leave no such share of its range empty just runs on, and any division by it is arbitrary.
_PAUSE = 0.2


def with_final_geometry(scan: Scan, settings: Settings) -> Scan:
    """And with notes on what that did, or on what would have been better."""
    policy, notes = (
        CompressionPolicy.on_a_summary(settings.adjusted(memory=None), scan.columns),
        list[Note](),
    )
    if settings.model.is_auto and settings.model.scale == "auto":
        notes = _unfit_columns(scan, settings)
        idle = {name: 0.0 for note in notes for name in note.columns}
        policy = CompressionPolicy.on_a_summary(
            policy.settings.adjusted(
                column_weights=(*settings.model.column_weights, *idle.items())
            ),
            scan.columns,
        )
    scan = replace(scan, stored=policy.rescaled(scan.stored))
    if not scan.schema.columns:
        raise InputError(
            "<<column_weights>> leaves no column to cluster on. Give one a weight above 0."
        )
    numeric = scan.schema.numeric
    if settings.model.scale == "standard" and len(numeric) <= 100:
        names = [numeric[j].name for j, _ in log_scales_for(scan.summary.sample.rows.values)]
        notes += [Note.of("skewed", columns=names)] * bool(names)
    return replace(scan, notes=(*scan.notes, *notes, *outlier_notes(scan, settings)))


def outlier_notes(scan: Scan, settings: Settings) -> list[Note]:
    if not (outliers := outlier_cells(scan.summary, settings.model)).any():
        return []
    names = [
        scan.schema.numeric[j].name
        for j in np.unique(np.abs(excess(scan.summary)[outliers]).argmax(axis=1))
    ]
    return [
        Note.of(
            "outliers", counted(int(scan.summary.cells.rows[outliers].sum()), "row"), columns=names
        )
    ]


def _unfit_columns(scan: Scan, settings: Settings) -> list[Note]:
    summary, schema, named = scan.stored, scan.columns, settings.features.named_columns
    other = zip(schema.categorical, summary.level_weight / summary.whole.weight[0], strict=False)
    codes, times = (
        [c.name for c, share in other if share > _MOSTLY_OTHER and c.source not in named],
        [],
    )
    for column, values in zip(schema.numeric, summary.cells.mean_with_gaps().T, strict=False):
        if (
            column.kind == "timestamp"
            and column.source not in named
            and len(moments := np.sort(values[values == values])) > 1
        ):
            times += [column.name] * bool(
                np.diff(moments).max() < _PAUSE * (moments[-1] - moments[0])
            )
    if len(schema.without({*codes, *times, *settings.features.describe}).columns) < 2:
        return []
    found = {"they have too many values": codes, "points in time": times}
    return [Note.of("not_clustered", why, columns=names) for why, names in found.items() if names]
