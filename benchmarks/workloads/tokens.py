"""Real embeddings: the word vectors of a public model, at unit length."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.reading import load_vectors
from benchmarks.workloads.folders import WORK, write_tables
from dask_scalable.arrays import Floats

_MODEL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
_REAL_FILES = 16
_DRAWN_FILE_ROWS = 15_625


def tokens_folder(rows: int | None = None) -> Path:
    """Return the real vectors, or so many `rows` drawn from them with a third as much noise."""
    if rows is None:
        return write_tables(_real_tables(), WORK / "tokens-real")
    return write_tables(_drawn_tables(rows), WORK / f"tokens-{rows}")


def _real_tables() -> Iterator[pa.Table]:
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    with safe_open(hf_hub_download(_MODEL, "model.safetensors"), "np") as weights:
        vectors = weights.get_tensor("embeddings.word_embeddings.weight")
        yield from map(_at_unit_length, np.array_split(vectors, _REAL_FILES))


def _drawn_tables(rows: int) -> Iterator[pa.Table]:
    real = load_vectors(tokens_folder())
    width = real.shape[1]
    random = np.random.default_rng(0)
    for _ in range(rows // _DRAWN_FILE_ROWS):
        noise = random.standard_normal((_DRAWN_FILE_ROWS, width), np.float32) / (3 * width**0.5)
        picks = random.integers(len(real), size=_DRAWN_FILE_ROWS)
        yield _at_unit_length(real[picks] + noise)


def _at_unit_length(vectors: Floats) -> pa.Table:
    unit = (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)
    return pa.table({"embedding": pa.FixedSizeListArray.from_arrays(unit.ravel(), unit.shape[1])})
