"""Cutting the first lines of a CSV file into records, and finding the delimiter that does so."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dask_scalable.errors import InputError

# Of those that fit equally well, the first is taken.
_DELIMITERS = "\t;|,"
# A delimiter must give this share of the records the same number of fields.
_MIN_REGULAR_SHARE = 0.5
_NUMBER = re.compile(r"\s*[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?\s*")
_LONE_NUMBER_WITH_COMMA = re.compile(r"-?\d+,\d+\s*")


class CsvRecord(NamedTuple):
    """The fields of `lines[start:stop]`, which are several lines if a value has line breaks."""

    start: int
    stop: int
    fields: list[str]


def is_number(field: str) -> bool:
    """Tell whether a field looks like a number, with any decimal mark."""
    return _NUMBER.fullmatch(field) is not None


def split_records(lines: Sequence[str], delimiter: str, file_name: str) -> list[CsvRecord]:
    """Return the records that are not blank, up to any line that cannot be read."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    records = []
    start = 0
    try:
        for fields in reader:
            if any(map(str.strip, fields)):
                records.append(CsvRecord(start, reader.line_num, fields))
            start = reader.line_num
    except csv.Error as problem:
        if not records:
            raise InputError(
                f"Cannot read line {start + 1} of {file_name}: {problem}. Check its quotes.",
                file=file_name,
            ) from None
    return records


def usual_width(records: Sequence[CsvRecord]) -> int:
    """Return the commonest number of fields. In a tie, that of the later record wins."""
    widths = Counter(len(record.fields) for record in reversed(records))
    [(width, _)] = widths.most_common(1)
    return width


def find_delimiter(lines: Sequence[str], file_name: str) -> str:
    """Return the delimiter that cuts most lines, and the header, into equally many fields."""
    shares = {
        delimiter: _regular_share(split_records(lines, delimiter, file_name), delimiter)
        for delimiter in _DELIMITERS
    }
    best = max(shares, key=shares.__getitem__)
    if shares[best] >= _MIN_REGULAR_SHARE:
        return best
    if _are_numbers_between_spaces(lines):
        return " "
    # There is only one column, so the delimiter just must not cut its numbers.
    has_decimal_commas = any(map(_LONE_NUMBER_WITH_COMMA.fullmatch, lines))
    return ";" if has_decimal_commas else ","


def _regular_share(records: Sequence[CsvRecord], delimiter: str) -> float:
    """Return the share of records that have the usual width, or 0 if nothing is really cut."""
    if not records:
        return 0.0
    width = usual_width(records)
    if width == 1:
        return 0.0
    regular = [record for record in records if len(record.fields) == width]
    # Commas in every row but the header are decimal commas.
    may_be_decimals = delimiter == "," and width == 2 and len(regular) < len(records)
    if may_be_decimals and all(map(is_number, regular[0].fields)):
        return 0.0
    return len(regular) / len(records)


def _are_numbers_between_spaces(lines: Sequence[str]) -> bool:
    """Tell whether all lines have equally many spaces, and the last has several numbers."""
    rows = [line.rstrip("\r\n").split(" ") for line in lines if line.strip()]
    if len(set(map(len, rows))) != 1:
        return False
    return sum(map(is_number, rows[-1])) > 1
