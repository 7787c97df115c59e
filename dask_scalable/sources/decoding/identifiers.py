"""Recognising columns that only name their rows, and so are of no use for clustering."""

import re
from typing import Any

import pyarrow as pa

from dask_scalable.schema import Schema
from dask_scalable.settings import FeatureSettings
from dask_scalable.sources.arrow_types.kinds import kind_of
from dask_scalable.sources.table import Table
from dask_scalable.summary.rows import Totals

# In fewer rows, any column may happen to have no value twice.
MIN_ROWS_FOR_AN_IDENTIFIER = 20

# Names that mark an identifier if no value need repeat.
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[ _.])(id|key|uid|index|rowid))$|[a-z](Id|ID)$")

# Names that only keys have, so that the values may repeat. A heat_index or a musical key is no
# such name.
KEY_NAME = re.compile(
    r"(?i:(^|[ _.-])(id|uid|uuid|guid)|.[ _.-](key|pk|fk)|(customer|client|user"
    r"|account|order|invoice|product|store|shop|session)[ _.-]?(id|no|nr))$"
    r"|[a-z\d](Id|ID|Uuid|UUID)$|^(?i:id)[ _.-]"
)

# What pandas, R and our own reader of CSV call an index that was saved without a name.
_SAVED_INDEX_NAME = re.compile(r"|unnamed 0|Unnamed: 0(\.\d+)*|\.\.\.1|row[._]?names")


def is_saved_index(name: str) -> bool:
    """Tell whether a column has no name, or one that only a frame's saved index gets."""
    return bool(_SAVED_INDEX_NAME.fullmatch(name))


def is_integer_identifier(table: Table, name: str) -> bool:
    """Tell whether a column numbers the rows, or is named and spread like an identifier."""
    if not pa.types.is_integer(table.schema.field(name).type):
        return False
    value_range = table.integer_range(name)
    if value_range is None or value_range.n_rows < MIN_ROWS_FOR_AN_IDENTIFIER:
        return False
    n_possible_values = value_range.high - value_range.low + 1
    if n_possible_values == value_range.n_rows and value_range.low in (0, 1):
        return True
    return n_possible_values >= value_range.n_rows and bool(_IDENTIFIER_NAME.search(name))


def is_key(table: Table, name: str) -> bool:
    """Tell whether a column of numbers or text has a key's name, in a table that is not tiny."""
    if not KEY_NAME.search(name):
        return False
    if kind_of(table.schema.field(name).type) not in ("number", "text"):
        return False
    is_tiny = 0 < table.n_rows < MIN_ROWS_FOR_AN_IDENTIFIER
    return not is_tiny


def pandas_index_columns(schema: pa.Schema) -> list[Any]:
    """Return the columns that pandas recorded as a frame's index when it wrote the table."""
    try:
        return list(schema.pandas_metadata["index_columns"])
    except (TypeError, KeyError, ValueError):
        return []


# A column with more distinct values than this share of its values is an identifier.
_IDENTIFIER_DISTINCT_SHARE = 0.9


def identifiers_among(
    schema: Schema, settings: FeatureSettings, rows: int, totals: Totals
) -> frozenset[str]:
    """Return the categorical columns in which nearly every row read has a value of its own.

    `rows` is the number of rows used so far. A column that the user named is never returned.
    """
    value_counts = rows + totals.set_aside.sum() - totals.category_gaps
    identifiers = []
    for column, n_distinct, n_values in zip(
        schema.categorical, totals.distinct, value_counts, strict=True
    ):
        if column.source in settings.named_columns or n_values < MIN_ROWS_FOR_AN_IDENTIFIER:
            continue
        if n_distinct > _IDENTIFIER_DISTINCT_SHARE * n_values:
            identifiers.append(column.name)
    return frozenset(identifiers)
