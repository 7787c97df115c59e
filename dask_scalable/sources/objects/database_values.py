"""Values that a database's driver hands over in a form which would be misread."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.sources.arrow_types.kinds import storage_of

# The times 'infinity' and '-infinity' come as the ends of the range of integers, which ADBC has
# shifted by thirty years. So anything beyond these bounds, in days and in ticks, is one of them.
_INFINITE_DAYS = 2**31 - 2**14
_INFINITE_TICKS = 2**63 - 2**50
_TIME_TYPE_NAMES = ("date", "timestamp", "timestamptz")


def with_plain_values(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return a batch of ADBC or DuckDB with NUMERIC as floats, and infinite times as nulls."""
    for position, field in enumerate(batch.schema):
        values = batch[position]
        plain_values = _plain_values(values, field)
        if plain_values is not values:
            batch = batch.set_column(position, field.name, plain_values)
    return batch


def _plain_values(values: pa.Array, field: pa.Field) -> pa.Array:
    """Convert one column, or return the very same array if it needs no change."""
    metadata = field.metadata or {}
    if metadata.get(b"ADBC:postgresql:typname") == b"numeric":
        # It comes as text, which would become categories.
        return storage_of(values).cast(pa.float64())
    if pa.types.is_date32(field.type):
        return _with_nulls_beyond(values, pa.int32(), _INFINITE_DAYS)
    if pa.types.is_timestamp(field.type):
        return _with_nulls_beyond(values, pa.int64(), _INFINITE_TICKS)
    if pa.types.is_list(field.type):
        return _with_plain_elements(values)
    return values


def _with_nulls_beyond(times: pa.Array, integer_type: pa.DataType, bound: int) -> pa.Array:
    """Make those times null whose integers are further from 0 than the bound."""
    integers = times.view(integer_type)
    is_infinite = pc.or_(pc.greater(integers, bound), pc.less(integers, -bound))
    if not is_infinite.true_count:
        return times
    return pc.if_else(is_infinite, None, times)


def _with_plain_elements(lists: pa.ListArray) -> pa.Array:
    """Convert the elements of lists, such as those of a NUMERIC[]."""
    elements = lists.values
    plain_elements = _plain_values(elements, lists.type.value_field)
    if plain_elements is elements:
        return lists
    return pa.ListArray.from_arrays(lists.offsets, plain_elements, mask=lists.is_null())


def load_infinite_times_as_none(cursor: Any) -> None:
    """Set a cursor of psycopg 3 to give None for an infinite time, at which it would fail."""
    adapters = cursor.adapters
    for type_name in _TIME_TYPE_NAMES:
        loader_class = adapters.get_loader(adapters.types[type_name].oid, cursor.format)
        adapters.register_loader(type_name, _finite_loader_class(loader_class))


def _finite_loader_class(loader_class: Any) -> type:
    """Return a loader that wraps this one, since psycopg's compiled loaders cannot be extended."""
    from psycopg.adapt import Loader

    class FiniteTimeLoader(Loader):
        def __init__(self, oid: int, context: Any = None) -> None:
            super().__init__(oid, context)
            self._loader = loader_class(oid, context)

        def load(self, data: Any) -> Any:
            if bytes(data).endswith(b"infinity"):
                return None
            return self._loader.load(data)

    return FiniteTimeLoader
