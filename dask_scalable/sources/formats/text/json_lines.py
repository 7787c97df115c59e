"""A table in JSON Lines: one object a line, with the keys and types of the first lines.

A key has the type that JSON gives its values. Only where those are strings that spell numbers or
times, or are of several types, does it get a form and go through the converter, as in CSV.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.json

from dask_scalable.errors import InputError
from dask_scalable.history import Tally
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.arrow_types.kinds import is_list, kind_of
from dask_scalable.sources.formats.files import PlannedFile
from dask_scalable.sources.formats.text.conversion import Converter
from dask_scalable.sources.formats.text.converted_table import ConvertedTable
from dask_scalable.sources.formats.text.forms import Form
from dask_scalable.sources.formats.text.inference import infer_converter, stays_integer
from dask_scalable.sources.formats.text.lines import (
    BYTE_ORDER_MARK,
    FileSample,
    Stretch,
    end_of_last_line,
    read_heads,
    text_errors,
)
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.table import KeyedBatches, ReadOptions, with_tally

_BLOCK_CHARACTERS = 2**22
# JSON spells a character beyond U+FFFF as a pair of these.
_ESCAPED_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")

# The type of each key as JSON has it, or None where its first values have no single type.
_JsonTypes = Mapping[str, pa.DataType | None]


class _JsonHead(NamedTuple):
    """What the start of one file shows."""

    sample: FileSample
    objects: list[dict[str, Any]]


class JsonTable(ConvertedTable):
    """Files of JSON Lines, with a column for each key in the first lines of any of them."""

    def __init__(self, name: str, files: Sequence[ListedFile], settings: ReadingSettings) -> None:
        outcomes = read_heads(files, settings.encoding, _parse_head)
        heads = [outcome for outcome in outcomes if isinstance(outcome, _JsonHead)]
        samples = [head.sample for head in heads]
        is_whole = all(sample.is_whole for sample in samples)

        values_by_key = _values_by_key([row for head in heads for row in head.objects])
        json_types = {
            key: _type_of(values, is_whole=is_whole) for key, values in values_by_key.items()
        }
        # Integers are kept too, to tell whether they are identifiers.
        texts = {
            key: _as_texts(values)
            for key, values in values_by_key.items()
            if json_types[key] in (None, pa.string(), pa.int64())
        }
        converter = _infer_json_converter(texts, json_types, name, settings, is_whole=is_whole)
        column_types = json_types | {key: form.type for key, form in converter.forms.items()}
        schema = pa.schema(column_types.items())

        def plan(head: _JsonHead) -> PlannedFile:
            make_stretch = partial(JsonStretch, json_types=json_types, converter=converter)
            may_split = settings.split == "yes"
            stretches = head.sample.cut_file(make_stretch, len(head.objects), may_split=may_split)
            return PlannedFile(head.sample.file, schema, stretches, head.sample.record)

        planned = (plan(head) if isinstance(head, _JsonHead) else head for head in outcomes)
        super().__init__(name, planned, settings, samples=samples, head=texts, converter=converter)


@dataclass(frozen=True)
class JsonStretch(Stretch):
    """Some lines of a file of JSON Lines, and all that is needed to read them."""

    json_types: _JsonTypes
    converter: Converter  # for the keys whose strings spell other values

    def has_column(self, column: str) -> bool:
        """Tell whether the column is one of the table's keys."""
        return column in self.json_types

    def batches(self, reading: ReadOptions) -> KeyedBatches:
        """Yield converted batches. Keys that the first lines lacked are counted, and left out."""
        keys = [key for key in self.json_types if reading.columns is None or key in reading.columns]
        with text_errors(self.file.name, self.key):
            for text in self._blocks():
                table = self._parse(text)
                late_keys = [key for key in table.schema.names if key not in self.json_types]
                tally = Tally(("late_keys", key) for key in late_keys)
                for parsed in table.select(keys).combine_chunks().to_batches(reading.batch_rows):
                    batch = with_tally(self._convert(parsed, tally), tally)
                    yield self.key, self.file.with_constants(batch, reading.columns)
                    tally.clear()

    def _blocks(self) -> Iterator[str]:
        """Yield the stretch's text in blocks of whole lines, leaving out blank blocks."""
        with self.open_text() as stream:
            while text := stream.read(_BLOCK_CHARACTERS):
                text = (text + stream.readline()).lstrip(BYTE_ORDER_MARK)
                if text.strip():
                    yield text

    def _convert(self, batch: pa.RecordBatch, tally: Tally) -> pa.RecordBatch:
        """Return the batch with those of its columns converted that have a form."""
        keys = batch.schema.names
        if not keys:
            return batch
        arrays = []
        for key in keys:
            array = batch[key]
            if key in self.converter.forms:
                array = self.converter.convert(array, key, self.file.name, tally)
            arrays.append(array)
        return pa.record_batch(arrays, keys)

    def _parse(self, text: str) -> pa.Table:
        """Return a column for each of the table's keys, and for any further key in the text."""
        if (table := self._parse_with_arrow(text)) is not None:
            return table
        # Python's parser is slower, but takes values of several types, and can name the line or
        # key at fault.
        objects = _parse_objects(text, self.file.name)
        keys = dict.fromkeys([*self.json_types, *(key for row in objects for key in row)])
        arrays = {key: self._array_of(key, [row.get(key) for row in objects]) for key in keys}
        return pa.table(arrays)

    def _parse_with_arrow(self, text: str) -> pa.Table | None:
        """Parse the fast way. Return None unless every key has one type, and keeps to it."""
        if None in self.json_types.values():
            return None
        content = text.encode()
        schema = pa.schema(self.json_types.items())
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(content),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(content) + 1),
                pyarrow.json.ParseOptions(schema, unexpected_field_behavior="infer"),
            )
            if _ESCAPED_SURROGATE.search(text):
                # Arrow lets the second half of a pair pass by itself, as invalid UTF-8.
                table.validate(full=True)
            return table if table.select(schema.names).schema == schema else None
        except (pa.ArrowException, UnicodeError):
            return None

    def _array_of(self, key: str, values: list[Any]) -> pa.Array:
        """Return a key's Python values in its JSON type, or as text if it has none."""
        json_type = self.json_types.get(key)
        if json_type is None or json_type == pa.string():
            return _as_texts(values)
        if not pa.types.is_nested(json_type):
            # By way of text, so that "NA" among numbers is missing, and a word is named.
            converter = replace(self.converter, forms={key: Form(json_type)}, decimal=".")
            return converter.convert(_as_texts(values), key, self.file.name, Tally())
        try:
            return pa.array(values, json_type)
        except (pa.ArrowException, OverflowError) as problem:
            raise InputError(
                f"Key {key!r} of {self.file.name} holds {json_type} at first, but not later: "
                f"{problem}. Give it one type.",
                column=key,
                file=self.file.name,
            ) from None


