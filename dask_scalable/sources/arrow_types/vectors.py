"""Vectors that are not stored as lists: Spark ML's structs, and text such as [0.1, 0.2, 0.3]."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dask_scalable.errors import InputError
from dask_scalable.settings import MAX_COLUMNS
from dask_scalable.sources.arrow_types.kinds import is_text, plain_type

_NUMBER = r"(np\.\w+\()?[-+]?(\d+\.?\d*|\.\d+|(?i:nan|inf|null|none)|\.\.\.)([eE][-+]?\d+)?\)?"
_DENSE = rf"^\s*(\w+\()?[\[({{]\s*{_NUMBER}([\s,;]+{_NUMBER})+[\s,]*[\])}}](, dtype=[\w.]+)?\)?\s*$"
_SPARSE = r"^\(\d+, ?\[[\d, ]*\], ?\[[^\]]*\]\)$"
OPENINGS = ("[", "(", "{", "array(", "tensor(")


def is_spark_vector(found: pa.DataType) -> bool:
    found = plain_type(found)
    return bool(types.is_struct(found)) and {part.name for part in found} == {
        "type",
        "size",
        "indices",
        "values",
    }


def encoded_length(values: pa.Array, column: str, file: str) -> int | None:
    """The length of the vectors that these first values of a column spell, if that is what they do."""
    if not len(values := _plain(values).drop_null()):
        return None
    if not is_spark_vector(values.type):
        if not is_text(values.type) or not len(values := _plain_text(values).drop_null()):
            return None
        if pc.mean(pc.match_substring_regex(values, f"{_DENSE}|{_SPARSE}")).as_py() < 0.9:
            return None
    lengths = {
        len(own) for own in as_lists(values[:64], column, file).to_pylist() if own is not None
    }
    # Intervals such as (0, 10] are categories, and sets of tags differ in length.
    is_category = (
        is_text(values.type) and max(lengths) < 8 and len(values.unique()) < 0.5 * len(values)
    )
    return None if is_category or (is_text(values.type) and len(lengths) > 2) else max(lengths)


def as_lists(values: pa.Array, column: str, file: str) -> pa.Array:
    """Lists, and what cannot hold a vector, stay as they are."""
    values = _plain(values)
    try:
        if is_spark_vector(values.type):
            return _from_spark(values)
        return _from_text(_plain_text(values)) if is_text(values.type) else values
    except (ValueError, IndexError, TypeError) as problem:
        why = (
            "some are abridged with '...'"
            if "'...'" in str(problem)
            else str(problem).partition(" as a scalar")[0]
        )
        raise InputError(
            f"Cannot read the vectors in column {column!r} of {file}: {why[:100]}. Write them again, as lists in "
            "Parquet, or give the column to <<exclude>>.",
            column=column,
            file=file,
        ) from None


def _plain(values: pa.Array) -> pa.Array:
    return (
        values.dictionary_decode()
        if types.is_dictionary(values.type)
        else getattr(values, "storage", values)
    )


def _plain_text(values: pa.Array) -> pa.Array:
    texts = pc.utf8_trim_whitespace(values.cast(pa.large_string()))
    return pc.if_else(
        pc.is_in(texts, pa.array(["", "None", "nan", "null"], texts.type)), None, texts
    )


def _from_text(texts: pa.Array) -> pa.Array:
    is_sparse = pc.match_substring_regex(texts, _SPARSE)
    dense = pc.if_else(is_sparse, None, texts)
    if pc.match_substring_regex(dense, "[A-DF-Za-df-z]").true_count:
        dense = pc.replace_substring_regex(dense, r"^\w+\(|, dtype=[\w.]+|np\.\w+\(|\)", "")
        dense = pc.replace_substring_regex(dense, "(?i)null|none", "nan")
    for mark in ",;":
        dense = pc.replace_substring(dense, mark, " ")
    lists = pc.ascii_split_whitespace(pc.utf8_trim(dense, "[](){} \t\r\n")).cast(
        pa.large_list(pa.float64())
    )
    if not is_sparse.true_count:
        return lists
    parts = [
        json.loads(f"[{own[1:-1]}]") if own else [None] * 3
        for own in pc.if_else(is_sparse, texts, None).tolist()
    ]
    sizes, indices, values = zip(*parts, strict=True)
    sparse = (
        pa.array(sizes, pa.int64()),
        pa.array(indices, pa.list_(pa.int64())),
        pa.array(values, lists.type),
    )
    return pc.if_else(is_sparse, _densified(*sparse), lists)


def _from_spark(vectors: pa.Array) -> pa.Array:
    """Type 0 is sparse. One column may hold both types."""
    kind, size, indices, values = (
        pc.struct_field(vectors, name) for name in ("type", "size", "indices", "values")
    )
    is_sparse, values = pc.equal(kind, 0), values.cast(pa.large_list(pa.float64()))
    if not is_sparse.true_count:
        return values
    sparse = (pc.if_else(is_sparse, own, None) for own in (size, indices, values))
    return pc.if_else(is_sparse, _densified(*sparse), values)


def _densified(size: pa.Array, indices: pa.Array, values: pa.Array) -> pa.Array:
    sizes = np.asarray(size.fill_null(0), np.int64)
    if sizes.max() > MAX_COLUMNS:
        raise ValueError(f"they have {sizes.max():,} positions, and the limit is {MAX_COLUMNS:,}")
    counts, places = (
        np.asarray(pc.list_value_length(indices).fill_null(0)),
        np.asarray(indices.flatten(), np.int64),
    )
    if ((places < 0) | (places >= np.repeat(sizes, counts))).any():
        raise ValueError("a sparse one has an index beyond its size")
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    flat = np.zeros(offsets[-1])
    flat[np.repeat(offsets[:-1], counts) + places] = np.asarray(values.flatten())
    return pa.LargeListArray.from_arrays(offsets, flat, mask=size.is_null())
