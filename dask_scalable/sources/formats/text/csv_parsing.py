"""From the text of whole CSV rows to an Arrow table.

`parse_if_regular` is the fast way, in which Arrow also converts plain numbers. It gives up at
anything odd. `parse_as_text` leaves every field as text, and deals with lines that are no rows.
"""

import re
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dask_scalable.errors import InputError
from dask_scalable.history import BLANK_ROWS, Tally
from dask_scalable.kernels.text import count_quotes
from dask_scalable.sources.arrow_types.kinds import CODED_TEXT
from dask_scalable.sources.formats.text.conversion import Converter
from dask_scalable.sources.formats.text.layout import UNNAMED_PREFIX, Layout
from dask_scalable.sources.formats.text.lines import end_of_last_line

_MAY_PARSE_AS_FLOAT = re.compile(r"(?i)[-+]?([\d.]+(e.*)?|inf(inity)?|nan.*)")


class ParsedText(NamedTuple):
    """Rows with every field as text, and counts of what was odd about their lines."""

    table: pa.Table
    tally: Tally


def parse_if_regular(
    text: str, layout: Layout, converter: Converter, columns: Sequence[str], *, code_words: bool
) -> pa.Table | None:
    """Return these columns with plain floats converted, or None if `parse_as_text` is needed.

    The other columns are text. With `code_words`, those that stay text are dictionary-encoded.
    """
    float_columns = [column for column in columns if converter.has_plain_floats(column)]
    if layout.is_padded or not float_columns:
        return None
    column_types = dict.fromkeys(columns, pa.string())
    for column in columns:
        if converter.has_plain_floats(column):
            column_types[column] = pa.float64()
        elif code_words and converter.forms[column].type == pa.string():
            column_types[column] = CODED_TEXT

    content = text.encode()
    try:
        table = csv.read_csv(
            pa.BufferReader(content),
            _as_one_block(content, layout.names),
            csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=True),
            csv.ConvertOptions(
                column_types=column_types,
                include_columns=columns,
                null_values=converter.missing_among_numbers,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None

    # A number in every row rules out blank rows and repeated headers, unless the column is named
    # by one.
    has_only_real_rows = any(
        not table[column].null_count and not _MAY_PARSE_AS_FLOAT.fullmatch(column)
        for column in float_columns
    )
    n_lines = np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    return table if has_only_real_rows and len(table) >= n_lines else None


def parse_as_text(text: str, layout: Layout, file_name: str) -> ParsedText:
    """Return all columns as text, without blank rows and repeated headers."""
    if layout.is_padded:
        text = _without_padding(text, layout.delimiter)
    table = _read_fields(text, layout, file_name)
    has_several_columns = len(layout.names) > 1

    n_rows = len(table)
    if has_several_columns:
        table = _without_blank_rows(table)
    tally = Tally({BLANK_ROWS: n_rows - len(table)})
    table = table.rename_columns(layout.names).combine_chunks()
    if not has_several_columns:
        return ParsedText(table, tally)

    may_repeat_header = pc.any(pc.equal(table[-1], layout.names[-1])).as_py()
    if may_repeat_header:
        n_rows = len(table)
        table = _without_repeated_headers(table)
        tally["repeated_header", file_name] = n_rows - len(table)

    may_have_line_breaks = '"' in text and text.count("\n") > n_rows
    if may_have_line_breaks:
        for column, values in zip(layout.names, table.columns, strict=True):
            tally["swallowed", column] += _count_values_like_rows(values, layout)
    return ParsedText(table, tally)


def end_of_whole_rows(text: str, delimiter: str) -> int:
    """Return the position after the last line break that is not inside quotes, or 0."""
    end = end_of_last_line(text)
    if '"' not in text or _has_plain_quotes(text[:end], delimiter):
        return end
    # A quote opens a field only at its start. This skips closed fields and any other text, and
    # stops at a field that stays open.
    field_start = rf"(?:^|(?<=[{re.escape(delimiter)}\r\n])) *"
    closed_field = rf'{field_start}"(?:[^"]++|"")*+"'
    other_text = rf'(?!{field_start}")(?:[^" ]++|[" ])'
    up_to_open_field = re.compile(rf"(?:{closed_field}|{other_text})*+")
    while True:
        match = up_to_open_field.match(text, 0, end)
        assert match is not None  # the pattern also matches no text at all
        if match.end() == end:
            return end
        end = end_of_last_line(text, match.end())


def _has_plain_quotes(text: str, delimiter: str) -> bool:
    """Tell whether the quotes come in pairs, and none stands inside a value."""
    content = np.frombuffer(text.encode(errors="replace"), np.uint8)
    # The kernel compares single bytes.
    delimiter_byte = ord(delimiter if delimiter.isascii() else '"')
    n_quotes, n_inner_quotes = count_quotes(content, delimiter_byte)
    return n_quotes % 2 == 0 and not n_inner_quotes


def _as_one_block(content: bytes, names: Sequence[str]) -> csv.ReadOptions:
    """Return the options for reading `content`, which has no header, at once in this thread."""
    return csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1)


