"""What counts in distances, now that the whole table has been seen."""

from dataclasses import replace

import numpy as np

from dask_scalable.engine.scan.rounds import check_any_clustered
from dask_scalable.errors import join_names
from dask_scalable.features.rounding import differ_only_by_rounding
from dask_scalable.formatting import count_with_noun
from dask_scalable.models.outliers import outlier_cells, widths_beyond_bulk
from dask_scalable.models.results.clustering import Scan
from dask_scalable.notes import Note
from dask_scalable.schema import Column
from dask_scalable.settings import FeatureSettings, ModelSettings, Settings
from dask_scalable.summary.fair_weights import flag_weights, near_copies
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.skew import log_scales_for

# Above this share of rows in its "other", a text column's categories say next to nothing.
_MOSTLY_OTHER = 0.5
# A time column whose rows leave no such share of its range empty just runs on, and any division
# by it is arbitrary.
_MIN_PAUSE = 0.2
_MAX_COLUMNS_CHECKED_FOR_SKEW = 100


def with_final_geometry(scan: Scan, settings: Settings) -> Scan:
    """Return the scan with its final weights and transforms, and notes on them."""
    notes = []
    if settings.model.is_auto and settings.model.scale == "auto":
        notes = _notes_on_unfit_columns(scan, settings.features)
    if settings.model.scale != "none":
        notes += _notes_on_rounding(scan, settings.features, notes)
    left_out = [(name, 0.0) for note in notes for name in note.columns]
    weights = (*settings.model.column_weights, *left_out)
    # Only the policy's geometry is wanted here, so no bound on memory is to refuse its budget.
    weighted = settings.adjusted(memory=None, column_weights=weights)
    policy = CompressionPolicy.without_scan(weighted, scan.columns)
    scan = replace(scan, full_summary=policy.rescaled(scan.full_summary))
    check_any_clustered(scan.schema)

    if settings.model.scale == "auto":
        scan = _with_fair_weights(scan, settings.model)
    if settings.model.scale == "standard":
        notes += _notes_on_skew(scan)
    notes += outlier_notes(scan, settings.model)
    return replace(scan, notes=(*scan.notes, *notes))


def outlier_notes(scan: Scan, settings: ModelSettings) -> list[Note]:
    """Return a note on any extreme rows that are kept out of the fit, with their columns."""
    is_outlier = outlier_cells(scan.summary, settings)
    if not is_outlier.any():
        return []
    worst_columns = np.abs(widths_beyond_bulk(scan.summary)[is_outlier]).argmax(axis=1)
    numeric = scan.schema.numeric
    names = dict.fromkeys(numeric[position].in_table.name for position in np.unique(worst_columns))
    n_rows = int(scan.summary.cells.rows[is_outlier].sum())
    return [Note.of("outliers", count_with_noun(n_rows, "row"), columns=names)]


def _with_fair_weights(scan: Scan, settings: ModelSettings) -> Scan:
    """Return the scan with less weight on flags and on near copies, and notes that say so."""
    features = scan.summary
    columns = scan.schema.numeric + scan.schema.categorical
    is_free = np.array([_may_be_reweighted(column, settings) for column in columns])

    factors = np.append(flag_weights(features), np.ones(len(scan.schema.categorical)))
    factors[~is_free] = 1.0
    notes = []
    if flags := [columns[position].in_table.name for position in np.flatnonzero(factors < 1)]:
        notes.append(Note.of("flags", columns=flags))
    copy_sets = [[p for p in positions if is_free[p]] for positions in near_copies(features)]
    copy_sets = [positions for positions in copy_sets if len(positions) > 1]
    for positions in copy_sets:
        factors[positions] /= len(positions)
    if copy_sets:
        names = [" = ".join(columns[p].in_table.name for p in positions) for positions in copy_sets]
        notes.append(Note.of("near_copies", join_names(names)))

    stored = scan.full_summary
    weights = np.concatenate(stored.column_weights)
    weights[weights > 0] *= factors
    numeric, categorical = np.split(weights, [len(stored.column_weights.numeric)])
    geometry = stored.geometry.with_weights(numeric, categorical)
    return replace(scan, full_summary=stored.with_geometry(geometry), notes=(*scan.notes, *notes))


def _may_be_reweighted(column: Column, settings: ModelSettings) -> bool:
    """Tell whether the user has left a column's weight open, and it is not one axis of several."""
    is_given = {column.name, column.source} & dict(settings.column_weights).keys()
    return not is_given and (column.ruler is None or len(column.ruler.stand_ins) == 1)


def _notes_on_skew(scan: Scan) -> list[Note]:
    """Return a note on the columns that `scale="auto"` would have tamed."""
    numeric = scan.schema.numeric
    if len(numeric) > _MAX_COLUMNS_CHECKED_FOR_SKEW:
        return []
    skewed = log_scales_for(scan.summary.sample.rows.values)
    names = [numeric[position].name for position, _ in skewed if not numeric[position].ruler]
    return [Note.of("skewed", columns=names)] if names else []


def _notes_on_unfit_columns(scan: Scan, settings: FeatureSettings) -> list[Note]:
    """Return notes that name the columns to describe instead of clustering on them."""
    codes = _columns_of_many_values(scan, settings)
    times = _columns_of_running_time(scan, settings)
    remaining = scan.columns.in_table.without({*codes, *times, *settings.describe})
    if len(remaining.columns) < 2:
        return []
    notes = []
    if codes:
        notes.append(Note.of("not_clustered", "they have too many values", columns=codes))
    if times:
        notes.append(Note.of("not_clustered", "points in time", columns=times))
    return notes


def _notes_on_rounding(scan: Scan, settings: FeatureSettings, earlier: list[Note]) -> list[Note]:
    """Return a note on the columns whose rounding errors would be scaled up to a full column."""
    schema = scan.columns
    totals = scan.full_summary.totals
    names = [
        column.name
        for column, low, high in zip(schema.numeric, totals.low, totals.high, strict=False)
        if column.source not in settings.named_columns
        and len(column.path) == 1
        and column.ruler is None
        and differ_only_by_rounding(column, low, high)
    ]
    unclustered = {name for note in earlier for name in note.columns}
    if not names or not schema.in_table.without({*names, *unclustered, *settings.describe}).columns:
        return []
    return [Note.of("not_clustered", "constant but for rounding", columns=names)]


def _columns_of_many_values(scan: Scan, settings: FeatureSettings) -> list[str]:
    # The first levels are each column's "other".
    other_shares = scan.full_summary.level_weight / scan.full_summary.whole.weight[0]
    return [
        column.name
        for column, share in zip(scan.columns.categorical, other_shares, strict=False)
        if share > _MOSTLY_OTHER and column.source not in settings.named_columns
    ]


def _columns_of_running_time(scan: Scan, settings: FeatureSettings) -> list[str]:
    """Return the time columns, not asked for by name, whose rows have no long pause."""
    names = []
    cell_means = scan.full_summary.cells.mean_with_gaps()
    for column, means in zip(scan.columns.numeric, cell_means.T, strict=False):
        if column.kind != "timestamp" or column.source in settings.named_columns:
            continue
        times = np.sort(means[~np.isnan(means)])
        if len(times) > 1 and np.diff(times).max() < _MIN_PAUSE * (times[-1] - times[0]):
            names.append(column.name)
    return names
