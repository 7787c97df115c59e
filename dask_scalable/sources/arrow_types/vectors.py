"""Vectors that are not stored as lists: Spark ML's structs, and text such as [0.1, 0.2, 0.3]."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dask_scalable.errors import InputError
from dask_scalable.settings import MAX_COLUMNS
from dask_scalable.sources.arrow_types.kinds import is_text, plain_type, storage_of

# What the text of a vector can start with.
VECTOR_OPENINGS = ("[", "(", "{", "array(", "tensor(")

# One element: 0.5, -1e3, nan, np.float32(0.5), or the "..." of an abridged array.
_NUMBER = r"(np\.\w+\()?[-+]?(\d+\.?\d*|\.\d+|(?i:nan|inf|null|none)|\.\.\.)([eE][-+]?\d+)?\)?"
# [1, 2], {1,2}, [1. 2.] or array([1, 2], dtype=float32).
_DENSE = rf"^\s*(\w+\()?[\[({{]\s*{_NUMBER}([\s,;]+{_NUMBER})+[\s,]*[\])}}](, dtype=[\w.]+)?\)?\s*$"
# Spark's (size, [indices], [values]).
_SPARSE = r"^\(\d+, ?\[[\d, ]*\], ?\[[^\]]*\]\)$"
# Any letter but the e of an exponent.
_LETTER = "[A-DF-Za-df-z]"

_SPARK_FIELDS = {"type", "size", "indices", "values"}
_SPARK_SPARSE_TYPE = 0

# A text column holds vectors only if this share of its first values look like one.
_MIN_VECTOR_SHARE = 0.9
_N_PARSED_FOR_LENGTH = 64
# Shorter vectors that mostly repeat are taken for categories.
_MIN_REPEATING_LENGTH = 8


def is_spark_vector(data_type: pa.DataType) -> bool:
    """Tell whether the type is the struct in which Spark ML stores a vector."""
    data_type = plain_type(data_type)
    if not types.is_struct(data_type):
        return False
    return {field.name for field in data_type} == _SPARK_FIELDS


def encoded_length(values: pa.Array, column: str, file: str) -> int | None:
    """Return the length of the vectors in a column's first values, or None if they hold none."""
    values = _unwrapped(values).drop_null()
    if not len(values):
        return None
    if is_spark_vector(values.type):
        return max(_first_lengths(values, column, file))
    if is_text(values.type):
        return _spelled_length(_trimmed_texts(values).drop_null(), column, file)
    return None


def _spelled_length(texts: pa.Array, column: str, file: str) -> int | None:
    """Return the length of the vectors that these texts spell, or None if they spell none."""
    if not len(texts):
        return None
    looks_like_vector = pc.match_substring_regex(texts, f"{_DENSE}|{_SPARSE}")
    if pc.mean(looks_like_vector).as_py() < _MIN_VECTOR_SHARE:
        return None
    lengths = _first_lengths(texts, column, file)
    # Intervals such as (0, 10] are categories, and sets of tags differ in length.
    mostly_repeats = len(texts.unique()) < 0.5 * len(texts)
    is_category = max(lengths) < _MIN_REPEATING_LENGTH and mostly_repeats
    if is_category or len(lengths) > 2:
        return None
    return max(lengths)


def _first_lengths(values: pa.Array, column: str, file: str) -> set[int]:
    vectors = as_lists(values[:_N_PARSED_FOR_LENGTH], column, file).to_pylist()
    return {len(vector) for vector in vectors if vector is not None}


def as_lists(values: pa.Array, column: str, file: str) -> pa.Array:
    """Return Spark's vectors, or vectors as text, as lists. Other values stay as they are.

    `column` and `file` are for the message if the vectors cannot be read.
    """
    values = _unwrapped(values)
    try:
        if is_spark_vector(values.type):
            return _from_spark(values)
        if is_text(values.type):
            return _from_text(_trimmed_texts(values))
    except (ValueError, IndexError, TypeError) as problem:
        reason = str(problem).partition(" as a scalar")[0]
        if "'...'" in str(problem):
            reason = "some are abridged with '...'"
        raise InputError(
            f"Cannot read the vectors in column {column!r} of {file}: {reason[:100]}. Write them "
            "again, as lists in Parquet, or give the column to <<exclude>>.",
            column=column,
            file=file,
        ) from None
    return values


