"""Which columns a fit uses, from the table's schema and the user's settings."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from dask_scalable.errors import InputError, listed, suggestion
from dask_scalable.notes import Note
from dask_scalable.schema import NUMERIC_KINDS, Column, Schema
from dask_scalable.settings import MAX_COLUMNS, FeatureSettings
from dask_scalable.sources.arrow_types.kinds import is_list, is_text, kind_of, plain_type, stored_as
from dask_scalable.sources.arrow_types.vectors import encoded_length, is_spark_vector
from dask_scalable.sources.table import Table
from dask_scalable.summary.rows import Totals

FEWEST_ROWS_FOR_AN_IDENTIFIER, _SHORTEST_EMBEDDING = 20, 8
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[ _.])(id|key|uid|index|rowid))$|[a-z](Id|ID)$")


# Names that only keys have, so that the values may repeat. A heat_index or a musical key is no such name.
KEY_NAME = re.compile(
    r"(?i:(^|[ _.-])(id|uid|uuid|guid)|.[ _.-](key|pk|fk)|(customer|client|user"
    r"|account|order|invoice|product|store|shop|session)[ _.-]?(id|no|nr))$"
    r"|[a-z\d](Id|ID|Uuid|UUID)$|^(?i:id)[ _.-]"
)


def choose_columns(
    table: Table, settings: FeatureSettings, keeps_keys: bool = False
) -> tuple[Schema, list[Note]]:
    """The columns to read, and notes on what was left out. A cube `keeps_keys` that repeat, to be asked about."""
    known = table.schema.names
    for option in ("columns", "exclude", "categorical", "describe", "weight"):
        value = getattr(settings, option)
        for name in [value] if isinstance(value, str) else value or ():
            if name not in known:
                raise InputError(
                    f"<<{option}>>: {table.name} has no column {name!r}. {suggestion(name, known)}",
                    column=name,
                )
    if settings.weight is not None and kind_of(table.schema.field(settings.weight).type) not in (
        "number",
        "boolean",
    ):
        raise InputError(
            f"<<weight>>: column {settings.weight!r} does not hold numbers. Name one that does.",
            column=settings.weight,
        )

    named, columns, left_out = settings.named_columns, list[Column](), dict[str, list[str]]()
    indexes = _pandas_indexes(table.schema)
    wanted = [
        name
        for name in dict.fromkeys(
            [*(settings.columns or known), *settings.categorical, *settings.describe]
        )
        if (name not in settings.exclude or name in settings.describe) and name != settings.weight
    ]
    encoded = _encoded_vectors(
        table, [name for name in wanted if name not in settings.categorical], settings.columns
    )

    def columns_of(name: str) -> list[Column]:
        if name in encoded:
            return [
                Column((name, position), "number", "encoded") for position in range(encoded[name])
            ]
        found = _columns_in(
            table, (name,), table.schema.field(name).type, name in settings.categorical
        )
        found = (
            [replace(own, unit=table.unit_of(name)) for own in found] if len(found) == 1 else found
        )
        is_loose = settings.match_categories == "loose"
        return [
            replace(own, stored="loose") if is_loose and own.kind == "text" else own
            for own in found
        ]

    for name in wanted:
        reason = (
            None
            if name in named
            else "as nested"
            if name in encoded
            else _reason_to_leave_out(table, name, indexes)
        )
        if not (reason or name in named or keeps_keys) and _is_key(table, name):
            reason = "as keys"
        if reason:
            left_out.setdefault(reason, []).append(name)
        else:
            columns += columns_of(name)
    if not any(
        column.kind == "number" and column.source not in settings.describe for column in columns
    ):
        # Beside nothing but labels, embeddings are what the table is about.
        for name in list(left_out.get("as nested", ())):
            is_vector = name in encoded or _is_embedding(table.schema.field(name).type)
            if is_vector and len(positions := columns_of(name)) >= (
                _SHORTEST_EMBEDDING if columns else 2
            ):
                left_out["as nested"].remove(name)
                columns += positions
    if len(columns) > MAX_COLUMNS:
        raise InputError(
            f"{table.name} has {len(columns):,} columns; the limit is {MAX_COLUMNS:,}. Choose with <<columns>>."
        )
    if twice := [
        name for name, count in Counter(column.name for column in columns).items() if count > 1
    ]:
        raise InputError(
            f"Two columns of {table.name} would be called {twice[0]!r}. Rename or exclude one.",
            column=twice[0],
        )
    notes = [
        Note.of("left_out", reason, columns=names) for reason, names in left_out.items() if names
    ]
    if all(column.source in settings.describe for column in columns):
        raise no_usable_column(table.name, notes)
    schema = Schema(
        tuple(columns), settings.weight, next(iter(left_out.get("as identifiers", ())), None)
    )
    if schema.vectors:
        texts = (own.name for own in table.schema if is_text(own.type) and own.name not in encoded)
        schema = replace(
            schema,
            captions=tuple(
                name for name in texts if name not in (*settings.exclude, *settings.describe)
            )[:3],
        )
    return schema, notes + table.check(schema.sources)


def _encoded_vectors(table: Table, names: Sequence[str], named: Sequence[str]) -> dict[str, int]:
    """The lengths of those that hold Spark's vectors, or vectors as text."""
    types = {name: table.schema.field(name).type for name in names}
    is_needed = not any(
        kind_of(found) == "number" or _is_embedding(found) for found in types.values()
    )
    lengths = {
        name: encoded_length(table.first_values(name), name, table.name)
        for name, found in types.items()
        if is_spark_vector(found)
        or (is_text(found) and table.may_spell_vectors(name, is_needed or name in named))
    }
    return {name: length for name, length in lengths.items() if length}


