"""The results of passes after the scan, in a checkpoint.

They are stored field by field as their classes have them, so only the release that wrote them reads
them. Any other makes those passes again.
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
from dask_scalable.queries.cube.cell_counting import CellCounts
from dask_scalable.queries.cube.counting import CubeCounts
from dask_scalable.queries.cube.mixture import Components
from dask_scalable.queries.cube.sampling import CubeSurvey
from dask_scalable.queries.cube.value_counts import ValueCounts
from dask_scalable.selection.tiles.counts import PassResult, TableCounts, TileCounts
from dask_scalable.selection.tiles.far_rows import FarRows
from dask_scalable.store.archive import Archive, CorruptFile
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.sample import Sample
from dask_scalable.summary.vocabulary import Vocabulary

# The dataclasses and named tuples that a result may hold, by the names that the file has for them.
_CLASS_BY_STORED_NAME: dict[str, type] = {
    # Of any pass
    "Rows": Rows,
    "Skipped": Skipped,
    # Of a fit
    "PassResult": PassResult,
    "Statistics": Statistics,
    "Sums": Sums,
    "TableCounts": TableCounts,
    "TileCounts": TileCounts,
    "FarRows": FarRows,
    # Of a cube
    "CubeSurvey": CubeSurvey,
    "Sample": Sample,
    "ValueCounts": ValueCounts,
    "Totals": Totals,
    "Vocabulary": Vocabulary,
    "CubeCounts": CubeCounts,
    "CellCounts": CellCounts,
    "Components": Components,
}
_STORED_NAME_BY_CLASS = {cls: name for name, cls in _CLASS_BY_STORED_NAME.items()}
_SEQUENCE_BY_NAME = {"list": list, "tuple": tuple}


def encode_results(results: Any, arrays: dict[str, Floats]) -> dict[str, Any]:
    """Return the manifest's entry for `results`, and add their arrays to `arrays`.

    The entry has a digest, since whether results suit their job cannot be told from their form.
    """
    result_arrays: dict[str, Floats] = {}
    encoded = _encode(results, result_arrays)
    arrays.update(result_arrays)

    digest = hashlib.sha256(json.dumps(encoded, default=str).encode())
    for array in result_arrays.values():
        widest_type = "<f8" if array.dtype.kind == "f" else "<i8"
        digest.update(np.ascontiguousarray(array, widest_type).tobytes())
    return {"results": encoded, "digest": digest.hexdigest()}


def read_results(entry: dict[str, Any], archive: Archive) -> Any:
    """Read the results that `encode_results` stored, and check them against their digest."""
    results = _decode(entry["results"], archive)
    if encode_results(results, {})["digest"] != entry["digest"]:
        raise CorruptFile("the results of its passes have been changed")
    return results


def _encode(value: Any, arrays: dict[str, Floats]) -> Any:
    """Return a value as JSON can hold it. Arrays go to `arrays`, and leave their names."""
    if isinstance(value, np.ndarray):
        name = f"passes/{len(arrays)}"
        arrays[name] = value
        return {"array": name, "type": value.dtype.name, "shape": value.shape}
    if type(value) in _STORED_NAME_BY_CLASS:
        parts = [_encode(part, arrays) for part in _field_values(value)]
        return {"class": _STORED_NAME_BY_CLASS[type(value)], "parts": parts}
    if isinstance(value, list | tuple):
        return {type(value).__name__: [_encode(item, arrays) for item in value]}
    if isinstance(value, np.generic):
        return value.item()
    return value


def _field_values(record: Any) -> list[Any]:
    if is_dataclass(record):
        return [getattr(record, field.name) for field in fields(record)]
    return list(record)


def _decode(entry: Any, archive: Archive) -> Any:
    """Return the value that `_encode` was given."""
    if not isinstance(entry, dict):
        return entry
    if "array" in entry:
        return _read_array(entry, archive)
    if "class" in entry:
        cls = _CLASS_BY_STORED_NAME[entry["class"]]
        return cls(*(_decode(part, archive) for part in entry["parts"]))
    [(sequence_name, items)] = entry.items()
    return _SEQUENCE_BY_NAME[sequence_name](_decode(item, archive) for item in items)


def _read_array(entry: dict[str, Any], archive: Archive) -> Floats:
    """Return an array of floats in the type that it had, or of whole numbers as int32 or int64."""
    dtype = np.dtype(entry["type"])
    if dtype.kind == "f":
        floats = archive.floats(entry["array"], *entry["shape"], finite=False)
        return floats.astype(dtype, copy=False)
    ints = archive.ints(entry["array"], *entry["shape"], within=(-1, 2**63 - 1))
    return ints.astype(np.int32 if dtype.name == "int32" else np.int64)
