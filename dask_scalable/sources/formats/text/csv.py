"""A table in CSV files: planned from their first lines, and read in stretches of bytes where that is safe."""

import csv as stdlib_csv
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dask_scalable.errors import InputError, listed
from dask_scalable.history import BLANK_ROWS, Tally
from dask_scalable.kernels.text import count_quotes
from dask_scalable.notes import Note
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.arrow_types.kinds import CODED_TEXT
from dask_scalable.sources.formats.files import PlannedFile
from dask_scalable.sources.formats.text.encodings import WESTERN, code_page_of
from dask_scalable.sources.formats.text.layout import (
    Layout,
    is_total,
    last_line,
    layout_of,
    without_footer,
    without_total,
)
from dask_scalable.sources.formats.text.lines import (
    LONGEST_ROW,
    ConvertedTable,
    FileStart,
    Stretch,
    head_bytes,
    text_errors,
)
from dask_scalable.sources.formats.text.values import Converter, converter_for, is_sum
from dask_scalable.sources.storage.listing import File
from dask_scalable.sources.table import Batches, Reading, Unreadable, with_tally

_BLOCK_CHARACTERS, _FEWEST_SUMMED = 2**22, 10
_NUMBER = re.compile(r"(?i)[-+]?([\d.]+(e.*)?|inf(inity)?|nan.*)")


