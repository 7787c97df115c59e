"""Hive partitioning: a folder named column=value gives that value to every row below it."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from dask_scalable.sources.storage.locations import without_query

# The columns that have one value throughout a file, as pairs of a name and that value.
Constants = tuple[tuple[str, pa.Scalar], ...]


class _HiveType(NamedTuple):
    """A type that a partition column can have."""

    pattern: str  # that every value must match
    parse: Callable[[str], Any]
    arrow_type: pa.DataType


_NULL_SPELLINGS = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
# In order of preference.
_HIVE_TYPES = [
    # 007 stays text, but months and hours are often padded to two digits.
    _HiveType(r"0\d?|-?[1-9]\d{0,17}", int, pa.int64()),
    _HiveType(r"-?(0|[1-9]\d{0,14})(\.\d+)?", float, pa.float64()),
    _HiveType(r"\d{4}-\d\d-\d\d", date.fromisoformat, pa.date32()),
    _HiveType(r"(?i)true|false", lambda text: text.lower() == "true", pa.bool_()),
]
_TEXT_TYPE = _HiveType(r"(?s).*", str, pa.string())


def partition_texts(path: str) -> dict[str, str | None]:
    """Return the text, or None for null, that a file's folders give to each partition column."""
    *folders, _ = without_query(path).split("/")
    texts: dict[str, str | None] = {}
    for folder in folders:
        if "=" in folder[1:]:
            name, text = map(unquote, folder.split("=", 1))
            texts[name] = None if text in _NULL_SPELLINGS else text
    return texts


def partition_columns(paths: Sequence[str], text_columns: Sequence[str]) -> list[Constants]:
    """Return each file's partition columns, of the first type that holds every file's value."""
    texts_by_file = [partition_texts(path) for path in paths]
    names = dict.fromkeys(name for texts in texts_by_file for name in texts)

    scalars_by_column = {}
    for name in names:
        distinct_texts = {texts.get(name) for texts in texts_by_file}
        if name in text_columns:
            scalars_by_column[name] = _scalars_of_type(distinct_texts, _TEXT_TYPE)
        else:
            scalars_by_column[name] = _scalars_of_best_type(distinct_texts)
    return [
        tuple((name, scalars_by_column[name][text]) for name, text in texts.items())
        for texts in texts_by_file
    ]


def _scalars_of_best_type(texts: Collection[str | None]) -> dict[str | None, pa.Scalar]:
    """Return the value of each text, in the first type that suits them all."""
    for hive_type in _HIVE_TYPES:
        if all(text is None or re.fullmatch(hive_type.pattern, text) for text in texts):
            # 2024-13-45 matches the pattern of a date, and is none.
            with suppress(ValueError):
                return _scalars_of_type(texts, hive_type)
    return _scalars_of_type(texts, _TEXT_TYPE)


def _scalars_of_type(
    texts: Collection[str | None], hive_type: _HiveType
) -> dict[str | None, pa.Scalar]:
    """Return the value of each text in this type."""
    scalars = {}
    for text in texts:
        value = None if text is None else hive_type.parse(text)
        scalars[text] = pa.scalar(value, hive_type.arrow_type)
    return scalars
