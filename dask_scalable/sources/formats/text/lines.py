"""What CSV and JSON Lines share: unpacking, a sample of the first lines, and stretches of whole lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError
from dask_scalable.history import SourceFile
from dask_scalable.notes import Note
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.formats.files import FileTable, PlannedFile
from dask_scalable.sources.formats.text.encodings import encoding_of, undecodable
from dask_scalable.sources.formats.text.values import ZONE, Converter, Form
from dask_scalable.sources.objects.memory import range_in
from dask_scalable.sources.storage.listing import File
from dask_scalable.sources.storage.remote import RemoteFile, damage_errors
from dask_scalable.sources.table import WITH_ZONES, WITHOUT_ZONES, Key, Piece, ValueRange

# Stored files number the stretches, so this is part of their formats.
STRETCH_BYTES = 32 * 2**20
LONGEST_ROW = 2**26
_HEAD_BYTES, _HEADS_BYTES, _LEAST_HEAD_BYTES = 2**20, 2**22, 2**15
_COMPRESSED_TO, _PARSING_BYTES = 0.25, 24 * 2**20


@contextmanager
def text_errors(name: str, key: Key | None = None) -> Iterator[None]:
    """A wrong guess at the text is for the user to settle. Only damage may be skipped."""
    with damage_errors(name, key):
        try:
            yield
        except UnicodeError as problem:
            raise undecodable(name, problem) from None


def head_bytes(files: int) -> int:
    return min(max(_HEADS_BYTES // files, _LEAST_HEAD_BYTES), _HEAD_BYTES)


def opened(file: File, buffer: int) -> tuple[Any, bool]:
    """(a stream of the file's text, whether it is compressed). The content tells, whatever the name says."""
    stream = io.BufferedReader(RemoteFile(file) if file.is_remote else io.FileIO(file.path), buffer)
    start = stream.peek(10)
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(stream)
        members = [
            name
            for name in archive.namelist()
            if not name.endswith("/") and not name.startswith("__MACOSX/")
        ]
        if len(members) != 1:
            raise InputError(
                f"{file.name} is a workbook, or an archive of {len(members)} files. Save each table as CSV.",
                file=file.name,
            )
        return archive.open(members[0]), True
    for magic, unpack in (
        (rb"\x1f\x8b", gzip.open),
        (rb"BZh\d1AY&SY", bz2.open),
        (rb"\xfd7zXZ", lzma.open),
    ):
        if re.match(magic, start):
            return unpack(stream), True
    if codec := {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(start[:4]):
        return pa.CompressedInputStream(stream, codec), True
    return stream, False


class FileStart(NamedTuple):
    """A file's start."""

    file: File
    content: bytes
    encoding: str
    text: str
    is_whole: bool
    is_compressed: bool

    @staticmethod
    def of(file: File, size: int, encoding: str | None) -> "FileStart":
        stream, is_compressed = opened(file, size + 1)
        with stream:
            content = stream.read(size + 1)
            while (
                len(content) > size
                and content.count(b"\n") + content.count(b"\r") < 40
                and size < LONGEST_ROW
            ):
                content, size = content + stream.read(size), 2 * size
        encoding, is_whole = encoding_of(content, encoding), len(content) <= size
        text = codecs.getincrementaldecoder(encoding)().decode(content, is_whole).lstrip("\ufeff")
        return FileStart(file, content, encoding, text, is_whole, is_compressed)

    @property
    def record(self) -> SourceFile:
        return self.file.record(self.content[:_LEAST_HEAD_BYTES], None)

    def stretches(
        self, rows: int, may_split: bool
    ) -> list[tuple[File, str, int, int | None, Key, int]]:
        """The fields of each `Stretch` of a file whose sample has this many rows."""
        size = self.file.size / (_COMPRESSED_TO if self.is_compressed else 1)
        rows = rows if self.is_whole else max(int(size * rows / len(self.content)), rows, 1)
        may_split &= (
            not self.is_compressed and b"\n" in self.content and "\n".encode(self.encoding) == b"\n"
        )
        count = -(-self.file.size // STRETCH_BYTES) if may_split else 1
        ends = [self.file.size * number // count for number in range(count)]
        return [
            (self.file, self.encoding, start, stop, (self.file.name, number), -(-rows // count))
            for number, (start, stop) in enumerate(zip(ends, [*ends[1:], None], strict=True))
            if rows
        ]


@dataclass(frozen=True)
class Stretch(Piece):
    """The lines that start after byte `start`, or at 0, and no later than `stop`."""

    file: File
    encoding: str
    start: int
    stop: int | None
    key: Key
    rows: int

    @property
    def is_remote(self) -> bool:
        return self.file.is_remote

    def has_column(self, column: str) -> bool:
        raise NotImplementedError

    def range_of(self, column: str) -> ValueRange | None:
        return None if self.has_column(column) else self.file.range_of(column, self.rows)

    @contextmanager
    def text(self, errors: str = "strict") -> Iterator[io.TextIOWrapper]:
        # A small remote file comes in one request, so that another task can have the core meanwhile.
        is_fetched_whole = self.is_remote and self.file.size <= STRETCH_BYTES
        with opened(self.file, max(self.file.size * is_fetched_whole, 2**20))[0] as stream:
            source = stream
            if self.start or self.stop is not None:
                stream.seek(self.start)
                if self.start:
                    stream.readline()
                left = -1 if self.stop is None else self.stop - stream.tell()
                is_overrun = self.stop is not None and left < 0
                source = io.BytesIO(b"" if is_overrun else stream.read(left) + stream.readline())
            yield io.TextIOWrapper(source, self.encoding, errors, newline="")


class ConvertedTable(FileTable):
    """A table whose types are judged from the text of its first rows."""

    is_counted, is_text = False, True
    _converter: Converter
    _head: Mapping[str, pa.Array]

    def __init__(
        self,
        name: str,
        planned: Iterable[PlannedFile | InputError],
        samples: Sequence[FileStart],
        settings: ReadingSettings,
    ) -> None:
        super().__init__(name, planned, settings.unreadable == "skip")
        for page in sorted(
            {
                own.encoding
                for own in samples
                if own.encoding.startswith("cp") and not settings.encoding
            }
        ):
            self.note(
                Note.of(
                    "code_page",
                    page,
                    files=(own.file.name for own in samples if own.encoding == page),
                )
            )

    def check(self, columns: Sequence[str]) -> list[Note]:
        return self._converter.check(columns) + super().check(columns)

    def keep_as_written(self, columns: Sequence[str]) -> None:
        for name in columns:
            form = self._converter.forms.get(name)
            if form and (form.problem or form.has_leading_zeros or form.affix):
                self._set_form(name, Form(pa.string()))

    def take_as_text(self, column: str) -> bool:
        form = self._converter.forms.get(column, Form(pa.string()))
        if is_guess := form.may_be_codes or form.is_blind:
            self._set_form(column, Form(pa.string(), note="codes" * form.may_be_codes))
        return is_guess

    def unit_of(self, column: str) -> str:
        form = self._converter.forms.get(column, Form(pa.string()))
        if not pa.types.is_timestamp(form.type):
            return form.affix
        return (
            WITH_ZONES
            if pc.match_substring_regex(self._head[column], ZONE).true_count
            else WITHOUT_ZONES
        )

    def _set_form(self, name: str, form: Form) -> None:
        self._converter.forms[name] = form
        self.schema = self.schema.set(self.schema.get_field_index(name), pa.field(name, form.type))

    def first_values(self, column: str) -> pa.Array:
        if self.schema.field(column).type == pa.string() and column in self._head:
            return self._converter.cleaned(self._head[column][:256], True).drop_null()
        return super().first_values(column)

    def may_spell_vectors(self, column: str, is_needed: bool) -> bool:
        return column in self._head

    def integer_range(self, column: str) -> ValueRange | None:
        if column not in self._head:
            return None
        texts, is_converted = self._head[column], column in self._converter.forms
        return range_in(
            self._converter.converted(texts, column, self.name)
            if is_converted
            else texts.cast(pa.int64())
        )

    def page_bytes(self, columns: Sequence[str]) -> int:
        is_split = any(piece.key[1] for piece in self._pieces)
        return (
            min(sum(file.size for file in self.files) * 24, _PARSING_BYTES)
            + STRETCH_BYTES * is_split
        )
