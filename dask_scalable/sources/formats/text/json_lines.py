"""A table in JSON Lines: one object a line, with the keys and types of the first lines."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.json

from dask_scalable.errors import InputError
from dask_scalable.history import Tally
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.arrow_types.kinds import is_list, kind_of
from dask_scalable.sources.formats.files import PlannedFile
from dask_scalable.sources.formats.text.lines import (
    ConvertedTable,
    FileStart,
    Stretch,
    head_bytes,
    text_errors,
)
from dask_scalable.sources.formats.text.values import Converter, Form, converter_for, stays_whole
from dask_scalable.sources.storage.listing import File
from dask_scalable.sources.table import Batches, Reading, Unreadable, with_tally

_BLOCK_CHARACTERS = 2**22


def _objects(text: str, name: str) -> list[dict[str, Any]]:
    rows = []
    # Other line breaks than these may stand inside strings.
    for line in filter(str.strip, re.split("[\r\n]", text)):
        try:
            rows.append(json.loads(line))
        except (ValueError, RecursionError):
            rows.append(None)
        if not isinstance(rows[-1], dict):
            raise InputError(
                f"A line of {name} is not one JSON object: {line.strip()[:80]!r}. Write one whole object a line, as "
                "pandas does with orient='records' and lines=True.",
                file=name,
            )
    return rows


def _texts(values: Sequence[Any]) -> pa.Array:
    return pa.array(
        [own if own is None or isinstance(own, str) else json.dumps(own) for own in values],
        pa.string(),
    )


def _with_floats(found: pa.DataType) -> pa.DataType:
    """JSON has one type of number, so later rows may have fractions."""
    if pa.types.is_struct(found):
        return pa.struct([part.with_type(_with_floats(part.type)) for part in found])
    if is_list(found):
        return pa.list_(_with_floats(found.value_type))
    return pa.float64() if kind_of(found) in ("number", "empty") else found


def _type_of(values: Sequence[Any], is_whole: bool) -> pa.DataType | None:
    """None if there are no values, or they are of several types, or are numbers too long for Arrow."""
    if all(value is None for value in values):
        return None
    try:
        array = pa.array(values)
    except (pa.ArrowException, OverflowError):
        return None
    return (
        array.type
        if array.type == pa.int64() and stays_whole(array.drop_null(), is_whole)
        else _with_floats(array.type)
    )


@dataclass(frozen=True)
class JsonBlock(Stretch):
    types: Mapping[str, pa.DataType | None]  # as JSON has them
    converter: Converter  # for the keys whose strings spell other values

    def has_column(self, column: str) -> bool:
        return column in self.types

    def batches(self, reading: Reading) -> Batches:
        name, forms = self.file.name, self.converter.forms
        wanted = [key for key in self.types if reading.columns is None or key in reading.columns]
        with text_errors(name, self.key):
            for text in self._blocks():
                table, tally = self._parsed(text), Tally()
                tally.update(
                    ("late_keys", key) for key in table.schema.names if key not in self.types
                )
                for batch in table.select(wanted).combine_chunks().to_batches(reading.batch_rows):
                    arrays = [
                        self.converter.converted(batch[key], key, name, tally)
                        if key in forms
                        else batch[key]
                        for key in wanted
                    ]
                    batch = with_tally(pa.record_batch(arrays, wanted) if wanted else batch, tally)
                    yield self.key, self.file.with_constants(batch, reading.columns)
                    tally = Tally()

    def _blocks(self) -> Iterator[str]:
        with self.text() as stream:
            while block := stream.read(_BLOCK_CHARACTERS):
                if (block := (block + stream.readline()).lstrip("\ufeff")).strip():
                    yield block

    def _parsed(self, text: str) -> pa.Table:
        if None not in self.types.values():
            content, schema = text.encode(), pa.schema(self.types.items())
            try:
                table = pyarrow.json.read_json(
                    pa.BufferReader(content),
                    pyarrow.json.ReadOptions(use_threads=False, block_size=len(content) + 1),
                    pyarrow.json.ParseOptions(schema, unexpected_field_behavior="infer"),
                )
                if table.select(schema.names).schema == schema:
                    return table
            except pa.ArrowException:
                pass
        # Python's parser is slower, but takes values of several types, and can name the line or key at fault.
        rows = _objects(text, self.file.name)
        keys = dict.fromkeys([*self.types, *(key for row in rows for key in row)])
        return pa.table({key: self._array(key, [row.get(key) for row in rows]) for key in keys})

    def _array(self, key: str, values: list[Any]) -> pa.Array:
        if (kind := self.types.get(key)) in (None, pa.string()):
            return _texts(values)
        if not pa.types.is_nested(kind):
            return replace(self.converter, forms={key: Form(kind)}, decimal=".").converted(
                _texts(values), key, self.file.name
            )
        try:
            return pa.array(values, kind)
        except (pa.ArrowException, OverflowError) as problem:
            raise InputError(
                f"Key {key!r} of {self.file.name} holds {kind} at first, but not later: {problem}. Give it one type.",
                column=key,
                file=self.file.name,
            ) from None


def _head(
    size: int, settings: ReadingSettings, file: File
) -> tuple[FileStart, list[dict[str, Any]]] | InputError:
    try:
        with text_errors(file.name):
            sample = FileStart.of(file, size, settings.encoding)
            text = (
                sample.text
                if sample.is_whole
                else sample.text[: max(map(sample.text.rfind, "\r\n")) + 1]
            )
            return sample, _objects(text or sample.text, file.name)
    except Unreadable as problem:
        return problem


class JsonTable(ConvertedTable):
    def __init__(self, name: str, files: Sequence[File], settings: ReadingSettings) -> None:
        with ThreadPoolExecutor(16) as pool:
            found = list(pool.map(partial(_head, head_bytes(len(files)), settings), files))
        heads = [head for head in found if not isinstance(head, InputError)]
        rows, is_whole = (
            [row for _, own in heads for row in own],
            all(sample.is_whole for sample, _ in heads),
        )
        values = {
            key: [row.get(key) for row in rows]
            for key in dict.fromkeys(key for row in rows for key in row)
        }
        types = {key: _type_of(own, is_whole) for key, own in values.items()}
        self._head = {
            key: _texts(own)
            for key, own in values.items()
            if types[key] in (None, pa.string(), pa.int64())
        }
        texts = {key: own for key, own in self._head.items() if types[key] != pa.int64()}
        converter = converter_for(texts, is_whole, ",", name, settings)
        # A string stays as it is, unless it spells a number or a time.
        forms = {
            key: form
            for key, form in converter.forms.items()
            if types[key] is None
            or form.problem
            or (form.type != pa.string() and not form.has_leading_zeros)
        }
        self._converter = converter = replace(converter, forms=forms)
        schema = pa.schema(
            [(key, forms[key].type if key in forms else kind) for key, kind in types.items()]
        )

        def planned(sample: FileStart, own: list[dict[str, Any]]) -> PlannedFile:
            stretches = sample.stretches(len(own), settings.split == "yes")
            return PlannedFile(
                sample.file,
                schema,
                [JsonBlock(*one, types, converter) for one in stretches],
                sample.record,
            )

        plans = (head if isinstance(head, InputError) else planned(*head) for head in found)
        super().__init__(name, plans, [sample for sample, _ in heads], settings)
