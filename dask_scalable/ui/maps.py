"""The numbers behind a report's map: the table from the side on which its clusters lie apart."""

from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.describe.contrasts import Contrasts
from dask_scalable.describe.tables import Document
from dask_scalable.features.rulers import AXIS_FACTORS
from dask_scalable.formatting import clock_time
from dask_scalable.models.family import Fit
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.results.membership import Membership
from dask_scalable.schema import Column
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.shrink import shrink
from dask_scalable.ui.chart_numbers import chart_quantiles, shortened
from dask_scalable.ui.column_charts import level_variance_between

_MAX_CELLS = 3000
_MAX_CENTRES = 2000
_MAX_LEVELS = 40
_MAX_AXES = 3
# A little of the cells' own spread settles the directions that few centres leave open.
_WEIGHT_OF_CELLS = 0.2
_MAX_VALUES_DECOMPOSED = 2_000_000
# An axis spans the cells between these quantiles.
_REACH_QUANTILES = np.array([0.002, 0.998])

# An axis is labelled by a few columns, each of which weighs at least this share of the heaviest.
_MAX_COLUMNS_OF_A_LABEL = 3
_MIN_SHARE_OF_HEAVIEST = 0.4


def cell_map(
    clustering: Clustering, membership: Membership, contrasts: Contrasts, clusters: Ints
) -> Document:
    """Place the cells, and the centres of `clusters`, on the axes that part the clusters best.

    The axes combine the model's numeric features and the shares of its most telling levels.
    """
    model = clustering.fit.model
    cluster_shares = clustering.fit.weight / clustering.fit.weight.sum()
    is_standardised = clustering.settings.model.scale != "none"
    summary = shrink(clustering.scan.summary, _MAX_CELLS, is_standardised=is_standardised).summary
    cells = summary.cells

    # These number the model's own levels. `membership.levels` has their numbers in the table.
    level_variance = level_variance_between(contrasts, cluster_shares)[membership.levels]
    levels = np.argsort(-level_variance, kind="stable")[:_MAX_LEVELS]
    names = [_feature_name(column) for column in clustering.scan.schema.numeric]
    names += [_level_name(contrasts, level) for level in membership.levels[levels]]

    points = clustering.space.points_of_cells(cells)
    labels = model.label(points)
    values = points.values
    if len(points.presence):
        # A cell that lacks a column is placed as its centre is.
        values = np.where(points.presence > 0, values, model.means[labels])
    if cells.counts is not None:
        values = np.hstack([values, cells.shares[:, levels].toarray()])

    centres = np.hstack([model.means, model.shares[:, levels]])
    middle = cluster_shares @ centres
    centre_offsets = centres - middle
    cell_offsets = values - middle
    axes = _principal_axes(centre_offsets, cluster_shares, cell_offsets, cells)
    cell_places = (cell_offsets @ axes.T).T
    centre_places = axes @ centre_offsets[clusters].T
    return {
        "places": [shortened(along_axis) for along_axis in cell_places],
        "rows": cells.rows.tolist(),
        "label": labels.tolist(),
        "centres": [shortened(along_axis) for along_axis in centre_places],
        "reach": [
            chart_quantiles(places, cells.weight, _REACH_QUANTILES) for places in cell_places
        ],
        "axes": [_axis_label(axis, names) for axis in axes],
    }


def _feature_name(column: Column) -> str:
    """Return what a numeric feature measures. A circle's axis is the nearness to one value."""
    own = column.in_table
    ruler = column.ruler
    if ruler is None or ruler.kind == "order" or own != ruler.columns[-1]:
        return own.name
    function, _ = AXIS_FACTORS[ruler.kind][column.axis][-1]
    peak = 0.0 if function == "cos" else ruler.period / 4
    shown = clock_time(peak) if own.is_time_of_day else f"{peak:g}"
    return f"{own.name} near {shown}"


def _level_name(contrasts: Contrasts, level: int) -> str:
    column = contrasts.categorical_columns[contrasts.vocabulary.column_of[level]]
    return f"{column.name}: {contrasts.category(level)}"


def _principal_axes(
    centre_offsets: Floats, cluster_shares: Floats, cell_offsets: Floats, cells: Cells
) -> Floats:
    """Return the two or three directions in which the centres vary most, as (n_axes, n_columns).

    centre_offsets: (k, n_columns), from the middle of the table
    cluster_shares: (k,)
    cell_offsets: (n_cells, n_columns)
    """
    cell_shares = cells.weight / cells.weight.sum()
    weighted_centres = centre_offsets * np.sqrt(cluster_shares)[:, None]
    weighted_cells = _WEIGHT_OF_CELLS * cell_offsets * np.sqrt(cell_shares)[:, None]
    offsets = np.vstack([weighted_centres, weighted_cells])
    step = offsets.size // _MAX_VALUES_DECOMPOSED + 1
    axes = np.linalg.svd(offsets[::step], full_matrices=False).Vh[:_MAX_AXES]

    # A map needs two axes, even of a single column.
    n_missing = max(2 - len(axes), 0)
    axes = np.vstack([axes, np.zeros((n_missing, offsets.shape[1]))])
    # Each axis points the way in which its heaviest column grows.
    heaviest = axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)]
    return axes * np.sign(heaviest)[:, None]


def _axis_label(axis: Floats, names: list[str]) -> list[tuple[str, bool]]:
    """Return the columns that weigh most in an axis, each with whether it grows along it."""
    weights = np.abs(axis)
    heaviest_first = np.argsort(-weights)[:_MAX_COLUMNS_OF_A_LABEL]
    return [
        (names[column], bool(axis[column] > 0))
        for column in heaviest_first
        if weights[column] > _MIN_SHARE_OF_HEAVIEST * weights.max()
    ]


def centre_map(fit: Fit[Any]) -> Document:
    """Place the centres of the largest clusters on their first two principal components."""
    largest = np.argsort(-fit.weight, kind="stable")[:_MAX_CENTRES]
    centres = fit.model.means[largest]
    decomposition = np.linalg.svd(centres - centres.mean(axis=0), full_matrices=False)
    largest_spread = decomposition.S[0] or 1.0
    places = decomposition.U * decomposition.S / largest_spread
    # A column of zeros is the second axis where there is only one component.
    places = np.pad(places, [(0, 0), (0, 1)])[:, :2]
    return {"cluster": largest.tolist(), "places": places.T.round(5).tolist()}