def _parse_head(sample: FileSample) -> _JsonHead:
    """Parse the whole lines of a sample, or all of it if it has no line break."""
    text = sample.text
    if not sample.is_whole:
        text = text[: end_of_last_line(text)] or text
    return _JsonHead(sample, _parse_objects(text, sample.file.name))


def _parse_objects(text: str, file_name: str) -> list[dict[str, Any]]:
    """Parse each line that is not blank. Refuse one that is not a JSON object."""
    objects = []
    # Not `splitlines`: other line breaks than these may stand inside strings.
    for line in filter(str.strip, re.split("[\r\n]", text)):
        try:
            parsed = json.loads(line)
        except (ValueError, RecursionError):
            parsed = None
        if not isinstance(parsed, dict):
            raise InputError(
                f"A line of {file_name} is not one JSON object: {line.strip()[:80]!r}. Write one "
                "whole object a line, as pandas does with orient='records' and lines=True.",
                file=file_name,
            )
        if _ESCAPED_SURROGATE.search(line):
            _refuse_lone_surrogate(parsed, file_name)
        objects.append(parsed)
    return objects


def _refuse_lone_surrogate(row: dict[str, Any], file_name: str) -> None:
    """Refuse an object with half a character, which is left where text was cut in UTF-16."""
    for key, value in row.items():
        try:
            json.dumps([key, value], ensure_ascii=False).encode()
        except UnicodeEncodeError as problem:
            half = problem.object[problem.start]
            raise InputError(
                f"Key {key!r} of {file_name} has a lone surrogate, {half!r}, which is only half "
                "of a character. Remove that escape, or add its other half.",
                file=file_name,
            ) from None


def _values_by_key(objects: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
    """Turn objects into columns, with None where an object lacks the key."""
    keys = dict.fromkeys(key for row in objects for key in row)
    return {key: [row.get(key) for row in objects] for key in keys}


def _as_texts(values: Sequence[Any]) -> pa.Array:
    """Return strings and nulls as they are, and other values as JSON."""
    texts = [
        value if value is None or isinstance(value, str) else json.dumps(value) for value in values
    ]
    return pa.array(texts, pa.string())


def _type_of(values: Sequence[Any], *, is_whole: bool) -> pa.DataType | None:
    """Return the type for a key that starts with these values, or has only these if `is_whole`.

    It is None if there are no values, or they are of several types, or too long for Arrow.
    """
    if all(value is None for value in values):
        return None
    try:
        array = pa.array(values)
    except (pa.ArrowException, OverflowError):
        return None
    if array.type == pa.int64() and stays_integer(array.drop_null(), is_whole=is_whole):
        return array.type
    return _with_floats(array.type)


def _with_floats(data_type: pa.DataType) -> pa.DataType:
    """Return the type with floats for all numbers, since later rows may have fractions."""
    if pa.types.is_struct(data_type):
        return pa.struct([field.with_type(_with_floats(field.type)) for field in data_type])
    if is_list(data_type):
        return pa.list_(_with_floats(data_type.value_type))
    return pa.float64() if kind_of(data_type) in ("number", "empty") else data_type


def _infer_json_converter(
    texts_by_key: Mapping[str, pa.Array],
    json_types: _JsonTypes,
    table_name: str,
    settings: ReadingSettings,
    *,
    is_whole: bool,
) -> Converter:
    """Return a converter for the keys without a type, and those whose strings spell values."""
    head = {key: texts for key, texts in texts_by_key.items() if json_types[key] != pa.int64()}
    converter = infer_converter(head, table_name, settings, is_whole=is_whole, delimiter=",")
    forms = {}
    for key, form in converter.forms.items():
        spells_values = form.type != pa.string() and not form.has_leading_zeros
        if json_types[key] is None or form.problem or spells_values:
            forms[key] = form
    return replace(converter, forms=forms)
