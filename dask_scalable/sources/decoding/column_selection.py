"""Which columns a fit uses, and whether another table has the columns of a fitted model.

A column of the table can give several columns of the model: a struct its fields, and a vector its
positions. Here `name` is always a column of the table, and a `Column` one of the model.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from dask_scalable.errors import InputError, did_you_mean, join_names
from dask_scalable.notes import Note
from dask_scalable.schema import NUMERIC_KINDS, Column, ColumnPath, Schema, namesakes
from dask_scalable.settings import MAX_COLUMNS, FeatureSettings
from dask_scalable.sources.arrow_types.kinds import is_list, is_text, kind_of, plain_type, stored_as
from dask_scalable.sources.arrow_types.vectors import encoded_length, is_spark_vector
from dask_scalable.sources.decoding.identifiers import (
    is_integer_identifier,
    is_key,
    is_saved_index,
    pandas_index_columns,
)
from dask_scalable.sources.predictions import prediction_columns
from dask_scalable.sources.table import Table, unit_of_type

# Reasons for leaving a column out, as the note words them.
_AS_NESTED = "as nested"
_AS_IDENTIFIERS = "as identifiers"

_MIN_EMBEDDING_LENGTH = 8
_MAX_CAPTIONS = 3


class ChosenColumns(NamedTuple):
    """The columns that a fit reads, and notes on what was left out or assumed."""

    schema: Schema
    notes: list[Note]


def choose_columns(
    table: Table, settings: FeatureSettings, keeps_keys: bool = False
) -> ChosenColumns:
    """Choose the model's columns from the table's schema and the user's settings.

    A cube `keeps_keys` whose values repeat, and predictions, so that it can be asked about them.
    """
    _check_named_columns(table, settings)
    names = _candidate_names(table, settings)
    chooser = _ColumnChooser(table, settings, _encoded_vector_lengths(table, names, settings))
    for name in names:
        chooser.take_or_leave_out(name, keeps_keys=keeps_keys)
    if not chooser.has_numbers_to_cluster:
        # Beside nothing but labels, embeddings are what the table is about.
        chooser.take_embeddings()

    _check_count_and_names(table.name, chooser.columns)
    notes = chooser.notes()
    if all(column.source in settings.describe for column in chooser.columns):
        raise no_usable_column_error(table.name, notes)
    schema = chooser.schema()
    return ChosenColumns(schema, notes + table.check_columns(schema.sources))


class _ColumnChooser:
    """Sorts a table's columns into those that are used and those that are left out."""

    def __init__(
        self, table: Table, settings: FeatureSettings, encoded_lengths: dict[str, int]
    ) -> None:
        self._table = table
        self._settings = settings
        self._encoded_lengths = encoded_lengths
        self._pandas_indexes = pandas_index_columns(table.schema)
        self._predictions = prediction_columns(table.schema)
        self._namesakes = namesakes(table.schema.names)
        self._left_out: dict[str, list[str]] = {}  # names, by the reason
        self.columns: list[Column] = []

    @property
    def has_numbers_to_cluster(self) -> bool:
        """Whether a column of numbers has been taken that is not only described."""
        described = self._settings.describe
        return any(
            column.kind == "number" and column.source not in described for column in self.columns
        )

    def take_or_leave_out(self, name: str, *, keeps_keys: bool) -> None:
        """Take a column if the user named it, or if nothing speaks against it."""
        reason = None
        if name not in self._settings.named_columns:
            reason = self._reason_to_leave_out(name, keeps_keys=keeps_keys)
        if reason is None:
            self.columns += self._model_columns(name)
        else:
            self._left_out.setdefault(reason, []).append(name)

    def take_embeddings(self) -> None:
        """Take the vectors that were left out as nested. Beside other columns they must be long."""
        for name in list(self._left_out.get(_AS_NESTED, ())):
            data_type = self._table.schema.field(name).type
            if name not in self._encoded_lengths and not _is_list_of_numbers(data_type):
                continue
            positions = self._model_columns(name)
            min_length = _MIN_EMBEDDING_LENGTH if self.columns else 2
            if len(positions) >= min_length:
                self._left_out[_AS_NESTED].remove(name)
                self.columns += positions

    def notes(self) -> list[Note]:
        """Return one note for each reason that left columns out."""
        return [
            Note.of("left_out", reason, columns=names)
            for reason, names in self._left_out.items()
            if names
        ]

    def schema(self) -> Schema:
        """Return the columns taken, with the first identifier as key and captions for vectors."""
        identifiers = self._left_out.get(_AS_IDENTIFIERS)
        key = identifiers[0] if identifiers else None
        schema = Schema(tuple(self.columns), self._settings.weight, key)
        if not schema.vectors:
            return schema
        unsuitable = {*self._encoded_lengths, *self._settings.exclude, *self._settings.describe}
        texts = [field.name for field in self._table.schema if is_text(field.type)]
        captions = [name for name in texts if name not in unsuitable]
        return replace(schema, captions=tuple(captions[:_MAX_CAPTIONS]))

    def _reason_to_leave_out(self, name: str, *, keeps_keys: bool) -> str | None:
        """Return the words with which a note explains leaving the column out, or None."""
        kind = kind_of(self._table.schema.field(name).type)
        if kind == "nested" or name in self._encoded_lengths:
            return _AS_NESTED
        if kind == "empty":
            return "as empty"
        if name.startswith("__index_level_") or name in self._pandas_indexes:
            return "as a stored pandas index"
        if is_integer_identifier(self._table, name):
            return _AS_IDENTIFIERS
        return None if keeps_keys else self._reason_not_to_cluster(name)

    def _reason_not_to_cluster(self, name: str) -> str | None:
        """Do the same for columns that are no data to a model, but that a query may ask about."""
        if is_saved_index(name):
            return "as a saved index"
        if name in self._predictions:
            return "as written by predict"
        if is_key(self._table, name):
            return "as keys"
        return None

    def _model_columns(self, name: str) -> list[Column]:
        """Return the model's columns for one of the table's, with its unit and way of matching."""
        if name in self._encoded_lengths:
            length = self._encoded_lengths[name]
            return [Column((name, position), "number", "encoded") for position in range(length)]
        columns = _columns_at(
            self._table,
            (name,),
            self._table.schema.field(name).type,
            as_categories=name in self._settings.categorical,
        )
        if len(columns) == 1 and columns[0].path == (name,):
            columns = [replace(columns[0], unit=self._table.unit_of(name))]
        if name in self._namesakes:
            columns = _with_namesake(columns)
        if self._settings.match_categories == "loose":
            columns = [_loosely_matched(column) for column in columns]
        return columns