def no_usable_column(table: str, notes: Sequence[Note]) -> InputError:
    why = " ".join(note.template for note in notes) or "Check <<columns>> and <<exclude>>."
    return InputError(f"{table} has no usable column. {why}", "column")


def identifiers_among(
    schema: Schema, settings: FeatureSettings, rows: int, totals: Totals
) -> frozenset[str]:
    """Text columns, not asked for by name, in which nearly every row read has a value of its own."""
    named, known = settings.named_columns, rows + totals.set_aside.sum() - totals.category_gaps
    return frozenset(
        column.name
        for column, distinct, count in zip(schema.categorical, totals.distinct, known, strict=True)
        if column.source not in named
        and count >= FEWEST_ROWS_FOR_AN_IDENTIFIER
        and distinct > 0.9 * count
    )


def _reason_to_leave_out(table: Table, name: str, indexes: Collection[Any]) -> str | None:
    found = table.schema.field(name).type
    if kind_of(found) in ("nested", "empty"):
        return f"as {kind_of(found)}"
    if name.startswith("__index_level_") or name in indexes:
        return "as a stored pandas index"
    known = table.integer_range(name) if pa.types.is_integer(found) else None
    if known is not None and known.rows >= FEWEST_ROWS_FOR_AN_IDENTIFIER:
        span = known.high - known.low + 1
        if (span == known.rows and known.low in (0, 1)) or (
            span >= known.rows and _IDENTIFIER_NAME.search(name)
        ):
            return "as identifiers"
    return None


def _is_key(table: Table, name: str) -> bool:
    is_small = 0 < table.rows < FEWEST_ROWS_FOR_AN_IDENTIFIER
    return (
        bool(KEY_NAME.search(name))
        and kind_of(table.schema.field(name).type) in ("number", "text")
        and not is_small
    )


def _pandas_indexes(schema: pa.Schema) -> list[Any]:
    try:
        return list(schema.pandas_metadata["index_columns"])
    except (TypeError, KeyError, ValueError):
        return []


def _is_embedding(found: pa.DataType) -> bool:
    return is_list(plain_type(found)) and kind_of(plain_type(found).value_type) == "number"


def _columns_in(
    table: Table, path: tuple[str | int, ...], found: pa.DataType, categorical: bool
) -> list[Column]:
    """A struct gives its fields, and a list of numbers its positions. Other nested values count as text."""
    categorical |= pa.types.is_dictionary(found)
    found, kind = plain_type(found), kind_of(found)
    if pa.types.is_struct(found) and not categorical:
        return [
            column
            for part in found
            for column in _columns_in(table, (*path, part.name), part.type, False)
        ]
    if (
        is_list(found)
        and kind_of(found.value_type) == "number"
        and len(path) == 1
        and not categorical
    ):
        length = getattr(found, "list_size", None) or table.list_length(str(path[0])) or 0
        return [
            Column((*path, position), "number", stored_as(found.value_type))
            for position in range(length)
        ]
    if categorical and kind in NUMERIC_KINDS:
        kind = "code" if kind == "number" else "text"
    return [Column(path, {"nested": "text", "empty": "number"}.get(kind, kind), stored_as(found))]


def check_has(table: Table, schema: Schema) -> list[Note]:
    """Refuse a table that a model with this schema cannot be applied to. Returns notes."""
    if schema.weight is not None and schema.weight not in table.schema.names:
        raise InputError(
            f"{table.name} has no column {schema.weight!r}, which holds the model's weights. Add it.",
            column=schema.weight,
        )
    notes = []
    for column in schema.columns:
        if column.source not in table.schema.names:
            raise InputError(
                f"{table.name} has no column {column.source!r}, which the model was fitted on. "
                f"Add or rename it; the table has: {listed(table.schema.names, 30)}.",
                column=column.source,
            )
        found = table.schema.field(column.source).type
        wanted = "number" if column.kind == "code" else column.kind
        if len(column.path) > 1:
            wanted = "a vector" if isinstance(column.path[1], int) else "a struct"
            fits = kind_of(found) in ("nested", "empty") or (
                is_text(found) and wanted == "a vector"
            )
        else:
            fits = kind_of(found) in (wanted, "empty") or wanted == "text"
            if wanted == "text" and kind_of(found) in ("number", "boolean"):
                notes.append(
                    Note.of(
                        "changed_type", column.name, str(plain_type(found)), columns=[column.name]
                    )
                )
            elif column.unit and table.unit_of(column.source) not in ("", column.unit):
                unit = table.unit_of(column.source)
                notes.append(
                    Note.of("changed_unit", column.name, unit, column.unit, columns=[column.name])
                )
        if not fits:
            # Text that could not be converted has a better reason.
            table.check(schema.sources)
            raise InputError(
                f"Column {column.name!r} is {found} in {table.name}, but the model was fitted on it as {wanted}. "
                "Convert the column.",
                column=column.name,
            )
    return notes + table.check(schema.sources)
