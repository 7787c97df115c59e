"""Dictionary columns in a form in which Arrow can join batches that each have their own."""

import numpy as np
import pyarrow as pa

_MIN_INDEX_BITS = 32


def with_wide_indices(schema: pa.Schema) -> pa.Schema:
    """Return the schema with indices that can number the values of many dictionaries together."""
    fields = [column.with_type(_wide_type(column.type)) for column in schema]
    return pa.schema(fields, schema.metadata)


def with_plain_dictionaries(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return the batch with wide indices, and with nulls among those and not in a dictionary."""
    if not any(map(pa.types.is_dictionary, batch.schema.types)):
        return batch
    arrays = [_plain_array(array) for array in batch.columns]
    return pa.record_batch(arrays, schema=with_wide_indices(batch.schema))


def _wide_type(data_type: pa.DataType) -> pa.DataType:
    if not pa.types.is_dictionary(data_type) or data_type.index_type.bit_width >= _MIN_INDEX_BITS:
        return data_type
    return pa.dictionary(pa.int32(), data_type.value_type, data_type.ordered)


def _plain_array(array: pa.Array) -> pa.Array:
    """Return a dictionary array in the plain form, and any other array as it is."""
    if not pa.types.is_dictionary(array.type):
        return array
    indices = array.indices
    dictionary = array.dictionary
    if dictionary.null_count:
        is_null = dictionary.is_null().to_numpy(zero_copy_only=False)
        new_positions = pa.array(np.cumsum(~is_null) - 1, mask=is_null)
        indices = new_positions.take(indices)
        dictionary = dictionary.drop_null()
    indices = indices.cast(_wide_type(array.type).index_type)
    return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=array.type.ordered)
