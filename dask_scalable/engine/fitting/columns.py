"""Which of the chosen columns a fit clusters on: before the scan, and again after it."""

from dataclasses import replace
from typing import NamedTuple

from dask_scalable.errors import InputError
from dask_scalable.models.results.clustering import Scan
from dask_scalable.models.scan_state import ScanState
from dask_scalable.notes import Note
from dask_scalable.schema import Ruler, Schema
from dask_scalable.settings import Settings
from dask_scalable.sources.decoding.column_selection import (
    ChosenColumns,
    choose_columns,
    no_usable_column_error,
)
from dask_scalable.sources.decoding.labels import with_labels_as_codes
from dask_scalable.sources.decoding.ruler_choice import with_rulers
from dask_scalable.sources.table import Table


class AdaptedSettings(NamedTuple):
    """Settings that were adapted to a table, and the notes that say how."""

    settings: Settings
    notes: list[Note]


def columns_to_fit(table: Table, settings: Settings) -> ChosenColumns:
    """Choose the table's columns, and how each is taken: as an amount, a code or by a ruler."""
    features = settings.features
    may_be_codes = [name for name in table.schema.names if name not in features.kept_as_numbers]
    table.keep_leading_zeros(may_be_codes)
    schema, notes = choose_columns(table, features)
    if settings.model.scale == "auto":
        with_codes = with_labels_as_codes(table, schema, features)
        pairs = zip(schema.columns, with_codes.columns, strict=True)
        if labels := [before.name for before, after in pairs if before != after]:
            notes.append(Note.of("labels", columns=labels))
        schema = with_codes
    if not settings.model.is_cosine:
        schema = with_rulers(table, schema, features)
    return ChosenColumns(schema, notes)


def columns_to_resume(table: Table, state: ScanState) -> ChosenColumns:
    """Return the columns that a scan began with, which an earlier release may have chosen."""
    table.read_as_fitted(state.schema.columns)
    return ChosenColumns(state.schema, [])


def settings_for_vectors(schema: Schema, settings: Settings) -> AdaptedSettings:
    """Leave vectors unscaled, and only describe the columns that have no place beside them.

    A vector is one column whose positions share a unit. Under the cosine metric, a table without
    one has its plain numbers taken as the vector.
    """
    model = settings.model
    described = settings.features.describe
    vectors = [name for name in schema.vectors if name not in described]
    if vectors and model.scale == "standard":
        return AdaptedSettings(settings, [Note.of("scaled_vector", columns=vectors)])
    if not model.is_cosine and not (vectors and model.scale == "auto"):
        return AdaptedSettings(settings, [])

    if vectors:
        beside = {column.source for column in schema.columns} - set(vectors)
    else:
        beside = {column.source for column in schema.columns if column.kind != "number"}
    beside -= set(described)
    if not model.is_cosine:
        beside -= settings.features.named_columns
    notes = [Note.of("beside_vectors", columns=sorted(beside))] if beside else []
    settings = settings.adjusted(
        scale="none", algorithm=model.families, describe=(*described, *sorted(beside))
    )
    return AdaptedSettings(settings, notes)


def without_unusable_columns(scan: Scan, state: ScanState, table_name: str) -> Scan:
    """Return the scan without identifiers and empty columns, which only reading shows."""
    _check_has_rows(scan, table_name)
    schema = scan.columns.in_table
    settings = state.settings.features
    n_gaps = _gaps_by_name(scan)
    empty = {name for name in schema.names if n_gaps[name] == scan.full_summary.rows}
    if len(empty) < len(schema.columns):
        empty -= set(settings.columns)
    empty -= state.identifiers

    notes = list(scan.notes)
    if state.identifiers:
        notes.append(Note.of("left_out", "as identifiers", columns=sorted(state.identifiers)))
    if empty:
        notes.append(Note.of("empty_columns", columns=sorted(empty)))
    unusable = state.identifiers | empty
    rulers = scan.columns.rulers
    idle = [ruler for ruler in rulers if any(own.name in unusable for own in ruler.columns)]
    unordered = [ruler for ruler in rulers if ruler not in idle and _lacks_levels(ruler, n_gaps)]
    if unordered and state.settings.model.scale == "auto":
        notes.append(
            Note.of("order_unknown", columns=[ruler.columns[0].name for ruler in unordered])
        )
    kept = scan.columns.without(unusable).without_rulers([*idle, *unordered])
    if all(column.source in settings.describe for column in kept.columns):
        raise no_usable_column_error(table_name, notes)
    if kept == scan.columns:
        return scan
    summary = scan.full_summary.select_columns(*scan.columns.positions_of(kept))
    return replace(scan, columns=kept, full_summary=summary, notes=tuple(notes))


def _check_has_rows(scan: Scan, table_name: str) -> None:
    """Refuse a table of which every row was set aside, and say why."""
    if scan.full_summary.rows:
        return
    if scan.full_summary.totals.n_dropped:
        raise InputError(
            f"{table_name} has a missing value in every row. Use <<missing=marginalise>>."
        )
    raise InputError(f"{table_name} has a weight of zero in every row. Check <<weight>>.")


def _lacks_levels(ruler: Ruler, n_gaps: dict[str, int]) -> bool:
    """Tell whether an order has met values that it gives no rank."""
    if ruler.kind != "order":
        return False
    return n_gaps[ruler.stand_ins[0].name] > n_gaps[ruler.columns[0].name]


def _gaps_by_name(scan: Scan) -> dict[str, int]:
    schema = scan.columns
    totals = scan.full_summary.totals
    # Transformed copies stand after the table's own numeric columns.
    n_gaps = [*totals.gaps[: len(schema.numeric)], *totals.category_gaps]
    columns = zip(schema.numeric + schema.categorical, n_gaps, strict=True)
    return {column.name: int(count) for column, count in columns}