def _without_padding(text: str, delimiter: str) -> str:
    """Remove the spaces between a delimiter and a quote, except inside quoted values."""
    return re.sub(rf'("[^"]*")|({re.escape(delimiter)}) +(?=")', r"\1\2", text)


def _read_fields(text: str, layout: Layout, file_name: str) -> pa.Table:
    """Return columns of text that are named by position. Refuse a line of another width."""
    bad_lines: list[Any] = []

    def on_wrong_width(line: Any) -> str:
        # \x1a ends a file of DOS, and backticks close a table that was copied from Markdown.
        if line.text.strip(f" \t\x1a`{layout.delimiter}"):
            bad_lines.append(line)
        return "skip"

    positions = [str(position) for position in range(len(layout.names))]
    content = (text or "\n").encode()
    table = csv.read_csv(
        pa.BufferReader(content),
        _as_one_block(content, positions),
        csv.ParseOptions(
            delimiter=layout.delimiter, newlines_in_values=True, invalid_row_handler=on_wrong_width
        ),
        csv.ConvertOptions(
            column_types=dict.fromkeys(positions, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    if bad_lines:
        line = bad_lines[0]
        raise InputError(
            f"A line of {file_name} has {line.actual_columns} fields where the header has "
            f"{len(positions)}: {line.text[:100]!r}. Correct the line, or check <<delimiter>> and "
            "<<skip_lines>>."
        )
    return table


def _without_blank_rows(table: pa.Table) -> pa.Table:
    if not all(column.null_count for column in table.columns):
        return table
    has_a_value = reduce(pc.or_, (column.is_valid() for column in table.columns))
    return table.filter(has_a_value)


def _without_repeated_headers(table: pa.Table) -> pa.Table:
    """Drop the rows in which each field is its column's name, or is empty if that has none."""
    matches = (
        pc.equal(values, name).fill_null(name.startswith(UNNAMED_PREFIX))
        for name, values in zip(table.column_names, table.columns, strict=True)
    )
    is_header = reduce(pc.and_, matches)
    return table.filter(pc.invert(is_header))


def _count_values_like_rows(values: pa.ChunkedArray, layout: Layout) -> int:
    """Count the values that seem to have swallowed rows.

    From one stray quote to the next in its column, each line brings the delimiters of one row.
    """
    n_breaks = pc.count_substring(values, "\n")
    n_delimiters = pc.count_substring(values, layout.delimiter)
    n_delimiters_of_rows = pc.multiply(n_breaks, len(layout.names) - 1)
    is_like_rows = pc.and_(pc.greater(n_breaks, 0), pc.equal(n_delimiters, n_delimiters_of_rows))
    return pc.sum(is_like_rows, min_count=0).as_py()
