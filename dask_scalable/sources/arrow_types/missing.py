"""The `missing_values` setting: the values that a user declares become nulls, in any type."""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dask_scalable.sources.arrow_types.kinds import is_list, kind_of, storage_of

# Below this, a float64 holds every whole number exactly.
_EXACT_INTEGER_LIMIT = 2**53


@dataclass(frozen=True)
class MissingValues:
    """The values that mean missing. Numbers and dates match by value, so -999 is also -999.0."""

    spellings: tuple[str, ...]  # as the user gave them

    @property
    def numbers(self) -> list[float]:
        """The values of the spellings that are finite numbers."""
        numbers = []
        for spelling in self.spellings:
            with suppress(ValueError):
                numbers.append(float(spelling))
        return [number for number in numbers if math.isfinite(number)]

    @property
    def datetimes(self) -> list[datetime]:
        """The values of the spellings that are ISO dates or times, written with hyphens."""
        moments = []
        for spelling in self.spellings:
            if "-" in spelling:
                with suppress(ValueError):
                    moments.append(datetime.fromisoformat(spelling))
        return moments

    @property
    def texts(self) -> list[str]:
        """The spellings, and each whole number among them both without and with ".0"."""
        integers = [
            int(number)
            for number in self.numbers
            if number.is_integer() and abs(number) < _EXACT_INTEGER_LIMIT
        ]
        without_point = [str(integer) for integer in integers]
        with_point = [f"{integer}.0" for integer in integers]
        return list(dict.fromkeys([*self.spellings, *without_point, *with_point]))

    def replace_with_nulls(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return the batch with nulls in place of these values, in all its columns."""
        if not batch.num_columns:
            return batch
        arrays = [self._with_nulls(array) for array in batch.columns]
        return pa.record_batch(arrays, batch.schema.names)

    def _with_nulls(self, values: pa.Array) -> pa.Array:
        """Replace the missing values of one array, also inside structs and lists of numbers."""
        values = storage_of(values)
        data_type = values.type
        if types.is_dictionary(data_type):
            return self._dictionary_with_nulls(values)
        if types.is_struct(data_type) and data_type.num_fields:
            children = [self._with_nulls(child) for child in values.flatten()]
            names = [field.name for field in data_type]
            return pa.StructArray.from_arrays(children, names, mask=values.is_null())
        if is_list(data_type) and kind_of(data_type.value_type) == "number":
            return self._lists_with_nulls(values)
        is_missing = self._find_missing(values)
        if is_missing is None:
            return values
        return pc.if_else(is_missing, None, values)

    def _dictionary_with_nulls(self, values: pa.DictionaryArray) -> pa.DictionaryArray:
        is_missing_entry = self._find_missing(values.dictionary)
        if is_missing_entry is None:
            return values
        indices = pc.if_else(is_missing_entry.take(values.indices), None, values.indices)
        return pa.DictionaryArray.from_arrays(indices, values.dictionary)

    def _lists_with_nulls(self, lists: pa.Array) -> pa.Array:
        lengths = pc.list_value_length(lists).fill_null(0).cast(pa.int64())
        offsets = pa.concat_arrays([pa.array([0], pa.int64()), pc.cumulative_sum(lengths)])
        elements = self._with_nulls(lists.flatten())
        return pa.LargeListArray.from_arrays(offsets, elements, mask=lists.is_null())

    def _find_missing(self, values: pa.Array) -> pa.Array | None:
        """Return a mask of the values that mean missing, or None if there is none."""
        data_type = values.type
        if kind_of(data_type) == "number":
            # As the column would hold them: -999.9 is another number in float32.
            held_as = data_type if types.is_floating(data_type) else pa.float64()
            markers = pa.array(self.numbers, pa.float64()).cast(held_as)
            markers = markers.cast(pa.float64(), safe=False)
            values = values.cast(pa.float64(), safe=False)
        elif kind_of(data_type) == "timestamp":
            values = values.cast(pa.timestamp("us"), safe=False)
            markers = pa.array(self.datetimes, pa.timestamp("us"))
        elif types.is_string(data_type) or types.is_large_string(data_type):
            markers = pa.array(self.texts, data_type)
        else:
            return None
        is_missing = pc.is_in(values, markers)
        return is_missing if is_missing.true_count else None
