"""What the neighbour graph says of a candidate's borders."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.selection.graph import NeighbourGraph


class Borders(NamedTuple):
    """How well each cluster is set off from the rest. All but the last are (k,)."""

    share: Floats  # of the rows
    conductance: Floats  # the share of its links that leave it
    prominence: Floats  # the share of its rows that are denser than any way out of it
    cut_share: float  # of all links

    @staticmethod
    def of(graph: NeighbourGraph, label: Ints) -> "Borders":
        """Measure the clusters of `label` (n_rows,), none of which may be empty."""
        k = int(label.max()) + 1
        row, link = np.nonzero(label[graph.neighbour] != label[:, None])
        far_row = graph.neighbour[row, link]
        # A link that crosses a border counts for the clusters on both sides.
        side = label[np.concatenate([row, far_row])]

        cut = np.bincount(side, np.tile(graph.strength[row, link], 2), k)
        volume = np.bincount(label, graph.volume)
        smaller_side = np.maximum(np.minimum(volume, volume.sum() - volume), 1e-300)

        link_height = np.minimum(graph.height[row], graph.height[far_row])
        saddle = np.full(k, -np.inf)
        np.maximum.at(saddle, side, np.tile(link_height, 2))
        weight = np.bincount(label, graph.weight)
        weight_above = np.bincount(label, graph.weight * (graph.height > saddle[label]))
        return Borders(
            share=weight / weight.sum(),
            conductance=np.minimum(cut / smaller_side, 1.0),
            prominence=weight_above / weight,
            cut_share=float(cut.sum() / volume.sum()),
        )
