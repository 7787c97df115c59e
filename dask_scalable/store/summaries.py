"""A summary, its columns and its history, as model files and checkpoints both hold them."""

from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.history import Change, EarlyStop, History, Round
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.store.archive import Archive, CorruptFile
from dask_scalable.store.columns import column_of
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.examples import NEAREST_KEPT, Nearest
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.sample import Sample
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary

Entry = dict[str, Any]


def schema_entry(schema: Schema) -> Entry:
    return {
        "columns": [asdict(column) for column in schema.columns],
        "weight": schema.weight,
        "key": schema.key,
        "captions": schema.captions,
    }


def schema_of(entry: Entry) -> Schema:
    schema = Schema(
        tuple(map(column_of, entry["columns"])),
        entry["weight"] and str(entry["weight"]),
        entry.get("key") and str(entry["key"]),
        tuple(map(str, entry.get("captions", ()))),
    )
    if not schema.columns or len(set(schema.names)) < len(schema.columns):
        raise CorruptFile("its columns have no names of their own")
    return schema


def rounds_of(entries: list[list[Any]]) -> list[Round]:
    return [
        Round(int(rows), float(energy), moved if moved is None else float(moved))
        for rows, energy, moved in entries
    ]


def notes_of(entries: list[Any], code_of_text: str = "text") -> tuple[Note, ...]:
    """Version 1 has them as text."""
    notes = []
    for entry in entries:
        code, values, columns, files = (
            (code_of_text, [entry], [], []) if isinstance(entry, str) else entry
        )
        notes.append(Note.of(code, *values, columns=map(str, columns), files=map(str, files)))
        # Raises for one that cannot be worded.
        str(notes[-1])
    return tuple(notes)


def settings_of(entry: Entry, manifest: Entry) -> Settings:
    """Version 1 stored a variance floor even without a mixture, and missing values that only text had used."""
    if manifest["version"] == 1:
        if "em" not in entry["algorithm"] and entry["variance_floor"] == 1e-6:
            entry = entry | {"variance_floor": None}
        if not any(file["rows"] is None for file in manifest["files"]):
            entry = entry | {"missing_values": None}
    return Settings.of(entry)


def history_of(entry: Entry) -> History:
    changes = [Change(int(number), dict(settings)) for number, settings in entry["changes"]]
    stop = entry["stop"] and EarlyStop(
        str(entry["stop"][0]), entry["stop"][1] and float(entry["stop"][1])
    )
    return History(
        rounds_of(entry["rounds"]),
        changes,
        stop or None,
        list(notes_of(entry["skipped"], "skipped")),
    )


def space_arrays(space: Space) -> dict[str, Floats]:
    return {"space/centre": space.centre, "space/scale": space.scale}


def space_of(archive: Archive, summary: Summary) -> Space:
    centre, scale = (
        archive.floats(f"space/{name}", len(summary.features.origin))
        for name in ("centre", "scale")
    )
    if (scale <= 0).any():
        raise CorruptFile("a column has no scale")
    return replace(Space.of(summary, False), centre=centre, scale=scale)


def summary_parts(summary: Summary, at: str = "") -> tuple[Entry, dict[str, Floats]]:
    """(what goes into the manifest, arrays whose names start with `at`)."""
    cells, sample = summary.cells, summary.sample
    arrays = {
        "origin": summary.origin,
        "cells/owner": summary.owner,
        "sample/key": sample.key,
        "sample/cell": sample.cell,
        "sample/id": sample.rows.known_ids,
        "cells/row_id": np.where(cells.rows == 1, summary.row_id, -1),
    }
    arrays |= {
        f"cells/{name}": part for name, part in vars(cells).items() if isinstance(part, np.ndarray)
    }
    if cells.counts is not None:
        arrays |= {
            f"cells/counts/{name}": getattr(cells.counts, name)
            for name in ("indptr", "indices", "data")
        }
    arrays |= {
        f"sample/{name}": getattr(sample.rows, name) for name in ("values", "codes", "weight")
    }
    arrays |= {f"totals/{part.name}": getattr(summary.totals, part.name) for part in fields(Totals)}
    entry = {
        "categories": summary.vocabulary.named,
        "sample_rate": sample.rate,
        "sample_gaps": sample.rows.gaps,
        "geometry": asdict(summary.geometry),
    }
    arrays |= (
        {"nearest/id": summary.nearest.ids, "nearest/squares": summary.nearest.squares}
        if summary.nearest
        else {}
    )
    entry["captions_by_id"] = sorted(summary.captions.items())
    return entry, {at + name: array for name, array in arrays.items()}


