"""How a text file is laid out: its compression, encoding, delimiter, title and header."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from typing import Any, NamedTuple

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.settings import Settings
from dask_scalable.sources.listing import File
from dask_scalable.sources.remote import RemoteFile

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS, _LINES_LOOKED_AT, _MOST_TITLE_LINES = "\t;|,", 200, 30
_NUMBER = re.compile(r"\s*[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?\s*")
_TOTAL = re.compile(r'[" ]*(grand total|totals?|totale|totaal|sum|summe|gesamt|somme|suma)[": ]*', re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n|$)")


class Layout(NamedTuple):
    encoding: str
    delimiter: str
    names: list[str]
    lines_before: int  # the title and the header
    title: list[str]
    is_padded: bool  # whether spaces stand between delimiters and quotes
    total_row: str


def opened(file: File, buffer: int) -> tuple[Any, bool]:
    """(a stream of the file's text, whether it is compressed). The content tells, whatever the name says."""
    stream = io.BufferedReader(RemoteFile(file) if file.is_remote else io.FileIO(file.path), buffer)
    start = stream.peek(10)
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(stream)
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
        if len(members) != 1:
            raise InputError(
                f"{file.name} is a workbook, or an archive of {len(members)} files. Save each table as CSV.",
                file=file.name,
            )
        return archive.open(members[0]), True
    for magic, unpack in ((rb"\x1f\x8b", gzip.open), (rb"BZh\d1AY&SY", bz2.open), (rb"\xfd7zXZ", lzma.open)):
        if re.match(magic, start):
            return unpack(stream), True
    if codec := {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(start[:4]):
        return pa.CompressedInputStream(stream, codec), True
    return stream, False


def encoding_of(start: bytes, settings: Settings) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if marked or start.startswith(codecs.BOM_UTF8):
        return marked or "utf-8"
    if settings.encoding is not None:
        return settings.encoding
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    return "utf-8" if max(even, odd) < max(len(start[:200]) // 5, 1) else "utf-16-be" if even > odd else "utf-16-le"


def undecodable(name: str, problem: UnicodeError) -> InputError:
    around = ""
    if isinstance(problem, UnicodeDecodeError):
        around = f", near {problem.object[max(problem.start - 12, 0) : problem.end + 12].decode('cp1252', 'replace')!r}"
    return InputError(
        f"{name} is not in the encoding that it was taken for{around}. Name its code page, as in <<encoding=cp1252>> "
        "for Western European Windows.",
        file=name,
    )


def layout_of(name: str, text: str, encoding: str, settings: Settings) -> tuple[Layout, str]:
    """From the whole lines at a file's start. Also returns the text of their rows."""
    if "\x00" in text:
        raise InputError(
            f"{name} is not text. If it is Parquet, give <<format=parquet>>; otherwise <<encoding>>.", file=name
        )
    lines = [
        found[0]
        for found, _ in zip(_LINE.finditer(text), range(_LINES_LOOKED_AT + (settings.skip_lines or 0)), strict=False)
    ]
    first, given = settings.skip_lines or 0, settings.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        first, given = max(first, 1), given or declared[1]
    delimiter = given or _delimiter(name, lines[first:])
    records = _records(name, lines[first:], delimiter)
    if not records:
        raise InputError(f"{name} has no lines with values. Give a table that has some.", file=name)
    width = Counter(len(fields) for _, _, fields in records[::-1]).most_common(1)[0][0]
    top = 0 if settings.skip_lines is not None else _header_position([fields for _, _, fields in records], width)
    start, stop, header = records[top]
    below = records[top + 1][2] if top + 1 < len(records) else header
    above_numbers = [own for own, value in zip(header, below, strict=False) if own.strip() and _NUMBER.fullmatch(value)]
    if settings.header == "auto" and all(map(_NUMBER.fullmatch, above_numbers or header)):
        raise InputError(
            f"Line {first + start + 1} of {name} has numbers where the next has, and may be names or a row. "
            "Give <<header=yes>> or <<header=no>>.",
            file=name,
        )
    if settings.header == "no":
        header, stop = [f"x{j}" for j in range(len(header))], start
    names = [field.strip() or f"unnamed {j}" for j, field in enumerate(header)]
    title = [line.strip(f" \r\n{delimiter}") for line in lines[first : first + start]]
    is_padded = re.search(rf'{re.escape(delimiter)} +"', text[:100_000]) is not None
    layout = Layout(encoding, delimiter, names, first + stop, list(filter(None, title)), is_padded, settings.total_row)
    return layout, text[sum(map(len, lines[: first + stop])) :]


def without_total(text: str, layout: Layout, name: str) -> str:
    """Of the text at a file's end. A spreadsheet's line of sums would pass for one very large row."""
    rows = text.rstrip(f" \t\r\n{layout.delimiter}")
    start = max(rows.rfind("\n"), rows.rfind("\r")) + 1
    first = rows[start:].lstrip(f" {layout.delimiter}").partition(layout.delimiter)[0]
    if layout.total_row == "keep" or not _TOTAL.fullmatch(first) or not re.search(r"\d", rows[start:]):
        return text
    if layout.total_row == "refuse":
        raise InputError(
            f"The last line of {name} looks like a sum of the others: {rows[start:][:60]!r}. "
            "Give <<total_row=skip>> or <<total_row=keep>>.",
            file=name,
        )
    return rows[:start]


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
        is_headless = delimiter == "," and count < len(records) and all(map(_NUMBER.fullmatch, first)) and width == 2
        return (count / len(records), -_DELIMITERS.index(delimiter)) if width > 1 and not is_headless else (0.0, 0)

    best = max(_DELIMITERS, key=score)
    return best if score(best)[0] >= 0.5 else ";" if any(re.fullmatch(r"-?\d+,\d+\s*", line) for line in lines) else ","


def _header_position(records: list[list[str]], width: int) -> int:
    """Lines above the header have fewer fields, or only their first filled, as a spreadsheet pads a title."""
    for position, fields in enumerate(records[:_MOST_TITLE_LINES]):
        is_lone = width > 1 and not any(map(str.strip, fields[1:]))
        is_short = len(fields) < width - 1 or (
            len(fields) < width
            and position + 1 < len(records)
            and not any(map(_NUMBER.fullmatch, records[position + 1]))
        )
        if not (is_lone or is_short or fields[0].startswith("# ")):
            return position
    return 0
