"""--missing-values: turning the values that a user declares into nulls, in any type that can hold them."""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dask_scalable.sources.arrow_types.kinds import is_list, kind_of


@dataclass(frozen=True)
class MissingValues:
    """Numbers and dates match by value, so -999 is also -999.0."""

    spellings: tuple[str, ...]

    @property
    def numbers(self) -> list[float]:
        found = []
        for spelling in self.spellings:
            with suppress(ValueError):
                found.append(float(spelling))
        return [number for number in found if math.isfinite(number)]

    @property
    def moments(self) -> list[datetime]:
        found = []
        for spelling in self.spellings:
            with suppress(ValueError):
                found += [datetime.fromisoformat(spelling)] * ("-" in spelling)
        return found

    @property
    def texts(self) -> list[str]:
        whole = [
            int(number) for number in self.numbers if number.is_integer() and abs(number) < 2**53
        ]
        return list(
            dict.fromkeys([*self.spellings, *map(str, whole), *(f"{number}.0" for number in whole)])
        )

    def as_nulls(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        arrays = [self._as_nulls(array) for array in batch.columns]
        return pa.record_batch(arrays, batch.schema.names) if arrays else batch

    def _as_nulls(self, values: pa.Array) -> pa.Array:
        values = getattr(values, "storage", values)
        kind = values.type
        if types.is_dictionary(kind):
            if (found := self._matches(values.dictionary)) is None:
                return values
            indices = pc.if_else(found.take(values.indices), None, values.indices)
            return pa.DictionaryArray.from_arrays(indices, values.dictionary)
        if types.is_struct(kind) and kind.num_fields:
            parts = list(map(self._as_nulls, values.flatten()))
            return pa.StructArray.from_arrays(
                parts, [part.name for part in kind], mask=values.is_null()
            )
        if is_list(kind) and kind_of(kind.value_type) == "number":
            offsets = pc.cumulative_sum(pc.list_value_length(values).fill_null(0).cast(pa.int64()))
            offsets = pa.concat_arrays([pa.array([0], pa.int64()), offsets])
            return pa.LargeListArray.from_arrays(
                offsets, self._as_nulls(values.flatten()), mask=values.is_null()
            )
        return (
            values if (found := self._matches(values)) is None else pc.if_else(found, None, values)
        )

    def _matches(self, values: pa.Array) -> pa.Array | None:
        """None if no value does."""
        kind = values.type
        if kind_of(kind) == "number":
            # As the column would hold them: -999.9 is another number in float32.
            wanted = pa.array(self.numbers, pa.float64()).cast(
                kind if types.is_floating(kind) else pa.float64()
            )
            values, wanted = (own.cast(pa.float64(), safe=False) for own in (values, wanted))
        elif kind_of(kind) == "timestamp":
            values, wanted = (
                values.cast(pa.timestamp("us"), safe=False),
                pa.array(self.moments, pa.timestamp("us")),
            )
        elif types.is_string(kind) or types.is_large_string(kind):
            wanted = pa.array(self.texts, kind)
        else:
            return None
        found = pc.is_in(values, wanted)
        return found if found.true_count else None