def _check_named_columns(table: Table, settings: FeatureSettings) -> None:
    """Refuse a setting that names a column which the table lacks, or weights of a wrong type."""
    table_names = table.schema.names
    names_by_setting = {
        "columns": settings.columns,
        "exclude": settings.exclude,
        "categorical": settings.categorical,
        "describe": settings.describe,
        "cyclic": tuple(dict(settings.cyclic)),
        "coordinates": settings.coordinates,
        "weight": () if settings.weight is None else (settings.weight,),
    }
    for setting, names in names_by_setting.items():
        for name in names or ():
            if name not in table_names:
                raise InputError(
                    f"<<{setting}>>: {table.name} has no column {name!r}. "
                    f"{did_you_mean(name, table_names)}",
                    column=name,
                )
    if settings.weight is None:
        return
    if kind_of(table.schema.field(settings.weight).type) not in ("number", "boolean"):
        raise InputError(
            f"<<weight>>: column {settings.weight!r} does not hold numbers. Name one that does.",
            column=settings.weight,
        )


def _candidate_names(table: Table, settings: FeatureSettings) -> list[str]:
    """Return the columns that the settings allow. An excluded one may still be described."""
    requested = settings.columns or table.schema.names
    measured = [*dict(settings.cyclic), *settings.coordinates]
    names = dict.fromkeys([*requested, *settings.categorical, *measured, *settings.describe])
    excluded = set(settings.exclude) - set(settings.describe)
    return [name for name in names if name not in excluded and name != settings.weight]


def _encoded_vector_lengths(
    table: Table, names: Sequence[str], settings: FeatureSettings
) -> dict[str, int]:
    """Return the lengths of the columns that hold Spark's vectors, or vectors as text."""
    data_types = {
        name: table.schema.field(name).type for name in names if name not in settings.categorical
    }
    has_numbers = any(
        kind_of(data_type) == "number" or _is_list_of_numbers(data_type)
        for data_type in data_types.values()
    )
    lengths = {}
    for name, data_type in data_types.items():
        is_needed = not has_numbers or name in settings.columns
        may_be_text_vector = is_text(data_type) and table.may_hold_text_vectors(name, is_needed)
        if may_be_text_vector or is_spark_vector(data_type):
            length = encoded_length(table.first_values(name), name, table.name)
            if length:
                lengths[name] = length
    return lengths


def _columns_at(
    table: Table, path: ColumnPath, data_type: pa.DataType, *, as_categories: bool
) -> list[Column]:
    """Return the model's columns for the values at `path`, which have this type.

    A struct gives its fields, and a list of numbers its positions. Other nested values are text.
    """
    as_categories = as_categories or pa.types.is_dictionary(data_type)
    data_type = plain_type(data_type)
    if not as_categories and pa.types.is_struct(data_type):
        return _columns_of_struct(table, path, data_type)
    if not as_categories and len(path) == 1 and _is_list_of_numbers(data_type):
        length = getattr(data_type, "list_size", None) or table.list_length(str(path[0])) or 0
        stored = stored_as(data_type.value_type)
        return [Column((*path, position), "number", stored) for position in range(length)]
    kind = _column_kind(kind_of(data_type), as_categories=as_categories)
    is_made_text = kind == "text" and not (is_text(data_type) or pa.types.is_date(data_type))
    return [
        Column(path, kind, stored_as(data_type), unit_of_type(data_type), is_made_text=is_made_text)
    ]