def summary_of(
    archive: Archive, entry: Entry, schema: Schema, models: int, at: str = ""
) -> Summary:
    d, c, geometry = (
        len(schema.numeric),
        len(schema.categorical),
        Geometry.of(**entry.get("geometry", asdict(Geometry()))),
    )
    weights, d = (
        np.concatenate(geometry.weights(d + len(geometry.log_scales), c)),
        d + len(geometry.log_scales),
    )
    copies = dict(geometry.log_scales)
    if (
        len(geometry.numeric) not in (0, len(schema.numeric))
        or len(weights) != len(schema.columns)
        or not 0 <= weights.min() <= 1e6 >= weights.max() > 0
    ):
        raise CorruptFile("its columns' weights are impossible")
    if len(copies) < len(geometry.log_scales) or not all(
        0 <= j < len(schema.numeric) and 1e-150 < s < 1e150 for j, s in copies.items()
    ):
        raise CorruptFile("a column's transform is impossible")

    def ids(name: str, count: int) -> Ints:
        return (
            archive.ints(at + name, count, within=(-1, 2**63))
            if at + name in archive
            else np.full(count, -1)
        )

    vocabulary = Vocabulary(
        c, tuple((int(column), str(text)) for column, text in entry["categories"])
    )
    for column, text in vocabulary.named:
        if not 0 <= column < c:
            raise CorruptFile("a category is of no column")
        schema.categorical[column].shown(text)
    cells = _cells(archive, f"{at}cells", d, len(vocabulary))
    key = archive.floats(f"{at}sample/key", None)
    values = archive.floats(f"{at}sample/values", len(key), d, finite=False)
    codes = archive.ints(f"{at}sample/codes", len(key), c, within=(-1, len(vocabulary))).astype(
        np.int32
    )
    gaps = bool(entry["sample_gaps"] or np.isnan(values).any())
    drawn = Rows(
        values,
        codes,
        archive.floats(f"{at}sample/weight", len(key)),
        gaps,
        ids("sample/id", len(key)),
    )
    cell = archive.ints(f"{at}sample/cell", len(key), within=(0, len(cells)))
    if (
        (cells.weight <= 0).any()
        or (drawn.weight <= 0).any()
        or (cells.scatter < 0).any()
        or np.isinf(values).any()
    ):
        raise CorruptFile("a cell or a row is impossible")
    if cells.column_weight is not None and (cells.column_weight < 0).any():
        raise CorruptFile("a cell's weight is negative")
    sizes = {"infinite": d, "gaps": d, "category_gaps": c, "distinct": c, "set_aside": 2}
    sizes |= {"zero_vectors": 1} if f"{at}totals/zero_vectors" in archive else {}
    totals = Totals(
        archive.floats(f"{at}totals/low", d, finite=False),
        archive.floats(f"{at}totals/high", d, finite=False),
        **{name: archive.ints(f"{at}totals/{name}", size) for name, size in sizes.items()},
    )
    nearest, shape = None, (len(cells), NEAREST_KEPT)
    if f"{at}nearest/id" in archive:
        nearest = Nearest(
            archive.ints(f"{at}nearest/id", *shape, within=(-1, 2**63)),
            archive.floats(f"{at}nearest/squares", *shape, finite=False),
        )
    captions = {
        int(key): tuple(text and str(text) for text, _ in zip(texts, schema.captions, strict=True))
        for key, texts in entry.get("captions_by_id", ())
    }
    owner, sample = (
        archive.ints(f"{at}cells/owner", len(cells), within=(-1, models)),
        Sample(drawn, key, cell, float(entry["sample_rate"])),
    )
    return Summary(
        archive.floats(f"{at}origin", d),
        vocabulary,
        cells,
        owner,
        np.full(len(cells), -1),
        sample,
        totals,
        ids("cells/row_id", len(cells)),
        geometry,
        nearest,
        captions,
    )


def _cells(archive: Archive, at: str, d: int, levels: int) -> Cells:
    rows, counts = archive.ints(f"{at}/rows", None, within=(1, 2**62)), None
    n = len(rows)
    if levels:
        indices = archive.ints(f"{at}/counts/indices", None, within=(0, levels))
        parts = (
            archive.floats(f"{at}/counts/data", len(indices)),
            indices,
            archive.ints(f"{at}/counts/indptr", n + 1),
        )
        counts = scipy.sparse.csr_array(parts, shape=(n, levels))
        counts.check_format()
        if (counts.data < 0).any():
            raise CorruptFile("a category's count is negative")
    return Cells(
        rows,
        archive.floats(f"{at}/weight", n),
        archive.floats(f"{at}/mean", n, d),
        archive.floats(f"{at}/scatter", n, d),
        archive.floats(f"{at}/column_weight", n, d) if f"{at}/column_weight" in archive else None,
        archive.floats(f"{at}/cross", n, d, d) if f"{at}/cross" in archive else None,
        counts,
    )
