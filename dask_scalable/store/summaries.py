"""A summary and its scaled space, as model files and checkpoints both hold them.

docs/formats.md lists the arrays. A checkpoint can hold two summaries, so their names take a prefix.
"""

from dataclasses import asdict, fields, replace

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.schema import Schema
from dask_scalable.store.archive import Archive, ArchiveParts, CorruptFile, Entry
from dask_scalable.store.manifest import read_optional
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.examples import NEAREST_KEPT, NearestRows
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.sample import Sample
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary

_ROW_ID_RANGE = (-1, 2**63)  # -1 is a row without an id
_MAX_COLUMN_WEIGHT = 1e6
_MIN_LOG_SCALE = 1e-150
_MAX_LOG_SCALE = 1e150


def space_arrays(space: Space) -> dict[str, Floats]:
    """Return the arrays of a space that do not follow from its summary."""
    return {"space/centre": space.centre, "space/scale": space.scale}


def read_space(archive: Archive, summary: Summary) -> Space:
    """Read the centre and the scale, and take the rest of the space from `summary`."""
    n_features = len(summary.features.origin)
    centre = archive.floats("space/centre", n_features)
    scale = archive.floats("space/scale", n_features)
    if (scale <= 0).any():
        raise CorruptFile("a column has no scale")
    unscaled = Space.of_summary(summary, is_standardised=False)
    return replace(unscaled, centre=centre, scale=scale)


def summary_parts(summary: Summary, prefix: str = "") -> ArchiveParts:
    """Return a summary's keys for the manifest, and its arrays, whose names start with `prefix`."""
    entry = {
        "categories": summary.vocabulary.named,
        "sample_rate": summary.sample.rate,
        "sample_gaps": summary.sample.rows.gaps,
        "geometry": asdict(summary.geometry),
        "captions_by_id": sorted(summary.captions.items()),
    }
    arrays = {prefix + name: array for name, array in _summary_arrays(summary).items()}
    return ArchiveParts(entry, arrays)


def _summary_arrays(summary: Summary) -> dict[str, Floats]:
    """Return a summary's arrays by name, in the order in which files have them."""
    cells = summary.cells
    sample = summary.sample
    arrays = {
        "origin": summary.origin,
        "cells/owner": summary.owner,
        "sample/key": sample.key,
        "sample/cell": sample.cell,
        "sample/id": sample.rows.known_ids,
        "cells/row_id": np.where(cells.rows == 1, summary.row_id, -1),
        "cells/rows": cells.rows,
        "cells/weight": cells.weight,
        "cells/mean": cells.mean,
        "cells/scatter": cells.scatter,
    }
    if cells.column_weight is not None:
        arrays["cells/column_weight"] = cells.column_weight
    if cells.cross is not None:
        arrays["cells/cross"] = cells.cross
    if cells.counts is not None:
        arrays["cells/counts/indptr"] = cells.counts.indptr
        arrays["cells/counts/indices"] = cells.counts.indices
        arrays["cells/counts/data"] = cells.counts.data
    arrays["sample/values"] = sample.rows.values
    arrays["sample/codes"] = sample.rows.codes
    arrays["sample/weight"] = sample.rows.weight
    for total in fields(Totals):
        arrays[f"totals/{total.name}"] = getattr(summary.totals, total.name)
    if summary.nearest is not None:
        arrays["nearest/id"] = summary.nearest.ids
        arrays["nearest/squares"] = summary.nearest.squares
    return arrays