def _columns_of_struct(table: Table, path: ColumnPath, struct: pa.StructType) -> list[Column]:
    field_namesakes = namesakes(field.name for field in struct)
    columns = []
    for field in struct:
        of_field = _columns_at(table, (*path, field.name), field.type, as_categories=False)
        columns += _with_namesake(of_field) if field.name in field_namesakes else of_field
    return columns


def _with_namesake(columns: Sequence[Column]) -> list[Column]:
    return [replace(column, has_namesake=True) for column in columns]


def _column_kind(type_kind: str, *, as_categories: bool) -> str:
    """Return the kind of the single model column that holds values of this kind of type."""
    if as_categories and type_kind in NUMERIC_KINDS:
        return "code" if type_kind == "number" else "text"
    if type_kind == "nested":
        return "text"
    if type_kind == "empty":
        return "number"
    return type_kind


def _loosely_matched(column: Column) -> Column:
    return replace(column, stored="loose") if column.kind == "text" else column


def _is_list_of_numbers(data_type: pa.DataType) -> bool:
    data_type = plain_type(data_type)
    return is_list(data_type) and kind_of(data_type.value_type) == "number"


def _check_count_and_names(table_name: str, columns: Sequence[Column]) -> None:
    """Refuse too many columns, or two of one name, such as a column `a.b` and a field of `a`."""
    if len(columns) > MAX_COLUMNS:
        raise InputError(
            f"{table_name} has {len(columns):,} columns; the limit is {MAX_COLUMNS:,}. "
            "Choose with <<columns>>."
        )
    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise InputError(
                f"Two columns of {table_name} would be called {name!r}. Rename or exclude one.",
                column=name,
            )


def no_usable_column_error(table: str, notes: Sequence[Note]) -> InputError:
    """Return the error for a table whose columns were all left out, with the notes as reasons."""
    reasons = " ".join(note.template for note in notes) or "Check <<columns>> and <<exclude>>."
    return InputError(f"{table} has no usable column. {reasons}", "column")


def check_has_columns(table: Table, schema: Schema) -> list[Note]:
    """Refuse a table that a model with this schema cannot be applied to, or return notes on it.

    From here on, the table reads these columns as they were fitted.
    """
    schema = schema.in_table
    table.read_as_fitted(schema.columns)
    table_names = table.schema.names
    if schema.weight is not None and schema.weight not in table_names:
        raise InputError(
            f"{table.name} has no column {schema.weight!r}, which holds the model's weights. "
            "Add it.",
            column=schema.weight,
        )
    notes = []
    for column in schema.columns:
        if column.source not in table_names:
            raise InputError(
                f"{table.name} has no column {column.source!r}, which the model was fitted on. "
                f"Add or rename it; the table has: {join_names(table_names, 30)}.",
                column=column.source,
            )
        data_type = table.schema.field(column.source).type
        if not _can_hold(data_type, column):
            # Text that could not be converted has a better reason.
            table.check_columns(schema.sources)
            raise InputError(
                f"Column {column.name!r} is {data_type} in {table.name}, but the model was fitted "
                f"on it as {_fitted_as(column)}. Convert the column.",
                column=column.name,
            )
        if note := _note_on_change(table, column):
            notes.append(note)
    return notes + table.check_columns(schema.sources)


def _fitted_as(column: Column) -> str:
    """Return what the column's source must hold: a kind of type, "a vector" or "a struct"."""
    if len(column.path) > 1:
        return "a vector" if isinstance(column.path[1], int) else "a struct"
    return "number" if column.kind == "code" else column.kind


def _can_hold(data_type: pa.DataType, column: Column) -> bool:
    """Tell whether a model's column can be read from a table's column of this type."""
    fitted_as = _fitted_as(column)
    kind = kind_of(data_type)
    if kind == "empty" or fitted_as == "text":
        return True
    if fitted_as == "a vector":
        return kind == "nested" or is_text(data_type)
    if fitted_as == "a struct":
        return kind == "nested"
    return kind == fitted_as


def _note_on_change(table: Table, column: Column) -> Note | None:
    """Return a note if the column was text and now is not, or now has another unit."""
    if len(column.path) > 1:
        return None
    data_type = table.schema.field(column.source).type
    if column.kind == "text" and kind_of(data_type) in ("number", "boolean"):
        type_name = str(plain_type(data_type))
        return Note.of("changed_type", column.name, type_name, columns=[column.name])
    if column.unit:
        unit = table.unit_of(column.source)
        if unit not in ("", column.unit):
            return Note.of("changed_unit", column.name, unit, column.unit, columns=[column.name])
    return None
