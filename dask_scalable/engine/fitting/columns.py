"""Which of the chosen columns a fit clusters on: before the scan, and again after it."""

from dataclasses import replace
from typing import NamedTuple

from dask_scalable.errors import InputError
from dask_scalable.models.results.clustering import Scan
from dask_scalable.models.scan_state import ScanState
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.sources.decoding.column_selection import (
    ChosenColumns,
    choose_columns,
    no_usable_column_error,
)
from dask_scalable.sources.decoding.labels import with_labels_as_codes
from dask_scalable.sources.table import Table


class AdaptedSettings(NamedTuple):
    """Settings that were adapted to a table, and the notes that say how."""

    settings: Settings
    notes: list[Note]


def columns_to_fit(table: Table, settings: Settings) -> ChosenColumns:
    """Choose the table's columns, and take digits that are no amounts for codes."""
    features = settings.features
    may_be_codes = [name for name in table.schema.names if name not in features.kept_as_numbers]
    table.keep_leading_zeros(may_be_codes)
    schema, notes = choose_columns(table, features)
    if settings.model.scale != "auto":
        return ChosenColumns(schema, notes)

    with_codes = with_labels_as_codes(table, schema, features)
    pairs = zip(schema.columns, with_codes.columns, strict=True)
    if labels := [before.name for before, after in pairs if before != after]:
        notes.append(Note.of("labels", columns=labels))
    return ChosenColumns(with_codes, notes)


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
    schema = scan.columns
    settings = state.settings.features
    empty = _empty_columns(scan)
    if len(empty) < len(schema.columns):
        empty -= set(settings.columns)
    empty -= state.identifiers

    notes = list(scan.notes)
    if state.identifiers:
        notes.append(Note.of("left_out", "as identifiers", columns=sorted(state.identifiers)))
    if empty:
        notes.append(Note.of("empty_columns", columns=sorted(empty)))
    kept = schema.without(state.identifiers | empty)
    if all(column.source in settings.describe for column in kept.columns):
        raise no_usable_column_error(table_name, notes)
    if kept == schema:
        return scan
    summary = scan.full_summary.select_columns(*schema.positions_of(kept))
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


def _empty_columns(scan: Scan) -> set[str]:
    schema = scan.columns
    totals = scan.full_summary.totals
    # Transformed copies stand after the table's own numeric columns.
    n_gaps = [*totals.gaps[: len(schema.numeric)], *totals.category_gaps]
    columns = zip(schema.numeric + schema.categorical, n_gaps, strict=True)
    return {column.name for column, count in columns if count == scan.full_summary.rows}