def read_summary(
    archive: Archive, entry: Entry, schema: Schema, *, n_models: int, prefix: str = ""
) -> Summary:
    """Read and check what `summary_parts` wrote. A cell's owner must be below `n_models`."""
    geometry = _read_geometry(entry, schema)
    vocabulary = _read_vocabulary(entry, schema)
    # Transformed copies follow the table's own numeric columns.
    n_numeric = len(schema.numeric) + len(geometry.log_scales)
    cells = _read_cells(archive, prefix, n_numeric=n_numeric, n_levels=len(vocabulary))
    n_cells = len(cells)
    sample = _read_sample(archive, prefix, entry, vocabulary, n_numeric=n_numeric, n_cells=n_cells)
    _check_values(cells, sample.rows)
    return Summary(
        origin=archive.floats(f"{prefix}origin", n_numeric),
        vocabulary=vocabulary,
        cells=cells,
        owner=archive.ints(f"{prefix}cells/owner", n_cells, within=(-1, n_models)),
        word=np.full(n_cells, -1),
        sample=sample,
        totals=_read_totals(
            archive, prefix, n_numeric=n_numeric, n_categorical=vocabulary.n_columns
        ),
        row_id=_read_row_ids(archive, f"{prefix}cells/row_id", n_cells),
        geometry=geometry,
        nearest=_read_nearest(archive, prefix, n_cells),
        captions=_read_captions(entry, schema),
    )


def _read_geometry(entry: Entry, schema: Schema) -> Geometry:
    """Read the columns' weights and transforms. Version 1 has neither."""
    geometry = Geometry.from_weights(**entry["geometry"]) if "geometry" in entry else Geometry()
    n_numeric = len(schema.numeric)
    n_copies = len(geometry.log_scales)

    weights = np.concatenate(geometry.weights(n_numeric + n_copies, len(schema.categorical)))
    has_weight_for_each = len(geometry.numeric) in (0, n_numeric)
    has_weight_for_each &= len(weights) == len(schema.columns)
    if not (has_weight_for_each and weights.min() >= 0 and 0 < weights.max() <= _MAX_COLUMN_WEIGHT):
        raise CorruptFile("its columns' weights are impossible")

    scale_of_column = dict(geometry.log_scales)
    are_in_range = all(
        0 <= column < n_numeric and _MIN_LOG_SCALE < scale < _MAX_LOG_SCALE
        for column, scale in scale_of_column.items()
    )
    if len(scale_of_column) < n_copies or not are_in_range:
        raise CorruptFile("a column's transform is impossible")

    if geometry.axes and sorted(map(list, geometry.axes)) != sorted(schema.rulers.values()):
        raise CorruptFile("its axes are not those of its rulers")
    for axes in schema.rulers.values():
        if weights[axes].any() and not weights[axes].all():
            raise CorruptFile("a ruler lacks an axis")
    return geometry


def _read_vocabulary(entry: Entry, schema: Schema) -> Vocabulary:
    """Read the named categories, and check that each suits its column."""
    columns = schema.categorical
    named = tuple((int(column), str(text)) for column, text in entry["categories"])
    vocabulary = Vocabulary(len(columns), named)
    for column, text in named:
        if not 0 <= column < len(columns):
            raise CorruptFile("a category is of no column")
        # This raises for a code that is no number.
        columns[column].to_json_value(text)
    return vocabulary


def _read_cells(archive: Archive, prefix: str, *, n_numeric: int, n_levels: int) -> Cells:
    """Read the cells, with those of their optional arrays that the archive has."""
    folder = f"{prefix}cells"
    rows = archive.ints(f"{folder}/rows", None, within=(1, 2**62))
    n_cells = len(rows)
    counts = None
    if n_levels:
        counts = _read_level_counts(archive, f"{folder}/counts", n_cells=n_cells, n_levels=n_levels)
    weight = archive.floats(f"{folder}/weight", n_cells)
    mean = archive.floats(f"{folder}/mean", n_cells, n_numeric)
    scatter = archive.floats(f"{folder}/scatter", n_cells, n_numeric)
    column_weight = None
    if f"{folder}/column_weight" in archive:
        column_weight = archive.floats(f"{folder}/column_weight", n_cells, n_numeric)
    cross = None
    if f"{folder}/cross" in archive:
        cross = archive.floats(f"{folder}/cross", n_cells, n_numeric, n_numeric)
    return Cells(rows, weight, mean, scatter, column_weight, cross, counts)


def _read_level_counts(
    archive: Archive, folder: str, *, n_cells: int, n_levels: int
) -> "scipy.sparse.csr_array":
    """Read the weight of each category in each cell, as a sparse (n_cells, n_levels) array."""
    indices = archive.ints(f"{folder}/indices", None, within=(0, n_levels))
    data = archive.floats(f"{folder}/data", len(indices))
    indptr = archive.ints(f"{folder}/indptr", n_cells + 1)
    counts = scipy.sparse.csr_array((data, indices, indptr), shape=(n_cells, n_levels))
    counts.check_format()
    if (counts.data < 0).any():
        raise CorruptFile("a category's count is negative")
    return counts


