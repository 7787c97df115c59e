"""How a CSV file is laid out above its rows: its delimiter, its title and its header."""

import re
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from dask_scalable.errors import InputError
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.formats.text.headers import Header, header_of, header_position
from dask_scalable.sources.formats.text.records import (
    CsvRecord,
    find_delimiter,
    is_number,
    split_records,
    usual_width,
)

# A column without a name is called by this and its position.
UNNAMED_PREFIX = "unnamed "

_N_LINES_LOOKED_AT = 200
_N_CHARACTERS_FOR_PADDING = 100_000
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n|$)")
# Excel's first line, such as sep=;
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\s*')


class Layout(NamedTuple):
    """What has to be known to cut any part of one CSV file into rows and columns."""

    delimiter: str
    names: list[str]
    n_lines_before_rows: int  # skipped lines, the title and the header
    title: list[str]  # its lines that are not blank
    units: Sequence[str]  # from a row under the names
    is_padded: bool  # whether spaces stand between delimiters and quotes
    total_row: str  # as the setting, or "sums" if the last line was found to hold them


def layout_of(text: str, file_name: str, settings: ReadingSettings) -> Layout:
    """Return the layout of a file that starts with this text."""
    _refuse_binary(text, file_name)
    n_skipped = settings.skip_lines or 0
    lines = _first_lines(text, n_skipped + _N_LINES_LOOKED_AT)
    delimiter = settings.delimiter
    if declaration := _DECLARED_DELIMITER.fullmatch(lines[0]):
        n_skipped = max(n_skipped, 1)
        delimiter = delimiter or declaration[1]
    lines = lines[n_skipped:]
    delimiter = delimiter or find_delimiter(lines, file_name)

    records = _records_below_title(lines, delimiter, file_name, settings)
    if settings.header == "auto" and _may_be_row_of_numbers(records):
        raise InputError(
            f"Line {n_skipped + records[0].start + 1} of {file_name} has numbers where the next "
            "has, and may be names or a row. Give <<header=yes>> or <<header=no>>.",
            file=file_name,
        )
    if settings.header == "no":
        header = Header([f"x{j}" for j in range(len(records[0].fields))], n_rows=0)
        first_row_line = records[0].start
    else:
        header = header_of([record.fields for record in records])
        first_row_line = records[header.n_rows - 1].stop

    return Layout(
        delimiter=delimiter,
        names=_column_names(header.names, records[header.n_rows :]),
        n_lines_before_rows=n_skipped + first_row_line,
        title=_title_of(lines[: records[0].start], header, delimiter),
        units=header.units,
        is_padded=_has_spaces_before_quotes(text, delimiter),
        total_row=settings.total_row,
    )


def text_of_rows(text: str, layout: Layout) -> str:
    """Return the start of a file without the lines that stand above its rows."""
    lines_above = _first_lines(text, layout.n_lines_before_rows)
    return text[sum(map(len, lines_above)) :]


def _first_lines(text: str, n_lines: int) -> list[str]:
    """Return at most `n_lines` lines, each with its line break."""
    return [match.group() for match in islice(_LINE.finditer(text), n_lines)]


def _refuse_binary(text: str, file_name: str) -> None:
    position = text.find("\x00")
    if position >= 0:
        line_number = text.count("\n", 0, position) + 1
        raise InputError(
            f"Line {line_number} of {file_name} has a NUL character, so it is not text, or is "
            "damaged. If it is Parquet, give <<format=parquet>>; otherwise remove that, or give "
            "<<encoding>>.",
            file=file_name,
        )


def _records_below_title(
    lines: Sequence[str], delimiter: str, file_name: str, settings: ReadingSettings
) -> list[CsvRecord]:
    """Return the records from the header on. If the user has skipped lines, there is no title."""
    records = split_records(lines, delimiter, file_name)
    if not records:
        raise InputError(
            f"{file_name} has no lines with values. Give a table that has some.", file=file_name
        )
    if settings.skip_lines is not None:
        return records
    rows = [record.fields for record in records]
    return records[header_position(rows, usual_width(records)) :]


def _may_be_row_of_numbers(records: Sequence[CsvRecord]) -> bool:
    """Tell whether the first record has numbers wherever the second has, or else everywhere."""
    first = records[0].fields
    second = records[1].fields if len(records) > 1 else first
    above_numbers = [
        field
        for field, below in zip(first, second, strict=False)
        if field.strip() and is_number(below)
    ]
    return all(map(is_number, above_numbers or first))


def _column_names(header_names: list[str], records: Sequence[CsvRecord]) -> list[str]:
    """Return a name for each field of the records below the header.

    Rows may end with a delimiter that the header lacks, or begin with R's row numbers.
    """
    names = header_names
    rows = [record.fields for record in records]
    if rows and all(len(row) == len(names) + 1 for row in rows):
        if not any(row[-1].strip() for row in rows):
            names = [*names, ""]
        elif all(row[0] == str(number) for number, row in enumerate(rows, start=1)):
            names = ["", *names]
    return [name or f"{UNNAMED_PREFIX}{j}" for j, name in enumerate(names)]


def _title_of(lines_above: Sequence[str], header: Header, delimiter: str) -> list[str]:
    """Return what is ignored above the names: lines of a title, and a row of unused groups."""
    title = [line.strip(f" \r\n{delimiter}") for line in lines_above]
    title.append(", ".join(header.unused_groups))
    return [line for line in title if line]


def _has_spaces_before_quotes(text: str, delimiter: str) -> bool:
    padded_quote = rf'{re.escape(delimiter)} +"'
    return re.search(padded_quote, text[:_N_CHARACTERS_FOR_PADDING]) is not None