def _unwrapped(values: pa.Array) -> pa.Array:
    """Return the values without dictionary coding or an extension's wrapping."""
    if types.is_dictionary(values.type):
        return values.dictionary_decode()
    return storage_of(values)


def _trimmed_texts(values: pa.Array) -> pa.Array:
    """Return the texts without surrounding spaces, and with null where one stands for no vector."""
    texts = pc.utf8_trim_whitespace(values.cast(pa.large_string()))
    is_missing = pc.is_in(texts, pa.array(["", "None", "nan", "null"], texts.type))
    return pc.if_else(is_missing, None, texts)


def _from_text(texts: pa.Array) -> pa.Array:
    """Parse texts into lists of float64. One column may hold both dense and sparse vectors."""
    is_sparse = pc.match_substring_regex(texts, _SPARSE)
    dense_lists = _parse_dense(pc.if_else(is_sparse, None, texts))
    if not is_sparse.true_count:
        return dense_lists
    sparse_lists = _parse_sparse(pc.if_else(is_sparse, texts, None))
    return pc.if_else(is_sparse, sparse_lists, dense_lists)


def _parse_dense(texts: pa.Array) -> pa.Array:
    """Strip all but the numbers from each text, and split it at the spaces between them."""
    if pc.match_substring_regex(texts, _LETTER).true_count:
        texts = pc.replace_substring_regex(texts, r"^\w+\(|, dtype=[\w.]+|np\.\w+\(|\)", "")
        texts = pc.replace_substring_regex(texts, "(?i)null|none", "nan")
    for separator in ",;":
        texts = pc.replace_substring(texts, separator, " ")
    elements = pc.ascii_split_whitespace(pc.utf8_trim(texts, "[](){} \t\r\n"))
    return elements.cast(pa.large_list(pa.float64()))


def _parse_sparse(texts: pa.Array) -> pa.Array:
    """Parse texts of the form (size, [indices], [values]) into dense lists."""
    triples = [
        json.loads(f"[{text[1:-1]}]") if text else [None, None, None] for text in texts.tolist()
    ]
    sizes, indices, values = zip(*triples, strict=True)
    return _densified(
        sizes=pa.array(sizes, pa.int64()),
        indices=pa.array(indices, pa.list_(pa.int64())),
        values=pa.array(values, pa.large_list(pa.float64())),
    )


def _from_spark(vectors: pa.Array) -> pa.Array:
    """Return Spark's structs as lists. One column may hold both dense and sparse vectors."""
    is_sparse = pc.equal(pc.struct_field(vectors, "type"), _SPARK_SPARSE_TYPE)
    values = pc.struct_field(vectors, "values").cast(pa.large_list(pa.float64()))
    if not is_sparse.true_count:
        return values
    sparse_lists = _densified(
        sizes=pc.if_else(is_sparse, pc.struct_field(vectors, "size"), None),
        indices=pc.if_else(is_sparse, pc.struct_field(vectors, "indices"), None),
        values=pc.if_else(is_sparse, values, None),
    )
    return pc.if_else(is_sparse, sparse_lists, values)


def _densified(*, sizes: pa.Array, indices: pa.Array, values: pa.Array) -> pa.Array:
    """Return lists of these sizes that have `values` at `indices`, and zeros elsewhere."""
    lengths = np.asarray(sizes.fill_null(0), np.int64)
    if lengths.max() > MAX_COLUMNS:
        raise ValueError(f"they have {lengths.max():,} positions, and the limit is {MAX_COLUMNS:,}")
    n_stored = np.asarray(pc.list_value_length(indices).fill_null(0))
    positions = np.asarray(indices.flatten(), np.int64)
    if ((positions < 0) | (positions >= np.repeat(lengths, n_stored))).any():
        raise ValueError("a sparse one has an index beyond its size")
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    elements = np.zeros(offsets[-1])
    elements[np.repeat(offsets[:-1], n_stored) + positions] = np.asarray(values.flatten())
    return pa.LargeListArray.from_arrays(offsets, elements, mask=sizes.is_null())
