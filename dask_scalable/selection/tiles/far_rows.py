"""The rows furthest from their clusters, which are too few to move any tile's count."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.groups import mean_squared_offsets
from dask_scalable.selection import tuning
from dask_scalable.summary.rows import Rows


class FarRows(NamedTuple):
    """The scaled rows furthest from their clusters, furthest first."""

    rows: Rows
    distance: Floats  # (n_rows,) as `outlier_distances` gives it

    @staticmethod
    def among(rows: Rows, distance: Floats) -> "FarRows":
        """Keep the furthest of these rows."""
        picks = np.arange(len(rows))
        if len(rows) > tuning.N_FAR_ROWS_KEPT:
            picks = np.argpartition(-distance, tuning.N_FAR_ROWS_KEPT)[: tuning.N_FAR_ROWS_KEPT]
        furthest_first = picks[np.lexsort((picks, -distance[picks]))]
        return FarRows(rows.take(furthest_first), distance[furthest_first])

    @staticmethod
    def merged(parts: Sequence["FarRows"]) -> "FarRows":
        """Keep the furthest rows of all parts."""
        rows = Rows.concat([part.rows for part in parts])
        distance = np.concatenate([part.distance for part in parts])
        return FarRows.among(rows, distance)


def outlier_distances(rows: Rows, label: Ints, means: Floats, variances: Floats) -> Floats:
    """Return each row's mean squared offset from its cluster, in the cluster's deviations.

    label: (n_rows,); means, variances: (k, d)
    """
    distances = np.empty(len(rows))
    mean_squared_offsets(rows.values, label, means, 1 / variances, distances)
    return distances
