"""Which of a CSV file's first rows name its columns, and which stand above or below those.

A row is a sequence of fields here. Values are numbers, amounts and dates, as opposed to words.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dask_scalable.sources.formats.text.missing_texts import is_missing
from dask_scalable.sources.formats.text.records import is_number

_Row = Sequence[str]

_MAX_TITLE_ROWS = 30
# A column holds values if more than this share of its fields start like one.
_MIN_VALUE_SHARE = 0.8
# A digit after any sign or currency, but not the unit 1/s.
_START_OF_VALUE = re.compile(r"[-+\u2212($€£¥ ]*[.,]?\d(?!/[a-z])")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[^\w]*|°\w|[A-Z]{3}"  # (day), %, °C, EUR
    r"|(?i:[ymd]{2,4}([-/.][ymd]{2,4})+.*|units?|count|years?|days?|percent)"
    r"|([kcmµnMG]?(m|g|s|l|L|Wh?|V|A|J|N|Pa|Hz|B)|h|min|K|lbs?|ft|in|mi|pcs|ppm|hPa|mph|deg ?\w?|1)"
    r"(\^?[23²³])?(/\w{1,3})?"  # the rest of m² or km/h
)


class Header(NamedTuple):
    """The names of the columns, and what else the one or two rows of the header say."""

    names: list[str]
    n_rows: int = 1
    units: Sequence[str] = ()  # from a row under the names
    unused_groups: Sequence[str] = ()  # from a row above names that are distinct without it


def header_position(rows: Sequence[_Row], n_columns: int) -> int:
    """Return the position of the first row that is no title or comment, or 0 if none is."""
    for position, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        next_row = rows[position + 1] if position + 1 < len(rows) else None
        if not _is_title(row, next_row, n_columns):
            return position
    return 0


def _is_title(row: _Row, next_row: _Row | None, n_columns: int) -> bool:
    """Tell whether a row is a comment, has too few fields, or has only its first one filled."""
    # A spreadsheet pads a title with empty fields.
    is_padded = n_columns > 1 and not any(map(str.strip, row[1:]))
    if is_padded or row[0].startswith("# ") or len(row) < n_columns - 1:
        return True
    # A header may lack one field, so such a row is a title only above a row without numbers.
    if len(row) == n_columns - 1 and next_row is not None:
        return not any(map(is_number, next_row))
    return False


def header_of(rows: Sequence[_Row]) -> Header:
    """Return the header with which the rows begin.

    The second row belongs to it if it has words wherever the later rows have values. It then
    holds units, or else the names, with groups of columns in the first row.
    """
    first, *later_rows = ([field.strip() for field in row] for row in rows)
    if len(later_rows) < 2 or len(later_rows[0]) != len(first):
        return Header(first)
    second, *data_rows = later_rows
    labels = _labels_in(second, data_rows)
    if labels is None:
        return Header(first)

    may_be_groups = "" in first[1:] or len(set(first)) < len(first)
    if may_be_groups and all(second[1:]) and not _are_units(labels.above_values):
        return _grouped_header(first, second)

    differ_by_column = len(set(labels.above_values)) > 1
    if _are_units(labels.above_words) and (differ_by_column or _are_units(labels.above_values)):
        return Header(first, n_rows=2, units=[field for field in second if not is_missing(field)])
    return Header(first)


class _SecondRowLabels(NamedTuple):
    """The filled fields of a second header row, by what the column below each one holds."""

    above_values: list[str]
    above_words: list[str]


def _labels_in(row: _Row, data_rows: Sequence[_Row]) -> _SecondRowLabels | None:
    """Sort a row's fields by their columns. Return None if the row could well be data."""
    labels = _SecondRowLabels(above_values=[], above_words=[])
    for j, field in enumerate(row):
        if is_missing(field):
            continue
        column = [below[j] for below in data_rows if j < len(below) and not is_missing(below[j])]
        n_values = sum(bool(_START_OF_VALUE.match(text)) for text in column)
        if n_values > _MIN_VALUE_SHARE * len(column):
            if _START_OF_VALUE.match(field):
                return None
            labels.above_values.append(field)
        elif field in column:
            return None
        else:
            labels.above_words.append(field)
    return labels if labels.above_values else None


def _are_units(fields: Sequence[str]) -> bool:
    return all(map(_UNIT.fullmatch, fields))


def _grouped_header(groups: _Row, names: _Row) -> Header:
    """Return a header of two rows. The groups are used only if the names alone would repeat."""
    if len(set(names)) == len(names):
        first_name = names[0] or groups[0]
        unused_groups = [group for group in groups if group]
        return Header([first_name, *names[1:]], n_rows=2, unused_groups=unused_groups)
    full_names = []
    current_group = ""
    for group, name in zip(groups, names, strict=True):
        # A group's name stands only above its first column.
        current_group = group or current_group
        full_names.append(f"{current_group} {name}".strip())
    return Header(full_names, n_rows=2)