def _parsed(text: str, layout: Layout, name: str) -> tuple[pa.Table, Tally]:
    """(the rows as text, what was odd about them)."""
    misfits: list[Any] = []

    def on_misfit(row: Any) -> str:
        # Backticks close a table that was copied from Markdown.
        misfits.extend([row] * bool(row.text.strip(f" \t\x1a`{layout.delimiter}")))
        return "skip"

    if layout.is_padded:
        mark = re.escape(layout.delimiter)
        text = re.sub(rf'("[^"]*")|({mark}) +(?=")', r"\1\2", text)
    places = [str(position) for position in range(len(layout.names))]
    content = (text or "\n").encode()
    table = csv.read_csv(
        pa.BufferReader(content),
        csv.ReadOptions(column_names=places, use_threads=False, block_size=len(content) + 1),
        csv.ParseOptions(
            delimiter=layout.delimiter, newlines_in_values=True, invalid_row_handler=on_misfit
        ),
        csv.ConvertOptions(
            column_types=dict.fromkeys(places, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    if misfits:
        raise InputError(
            f"A line of {name} has {misfits[0].actual_columns} fields where the header has {len(places)}: "
            f"{misfits[0].text[:100]!r}. Correct the line, or check <<delimiter>> and <<skip_lines>>."
        )
    rows = len(table)
    if len(places) > 1 and all(column.null_count for column in table.columns):
        table = table.filter(reduce(pc.or_, (column.is_valid() for column in table.columns)))
    tally, table = (
        Tally({BLANK_ROWS: rows - len(table)}),
        table.rename_columns(layout.names).combine_chunks(),
    )
    if len(places) > 1 and pc.any(pc.equal(table[-1], layout.names[-1])).as_py():
        tests = (
            pc.equal(table[j], own).fill_null(own.startswith("unnamed "))
            for j, own in enumerate(layout.names)
        )
        rows, table = len(table), table.filter(pc.invert(reduce(pc.and_, tests)))
        tally["repeated_header", name] = rows - len(table)
    if len(places) > 1 and '"' in text and text.count("\n") > rows:
        for column, values in zip(layout.names, table.columns, strict=True):
            # From one stray quote to the next in its column, each line brings the delimiters of one row.
            breaks, marks = (pc.count_substring(values, own) for own in ("\n", layout.delimiter))
            is_rows = pc.and_(
                pc.greater(breaks, 0), pc.equal(marks, pc.multiply(breaks, len(places) - 1))
            )
            tally["swallowed", column] += pc.sum(is_rows, min_count=0).as_py()
    return table, tally


def _parsed_plainly(
    text: str, layout: Layout, converter: Converter, names: Sequence[str], as_codes: bool
) -> pa.Table | None:
    """The named columns, with plain numbers converted by the parser. None if `_parsed` has to look for anything odd."""
    numbers = [name for name in names if converter.is_plain(name)]
    coded = [name for name in names if as_codes and converter.forms[name].type == pa.string()]
    kinds = (
        dict.fromkeys(names, pa.string())
        | dict.fromkeys(numbers, pa.float64())
        | dict.fromkeys(coded, CODED_TEXT)
    )
    if layout.is_padded or not numbers:
        return None
    content = text.encode()
    try:
        table = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(
                column_names=layout.names, use_threads=False, block_size=len(content) + 1
            ),
            csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=True),
            csv.ConvertOptions(
                column_types=kinds,
                include_columns=names,
                null_values=converter.missing_among_numbers,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    # A number in every row rules out blank rows and repeated headers, unless the column is named by one.
    is_filled = any(not table[name].null_count and not _NUMBER.fullmatch(name) for name in numbers)
    lines = np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    return table if is_filled and len(table) >= lines else None


def _has_plain_quotes(text: str, delimiter: str) -> bool:
    """Whether they come in pairs, and none stands inside a value."""
    content = np.frombuffer(text.encode(errors="replace"), np.uint8)
    quotes, inner = count_quotes(content, ord(delimiter if delimiter.isascii() else '"'))
    return quotes % 2 == 0 and not inner


def _whole_rows(text: str, delimiter: str) -> int:
    """Where the last row that ends in `text` ends."""
    end = max(text.rfind("\n"), text.rfind("\r")) + 1
    if '"' not in text or _has_plain_quotes(text[:end], delimiter):
        return end
    # A quote opens a field only at its start. This skips closed ones, and stops at one that stays open.
    start = rf"(?:^|(?<=[{re.escape(delimiter)}\r\n])) *"
    opening = re.compile(rf'(?:{start}"(?:[^"]++|"")*+"|(?!{start}")(?:[^" ]++|[" ]))*+')
    while (stop := opening.match(text, 0, end).end()) < end:  # type: ignore[union-attr]
        end = max(text.rfind("\n", 0, stop), text.rfind("\r", 0, stop)) + 1
    return end


def _has_sums(text: str, layout: Layout, name: str) -> bool:
    """Whether the last line of a whole file has the sums of the others, under a word for that or under none."""
    rows, last = last_line(text, layout.delimiter)
    sums = next(iter(stdlib_csv.reader([last], delimiter=layout.delimiter, skipinitialspace=True)))
    is_unlabelled = len(sums) > 1 and not sums[0].strip() and rows.count("\n") >= _FEWEST_SUMMED
    if not (is_total(last, layout.delimiter) or is_unlabelled) or last.count('"') % 2:
        return False
    pairs = zip(_parsed(rows, layout, name)[0].columns, sums, strict=False)
    found = [is_sum(own, column.combine_chunks()) for column, own in pairs if re.search(r"\d", own)]
    return bool(found) and all(found)


class Head(NamedTuple):
    sample: FileStart
    layout: Layout
    rows: pa.Table

    @staticmethod
    def of(size: int, settings: ReadingSettings, file: File) -> "Head | InputError":
        try:
            with text_errors(file.name):
                sample = FileStart.of(file, size, settings.encoding)
                layout, text = layout_of(file.name, sample.text, settings)
                if not sample.is_whole:
                    return Head(
                        sample,
                        layout,
                        _parsed(text[: _whole_rows(text, layout.delimiter)], layout, file.name)[0],
                    )
                text = without_footer(text, layout.delimiter)
                if layout.total_row in ("auto", "skip") and _has_sums(text, layout, file.name):
                    layout = layout._replace(total_row="sums")
                return Head(
                    sample,
                    layout,
                    _parsed(without_total(text, layout, file.name), layout, file.name)[0],
                )
        except Unreadable as problem:
            return problem

    def blocks(self, converter: Converter, settings: ReadingSettings) -> list["TextBlock"]:
        has_breaks = any(
            pc.any(pc.match_substring(column, "\n")).as_py() for column in self.rows.columns
        )
        stretches = self.sample.stretches(
            len(self.rows), settings.split == "yes" and not has_breaks
        )
        is_open = (
            settings.encoding is None
            and self.sample.encoding == "utf-8"
            and self.sample.content.isascii()
        )
        return [TextBlock(*stretch, self.layout, converter, is_open) for stretch in stretches]


@dataclass(frozen=True)
class TextBlock(Stretch):
    layout: Layout
    converter: Converter
    may_be_western: bool  # as the first lines were plain ASCII

    def has_column(self, column: str) -> bool:
        return column in self.layout.names

    def batches(self, reading: Reading) -> Batches:
        name, wanted = (
            self.file.name,
            set(self.converter.forms if reading.columns is None else reading.columns),
        )
        names = [column for column in self.layout.names if column in wanted]
        is_plain = True
        with text_errors(name, self.key):
            for text in self._blocks(tally := Tally()):
                text, table = self._decoded(text, tally), None
                if is_plain:
                    table = _parsed_plainly(
                        text, self.layout, self.converter, names, reading.columns is not None
                    )
                if table is None:
                    (table, odd), is_plain = _parsed(text, self.layout, name), False
                    tally.update(odd)
                for batch in table.to_batches(reading.batch_rows) or [
                    pa.record_batch([[]] * len(table.schema), table.schema)
                ]:
                    arrays = [
                        self.converter.converted(batch[column], column, name, tally)
                        for column in names
                    ]
                    found = pa.record_batch(arrays, names) if names else batch.select([])
                    yield (
                        self.key,
                        self.file.with_constants(with_tally(found, tally), reading.columns),
                    )
                    tally.clear()

    def _decoded(self, text: str, tally: Tally) -> str:
        if not self.may_be_western or text.isascii():
            return text
        content = text.encode(errors="surrogateescape")
        try:
            return content.decode()
        except UnicodeError:
            # Other code pages are told by their words, of which one block may have too few.
            if code_page_of(content) != WESTERN:
                raise
            tally[WESTERN, self.file.name] += 1
            return content.decode(WESTERN)

    def _blocks(self, tally: Tally) -> Iterator[str]:
        """Text that ends with a row."""
        with self.text("surrogateescape" if self.may_be_western else "strict") as text:
            held = rest = ""
            for _ in range(0 if self.start else self.layout.lines_before):
                text.readline()
            while block := text.read(_BLOCK_CHARACTERS):
                block = rest + block.lstrip("\ufeff")
                end = _whole_rows(block, self.layout.delimiter)
                if block[:end].strip():
                    yield from [held] * bool(held)
                    held = ""
                held, rest = held + block[:end], block[end:]
                if len(rest) > LONGEST_ROW:
                    break
            if (
                _whole_rows(rest + "\n", self.layout.delimiter) <= len(rest)
                or len(rest) > LONGEST_ROW
            ):
                remedy = (
                    "Close it."
                    if self.stop is None
                    else "If its values hold line breaks, give <<split=no>>."
                )
                raise InputError(
                    f"A quote in {self.file.name} stays open, at {rest[:60]!r}. {remedy}",
                    file=self.file.name,
                )
            if self.stop is not None:
                yield held + rest
                return
            last = without_footer(held + rest, self.layout.delimiter)
            tally["footer", self.file.name] += len(last) < len(held + rest)
            yield without_total(last, self.layout, self.file.name)


class TextTable(ConvertedTable):
    def __init__(self, name: str, files: Sequence[File], settings: ReadingSettings) -> None:
        with ThreadPoolExecutor(16) as pool:
            found = list(pool.map(partial(Head.of, head_bytes(len(files)), settings), files))
        heads = [head for head in found if isinstance(head, Head)]
        texts: dict[str, list[pa.Array]] = {}
        # One reading for all files, judged on some from all over the table.
        for position, head in enumerate(heads):
            for column, values in zip(head.layout.names, head.rows.columns, strict=True):
                if column not in texts or position % (len(heads) // 128 + 1) == 0:
                    texts.setdefault(column, []).extend(values.chunks)
        self._head = {
            column: pa.chunked_array(parts, pa.string()).combine_chunks()
            for column, parts in texts.items()
        }
        is_whole = all(head.sample.is_whole for head in heads) and len(heads) < 128
        delimiter = heads[0].layout.delimiter if heads else ","
        self._converter = converter = converter_for(self._head, is_whole, delimiter, name, settings)
        # A delimiter at the end of every line makes a column with neither name nor values.
        spare = {
            c
            for c, values in self._head.items()
            if c.startswith("unnamed ") and values.null_count == len(values)
        }

        def planned(head: Head) -> PlannedFile:
            schema = pa.schema(
                [(c, converter.forms[c].type) for c in head.layout.names if c not in spare]
            )
            return PlannedFile(
                head.sample.file, schema, head.blocks(converter, settings), head.sample.record
            )

        plans = (planned(head) if isinstance(head, Head) else head for head in found)
        super().__init__(name, plans, [head.sample for head in heads], settings)
        layouts = {head.sample.file.name: head.layout for head in heads}
        if titled := {file: own.title for file, own in layouts.items() if own.title}:
            lines = listed((repr(line[:40]) for line in next(iter(titled.values()))), 2)
            self.note(Note.of("title", lines, files=titled))
        if units := {file: own.units for file, own in layouts.items() if own.units}:
            self.note(
                Note.of(
                    "units_row",
                    listed((repr(u[:20]) for u in next(iter(units.values()))), 6),
                    files=units,
                )
            )
        if summed := [file for file, own in layouts.items() if own.total_row != settings.total_row]:
            self.note(Note.of("total_row", files=summed))