def _read_sample(
    archive: Archive,
    prefix: str,
    entry: Entry,
    vocabulary: Vocabulary,
    *,
    n_numeric: int,
    n_cells: int,
) -> Sample:
    """Read the sampled rows, their random keys, and the cell that holds each."""
    folder = f"{prefix}sample"
    keys = archive.floats(f"{folder}/key", None)
    n_rows = len(keys)
    values = archive.floats(f"{folder}/values", n_rows, n_numeric, finite=False)
    codes = archive.ints(
        f"{folder}/codes", n_rows, vocabulary.n_columns, within=(-1, len(vocabulary))
    )
    has_gaps = bool(entry["sample_gaps"] or np.isnan(values).any())
    weight = archive.floats(f"{folder}/weight", n_rows)
    row_ids = _read_row_ids(archive, f"{folder}/id", n_rows)
    cell_of_row = archive.ints(f"{folder}/cell", n_rows, within=(0, n_cells))
    rows = Rows(values, codes.astype(np.int32), weight, has_gaps, row_ids)
    return Sample(rows, keys, cell_of_row, float(entry["sample_rate"]))


def _check_values(cells: Cells, sampled_rows: Rows) -> None:
    """Refuse weights, scatters and values that no scan can give."""
    if (
        (cells.weight <= 0).any()
        or (cells.scatter < 0).any()
        or (sampled_rows.weight <= 0).any()
        or np.isinf(sampled_rows.values).any()
    ):
        raise CorruptFile("a cell or a row is impossible")
    if cells.column_weight is not None and (cells.column_weight < 0).any():
        raise CorruptFile("a cell's weight is negative")


def _read_row_ids(archive: Archive, name: str, n_rows: int) -> Ints:
    """Read the ids of rows. Version 1 has none, so there all are -1."""
    if name not in archive:
        return np.full(n_rows, -1)
    return archive.ints(name, n_rows, within=_ROW_ID_RANGE)


def _read_totals(archive: Archive, prefix: str, *, n_numeric: int, n_categorical: int) -> Totals:
    """Read each column's range and counts. Version 1 has no count of zero vectors."""
    folder = f"{prefix}totals"
    totals = Totals(
        low=archive.floats(f"{folder}/low", n_numeric, finite=False),
        high=archive.floats(f"{folder}/high", n_numeric, finite=False),
        infinite=archive.ints(f"{folder}/infinite", n_numeric),
        gaps=archive.ints(f"{folder}/gaps", n_numeric),
        category_gaps=archive.ints(f"{folder}/category_gaps", n_categorical),
        distinct=archive.ints(f"{folder}/distinct", n_categorical),
        set_aside=archive.ints(f"{folder}/set_aside", 2),
    )
    if f"{folder}/zero_vectors" not in archive:
        return totals
    return replace(totals, zero_vectors=archive.ints(f"{folder}/zero_vectors", 1))


def _read_nearest(archive: Archive, prefix: str, n_cells: int) -> NearestRows | None:
    """Read the rows nearest to each cell's centre, if the summary kept them."""
    if f"{prefix}nearest/id" not in archive:
        return None
    return NearestRows(
        ids=archive.ints(f"{prefix}nearest/id", n_cells, NEAREST_KEPT, within=_ROW_ID_RANGE),
        squares=archive.floats(f"{prefix}nearest/squares", n_cells, NEAREST_KEPT, finite=False),
    )


def _read_captions(entry: Entry, schema: Schema) -> dict[int, tuple[str | None, ...]]:
    """Read the texts that are shown for rows, by the row's id."""
    captions = {}
    for row_id, texts in entry.get("captions_by_id", ()):
        # This raises unless there is a text for each caption column.
        by_column = zip(texts, schema.captions, strict=True)
        captions[int(row_id)] = tuple(read_optional(text, str) for text, _ in by_column)
    return captions
