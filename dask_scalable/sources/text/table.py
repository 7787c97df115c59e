"""A table in text files: planned from their first lines, and read in stretches of bytes where that is safe."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dask_scalable.errors import InputError, listed
from dask_scalable.notes import Note
from dask_scalable.settings import Settings
from dask_scalable.sources.files import FileTable, PlannedFile
from dask_scalable.sources.listing import File
from dask_scalable.sources.locations import storage_errors
from dask_scalable.sources.memory import range_in
from dask_scalable.sources.table import BLANK_ROWS, Batches, Piece, Reading, Unreadable, ValueRange
from dask_scalable.sources.text.layout import Layout, encoding_of, layout_of, opened, undecodable, without_total
from dask_scalable.sources.text.values import Converter, Form, converter_for

# Stored files number the stretches, so this is part of their formats.
STRETCH_BYTES = 32 * 2**20
_HEAD_BYTES, _HEADS_BYTES, _LEAST_HEAD_BYTES = 2**20, 2**22, 2**15
_BLOCK_CHARACTERS, _LONGEST_ROW = 2**22, 2**26
_COMPRESSED_TO = 0.25
_REMEDY = "Copy or write it again, or give <<unreadable=skip>>."


@contextmanager
def _text_errors(name: str, key: tuple[str, int] | None = None) -> Iterator[None]:
    """A wrong guess at the text is for the user to settle. Only damage may be skipped."""
    try:
        yield
    except UnicodeError as problem:
        raise undecodable(name, problem) from None
    except Exception as problem:
        try:
            with storage_errors("read", name, _REMEDY):
                raise
        except InputError as told:
            raise told if told is problem else Unreadable(told.template, key, name) from None


def _parsed(text: str, layout: Layout, name: str) -> tuple[pa.Table, int]:
    """(the rows as text, the number of rows without any value)."""
    misfits: list[Any] = []

    def on_misfit(row: Any) -> str:
        misfits.extend([row] * bool(row.text.strip(f" \t\x1a{layout.delimiter}")))
        return "skip"

    if layout.is_padded:
        mark = re.escape(layout.delimiter)
        text = re.sub(rf'("[^"]*")|({mark}) +(?=")', r"\1\2", text)
    places = [str(position) for position in range(len(layout.names))]
    content = (text or "\n").encode()
    table = csv.read_csv(
        pa.BufferReader(content),
        csv.ReadOptions(column_names=places, use_threads=False, block_size=len(content) + 1),
        csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=True, invalid_row_handler=on_misfit),
        csv.ConvertOptions(column_types=dict.fromkeys(places, pa.string()), null_values=[""], strings_can_be_null=True),
    )
    if misfits:
        raise InputError(
            f"A line of {name} has {misfits[0].actual_columns} fields where the header has {len(places)}: "
            f"{misfits[0].text[:100]!r}. Correct the line, or check <<delimiter>> and <<skip_lines>>."
        )
    rows = len(table)
    if len(places) > 1 and all(column.null_count for column in table.columns):
        table = table.filter(reduce(pc.or_, (column.is_valid() for column in table.columns)))
    return table.rename_columns(layout.names).combine_chunks(), rows - len(table)


def _whole_rows(text: str, delimiter: str) -> int:
    """Where the last row that ends in `text` ends."""
    end = max(text.rfind("\n"), text.rfind("\r")) + 1
    inner = f'[^{re.escape(delimiter)}\\r\\n"]'
    if text.count('"', 0, end) % 2 == 0 and not re.search(f'"(?<={inner}")(?={inner})', text):
        return end
    # A quote opens a field only at its start. This skips closed ones, and stops at one that stays open.
    start = rf"(?:^|(?<=[{re.escape(delimiter)}\r\n])) *"
    opening = re.compile(rf'(?:{start}"(?:[^"]++|"")*+"|(?!{start}")(?:[^" ]++|[" ]))*+')
    while (stop := opening.match(text, 0, end).end()) < end:  # type: ignore[union-attr]
        end = max(text.rfind("\n", 0, stop), text.rfind("\r", 0, stop)) + 1
    return end


class Head(NamedTuple):
    file: File
    content: bytes
    layout: Layout
    rows: pa.Table
    is_whole: bool
    is_compressed: bool

    @staticmethod
    def of(size: int, settings: Settings, file: File) -> "Head | InputError":
        try:
            with _text_errors(file.name):
                stream, is_compressed = opened(file, size + 1)
                with stream:
                    content = stream.read(size + 1)
                    while (
                        len(content) > size and content.count(b"\n") + content.count(b"\r") < 40 and size < _LONGEST_ROW
                    ):
                        content, size = content + stream.read(size), 2 * size
                encoding, is_whole = encoding_of(content, settings), len(content) <= size
                text = codecs.getincrementaldecoder(encoding)().decode(content, is_whole).lstrip("\ufeff")
                layout, text = layout_of(file.name, text, encoding, settings)
                text = (
                    without_total(text, layout, file.name) if is_whole else text[: _whole_rows(text, layout.delimiter)]
                )
                return Head(file, content, layout, _parsed(text, layout, file.name)[0], is_whole, is_compressed)
        except Unreadable as problem:
            return problem

    def stretches(self, converter: Converter, may_split: bool) -> list["TextBlock"]:
        size = self.file.size / (_COMPRESSED_TO if self.is_compressed else 1)
        rows = (
            len(self.rows) if self.is_whole else max(int(size * len(self.rows) / len(self.content)), len(self.rows), 1)
        )
        may_split = (
            may_split
            and not self.is_compressed
            and b"\n" in self.content
            and "\n".encode(self.layout.encoding) == b"\n"
        )
        has_breaks = any(pc.any(pc.match_substring(column, "\n")).as_py() for column in self.rows.columns)
        count = -(-self.file.size // STRETCH_BYTES) if may_split and not has_breaks else 1
        ends = [self.file.size * number // count for number in range(count)]
        return [
            TextBlock(self.file, self.layout, converter, start, stop, (self.file.name, number), -(-rows // count))
            for number, (start, stop) in enumerate(zip(ends, [*ends[1:], None], strict=True))
            if rows
        ]


@dataclass(frozen=True)
class TextBlock(Piece):
    """The lines that start after byte `start`, or at 0, and no later than `stop`."""

    file: File
    layout: Layout
    converter: Converter
    start: int
    stop: int | None
    key: tuple[str, int]
    rows: int

    def range_of(self, column: str) -> ValueRange | None:
        if column in self.layout.names:
            return None
        value = dict(self.file.constants).get(column, pa.scalar(None)).as_py()
        return ValueRange(value, value, self.rows)

    def batches(self, reading: Reading) -> Batches:
        name, wanted = self.file.name, set(self.converter.forms if reading.columns is None else reading.columns)
        with _text_errors(name, self.key):
            for text in self._blocks():
                table, blank = _parsed(text, self.layout, name)
                names = [column for column in self.layout.names if column in wanted]
                for batch in table.to_batches(reading.batch_rows) or [
                    pa.record_batch([[]] * len(table.schema), table.schema)
                ]:
                    arrays = [self.converter.converted(batch[column], column, name) for column in names]
                    found = pa.record_batch(arrays, names) if names else batch.select([])
                    yield (
                        self.key,
                        self.file.with_constants(
                            found.replace_schema_metadata({BLANK_ROWS: str(blank)}), reading.columns
                        ),
                    )
                    blank = 0

    def _blocks(self) -> Iterator[str]:
        """Text that ends with a row."""
        with opened(self.file, 2**20)[0] as stream:
            source = stream
            if self.start or self.stop is not None:
                stream.seek(self.start)
                if self.start:
                    stream.readline()
                left = -1 if self.stop is None else self.stop - stream.tell()
                is_overrun = self.stop is not None and left < 0
                source = io.BytesIO(b"" if is_overrun else stream.read(left) + stream.readline())
            text, rest = io.TextIOWrapper(source, self.layout.encoding, newline=""), ""
            held = ""
            for _ in range(0 if self.start else self.layout.lines_before):
                text.readline()
            while block := text.read(_BLOCK_CHARACTERS):
                block = rest + block.lstrip("\ufeff")
                end = _whole_rows(block, self.layout.delimiter)
                if block[:end].strip():
                    yield from [held] * bool(held)
                    held = ""
                held, rest = held + block[:end], block[end:]
                if len(rest) > _LONGEST_ROW:
                    break
            if _whole_rows(rest + "\n", self.layout.delimiter) <= len(rest) or len(rest) > _LONGEST_ROW:
                remedy = "Close it." if self.stop is None else "If its values hold line breaks, give <<split=no>>."
                raise InputError(
                    f"A quote in {self.file.name} stays open, at {rest[:60]!r}. {remedy}", file=self.file.name
                )
            yield without_total(held + rest, self.layout, self.file.name) if self.stop is None else held + rest


class TextTable(FileTable):
    is_counted, is_text = False, True

    def __init__(self, name: str, files: Sequence[File], settings: Settings) -> None:
        size = min(max(_HEADS_BYTES // len(files), _LEAST_HEAD_BYTES), _HEAD_BYTES)
        with ThreadPoolExecutor(16) as pool:
            found = list(pool.map(partial(Head.of, size, settings), files))
        heads = [head for head in found if isinstance(head, Head)]
        texts: dict[str, list[pa.Array]] = {}
        # One reading for all files, judged on some from all over the table.
        for position, head in enumerate(heads):
            for column, values in zip(head.layout.names, head.rows.columns, strict=True):
                if column not in texts or position % (len(heads) // 128 + 1) == 0:
                    texts.setdefault(column, []).extend(values.chunks)
        self._head = {column: pa.chunked_array(parts, pa.string()).combine_chunks() for column, parts in texts.items()}
        is_whole = all(head.is_whole for head in heads) and len(heads) < 128
        delimiter = heads[0].layout.delimiter if heads else ","
        self._converter = converter = converter_for(self._head, is_whole, delimiter, name, settings)
        # A delimiter at the end of every line makes a column with neither name nor values.
        spare = {c for c, values in self._head.items() if c.startswith("unnamed ") and values.null_count == len(values)}

        def planned(head: Head) -> PlannedFile:
            schema = pa.schema([(c, converter.forms[c].type) for c in head.layout.names if c not in spare])
            pieces = head.stretches(converter, settings.split == "yes")
            return PlannedFile(head.file, schema, pieces, head.file.record(head.content[:_LEAST_HEAD_BYTES], None))

        super().__init__(name, (planned(h) if isinstance(h, Head) else h for h in found), settings.unreadable == "skip")
        if titled := [head for head in heads if head.layout.title]:
            lines = listed((repr(line[:40]) for line in titled[0].layout.title), 2)
            self.note(Note.of("title", lines, files=[titled[0].file.name]))

    def check(self, columns: Sequence[str]) -> list[Note]:
        for column in columns:
            if (form := self._converter.forms.get(column)) and form.problem:
                raise InputError(form.problem, column=column)
        forms = self._converter.forms
        padded = [column for column in columns if column in forms and forms[column].has_leading_zeros]
        return super().check(columns) + [Note.of("leading_zeros", columns=padded)] * bool(padded)

    def keep_as_written(self, columns: Sequence[str]) -> None:
        for name in columns:
            if (form := self._converter.forms.get(name)) and (form.problem or form.has_leading_zeros):
                self._converter.forms[name] = Form(pa.string())
                self.schema = self.schema.set(self.schema.get_field_index(name), pa.field(name, pa.string()))

    def integer_range(self, column: str) -> ValueRange | None:
        if column not in self._head:
            return None
        return range_in(self._converter.converted(self._head[column], column, self.name))

    def page_bytes(self, columns: Sequence[str]) -> int:
        is_split = any(piece.key[1] for piece in self._pieces)
        return min(sum(file.size for file in self.files) * 24, 6 * _BLOCK_CHARACTERS) + STRETCH_BYTES * is_split
