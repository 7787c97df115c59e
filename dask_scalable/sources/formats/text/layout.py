"""How a CSV file is laid out: its delimiter, title, header and line of sums."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from dask_scalable.errors import InputError
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.formats.text.headers import NUMBER, Header, header_of, header_position

_DELIMITERS, _LINES_LOOKED_AT = "\t;|,", 200
_TOTAL = re.compile(
    r'[" ]*(grand total|totals?|totale|totaal|sum|summe|gesamt|somme|suma|average)[": ]*',
    re.IGNORECASE,
)
_FOOTER = re.compile(
    r'\(\d+ rows?( affected)?\)|"?(source|notes?|quelle|generated|exported)( \w+)?: .*',
    re.IGNORECASE,
)
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n|$)")


class Layout(NamedTuple):
    delimiter: str
    names: list[str]
    lines_before: int  # the title and the header
    title: list[str]
    units: list[str]  # of a row under the header
    is_padded: bool  # whether spaces stand between delimiters and quotes
    total_row: str  # as the setting, or "sums" if the last line was found to hold them


def layout_of(name: str, text: str, settings: ReadingSettings) -> tuple[Layout, str]:
    """From the whole lines at a file's start. Also returns the text of their rows."""
    if "\x00" in text:
        raise InputError(
            f"Line {text.count(chr(10), 0, text.index(chr(0))) + 1} of {name} has a NUL character, so it is not text, "
            "or "
            "is damaged. If it is Parquet, give <<format=parquet>>; otherwise remove that, or give <<encoding>>.",
            file=name,
        )
    lines = [
        found[0]
        for found, _ in zip(
            _LINE.finditer(text), range(_LINES_LOOKED_AT + (settings.skip_lines or 0)), strict=False
        )
    ]
    first, given = settings.skip_lines or 0, settings.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        first, given = max(first, 1), given or declared[1]
    delimiter = given or _delimiter(name, lines[first:])
    records = _records(name, lines[first:], delimiter)
    if not records:
        raise InputError(f"{name} has no lines with values. Give a table that has some.", file=name)
    width = Counter(len(fields) for _, _, fields in records[::-1]).most_common(1)[0][0]
    top = (
        0
        if settings.skip_lines is not None
        else header_position([fields for _, _, fields in records], width)
    )
    start, stop, header = records[top]
    below = records[top + 1][2] if top + 1 < len(records) else header
    above_numbers = [
        own
        for own, value in zip(header, below, strict=False)
        if own.strip() and NUMBER.fullmatch(value)
    ]
    if settings.header == "auto" and all(map(NUMBER.fullmatch, above_numbers or header)):
        raise InputError(
            f"Line {first + start + 1} of {name} has numbers where the next has, and may be names or a row. "
            "Give <<header=yes>> or <<header=no>>.",
            file=name,
        )
    if settings.header == "no":
        named, stop = Header([f"x{j}" for j in range(len(header))], 0, [], []), start
    else:
        named = header_of([fields for _, _, fields in records[top:]])
        stop = records[top + named.lines - 1][1]
    names, rows = named.names, [fields for first, _, fields in records if first >= stop]
    if rows and all(len(fields) == len(names) + 1 for fields in rows):
        # Rows may end with a delimiter that the header lacks, or begin with R's row numbers.
        is_numbered = [fields[0] for fields in rows] == [str(n + 1) for n in range(len(rows))]
        names = (
            [*names, ""]
            if not any(fields[-1].strip() for fields in rows)
            else ["", *names]
            if is_numbered
            else names
        )
    names = [field or f"unnamed {j}" for j, field in enumerate(names)]
    title = [
        *(line.strip(f" \r\n{delimiter}") for line in lines[first : first + start]),
        ", ".join(named.groups),
    ]
    is_padded = re.search(rf'{re.escape(delimiter)} +"', text[:100_000]) is not None
    layout = Layout(
        delimiter,
        names,
        first + stop,
        list(filter(None, title)),
        named.units,
        is_padded,
        settings.total_row,
    )
    return layout, text[sum(map(len, lines[: first + stop])) :]


def last_line(text: str, delimiter: str) -> tuple[str, str]:
    """(the text before it, the last line that holds anything)."""
    rows = text.rstrip(f" \t\r\n`{delimiter}")
    start = max(rows.rfind("\n"), rows.rfind("\r")) + 1
    return rows[:start], rows[start:]


def is_total(line: str, delimiter: str) -> bool:
    return bool(
        _TOTAL.fullmatch(line.lstrip(f" {delimiter}").partition(delimiter)[0])
        and re.search(r"\d", line)
    )


def without_footer(text: str, delimiter: str) -> str:
    """Of the text at a file's end."""
    rows, last = last_line(text, delimiter)
    is_remark = _FOOTER.fullmatch(last) and delimiter not in last and delimiter in rows
    return without_footer(rows, delimiter) if is_remark else text


def without_total(text: str, layout: Layout, name: str) -> str:
    """A spreadsheet's line of sums would pass for one very large row."""
    rows, last = last_line(text, layout.delimiter)
    if layout.total_row == "keep" or not (
        layout.total_row == "sums" or is_total(last, layout.delimiter)
    ):
        return text
    if layout.total_row not in ("skip", "sums"):
        raise InputError(
            f"The last line of {name} may be a row, or may sum up the others: {last[:60]!r}. "
            "Give <<total_row=skip>> or <<total_row=keep>>.",
            file=name,
        )
    return rows


def _records(name: str, lines: list[str], delimiter: str) -> list[tuple[int, int, list[str]]]:
    """(first line, the line after, fields) of those that hold anything."""
    reader, records, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 0
    try:
        for fields in reader:
            records += [(start, reader.line_num, fields)] * any(map(str.strip, fields))
            start = reader.line_num
    except csv.Error as problem:
        if not records:
            raise InputError(
                f"Cannot read line {start + 1} of {name}: {problem}. Check its quotes.", file=name
            ) from None
    return records


def _delimiter(name: str, lines: list[str]) -> str:
    """The one that cuts most lines, the header among them, into equally many fields."""

    def score(delimiter: str) -> tuple[float, int]:
        records = [fields for _, _, fields in _records(name, lines, delimiter)]
        width, count = Counter(map(len, records[::-1])).most_common(1)[0] if records else (1, 0)
        # Commas in every row but the header are decimal commas.
        first = next((fields for fields in records if len(fields) == width), [])
        is_headless = (
            delimiter == ","
            and count < len(records)
            and all(map(NUMBER.fullmatch, first))
            and width == 2
        )
        return (
            (count / len(records), -_DELIMITERS.index(delimiter))
            if width > 1 and not is_headless
            else (0.0, 0)
        )

    best = max(_DELIMITERS, key=score)
    words = [line.rstrip("\r\n").split(" ") for line in lines if line.strip()]
    if (
        score(best)[0] < 0.5
        and len(set(map(len, words))) == 1
        and sum(bool(NUMBER.fullmatch(w)) for w in words[-1]) > 1
    ):
        return " "
    return (
        best
        if score(best)[0] >= 0.5
        else ";"
        if any(re.fullmatch(r"-?\d+,\d+\s*", line) for line in lines)
        else ","
    )
