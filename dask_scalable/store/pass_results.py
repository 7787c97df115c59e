"""The results of passes after the scan, in a checkpoint.

They are stored as the classes have them, so only the release that wrote them reads them. Any other makes those
passes again.
"""

import hashlib
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.history import Skipped
from dask_scalable.kernels.points import Sums
from dask_scalable.models.base import Statistics
from dask_scalable.queries.cube.counting import CubeCounts
from dask_scalable.queries.cube.dimensions import CellCounts
from dask_scalable.queries.cube.mixture import Components
from dask_scalable.queries.cube.sampling import CubeSample, ValueCounts
from dask_scalable.selection.counts import PassResult, TableCounts, TileCounts
from dask_scalable.selection.rare import FarRows
from dask_scalable.store.archive import Archive, CorruptFile
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.vocabulary import Vocabulary

_OF_A_FIT = (PassResult, Statistics, Sums, TableCounts, TileCounts, FarRows)
_OF_A_CUBE = (CubeSample, ValueCounts, Totals, Vocabulary, CubeCounts, CellCounts, Components)
_CLASSES: dict[str, Any] = {
    kind.__name__: kind for kind in (*_OF_A_FIT, *_OF_A_CUBE, Rows, Skipped)
}


def entry_of(results: Any, arrays: dict[str, Floats]) -> dict[str, Any]:
    """With a digest, since whether results suit their job cannot be told from their form."""
    own: dict[str, Floats] = {}
    entry = _encoded(results, own)
    arrays |= own
    digest = hashlib.sha256(json.dumps(entry, default=str).encode())
    for array in own.values():
        digest.update(
            np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else "<i8").tobytes()
        )
    return {"results": entry, "digest": digest.hexdigest()}


def results_of(entry: dict[str, Any], archive: Archive) -> Any:
    results = _decoded(entry["results"], archive)
    if entry_of(results, {})["digest"] != entry["digest"]:
        raise CorruptFile("the results of its passes have been changed")
    return results


def _encoded(value: Any, arrays: dict[str, Floats]) -> Any:
    """For JSON. Arrays are added to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := f"passes/{len(arrays)}"] = value
        return {"array": name, "type": value.dtype.name, "shape": value.shape}
    if type(value).__name__ in _CLASSES:
        parts = (
            [getattr(value, part.name) for part in fields(value)] if is_dataclass(value) else value
        )
        return {"class": type(value).__name__, "parts": [_encoded(part, arrays) for part in parts]}
    if isinstance(value, list | tuple):
        return {type(value).__name__: [_encoded(item, arrays) for item in value]}
    return value.item() if isinstance(value, np.generic) else value


def _decoded(entry: Any, archive: Archive) -> Any:
    if not isinstance(entry, dict):
        return entry
    if "array" in entry:
        kind = np.dtype(entry["type"])
        if kind.kind == "f":
            return archive.floats(entry["array"], *entry["shape"], finite=False).astype(
                kind, copy=False
            )
        return archive.ints(entry["array"], *entry["shape"], within=(-1, 2**63 - 1)).astype(
            {"int32": np.int32}.get(kind.name, np.int64)
        )
    if "class" in entry:
        return _CLASSES[entry["class"]](*(_decoded(part, archive) for part in entry["parts"]))
    ((kind_name, items),) = entry.items()
    return {"list": list, "tuple": tuple}[kind_name](_decoded(item, archive) for item in items)
