import numpy as np
import pytest
from helpers import blobs, squared_distances

from dask_scalable.kernels.points import Points
from dask_scalable.models.kmeans.exact import BoundedAssigner
from dask_scalable.models.kmeans.loop import CentreMove, run_lloyd
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.kmeans.variants import NeighbourAssigner
from dask_scalable.models.vectors.steps import ProductAssigner
from dask_scalable.models.vectors.two_level import TwoLevelKMeans


class ScriptedAssigner:
    """Makes the given moves, and then finds its rows settled."""

    def __init__(self, moves):
        self.moves = list(moves)

    def assign_rows(self):
        return bool(self.moves)

    def move_centres(self):
        return self.moves.pop(0)


@pytest.mark.parametrize(
    ("moves", "n_steps"),
    [
        pytest.param([CentreMove()] * 9, 5, id="step limit"),
        pytest.param([CentreMove()] * 3, 3, id="settled rows"),
        pytest.param([CentreMove(2.0), CentreMove(1.0), CentreMove(2.0)], 2, id="small saving"),
        pytest.param([CentreMove(needs_reseeding=True), CentreMove()], 1, id="empty cluster"),
    ],
)
def test_the_loop_stops_for_each_reason(moves, n_steps):
    assert run_lloyd(ScriptedAssigner(moves), max_steps=5, min_saving=1.0) == n_steps


def test_the_euclidean_assigners_all_take_plain_lloyd_steps():
    values, _, _ = blobs(500, 4, 3, spread=2)
    expected = values[:4]
    for _ in range(3):
        label = squared_distances(values, expected).argmin(axis=1)
        expected = np.array([values[label == cluster].mean(axis=0) for cluster in range(4)])

    points = Points.from_values(values)
    start = KMeans.at_points(points, np.arange(4))
    vectors = values.astype(np.float32)
    bounded = BoundedAssigner(points, start, checks_labels=True)
    among_neighbours = NeighbourAssigner(points, start, start.label(points))
    by_products = ProductAssigner(vectors, points.weight, vectors[:4])
    two_level = TwoLevelKMeans(vectors, points.weight, 0, map)
    two_level.centres = vectors[:4]
    for assigner in (bounded, among_neighbours, by_products, two_level):
        assert run_lloyd(assigner, max_steps=3) == 3

    np.testing.assert_allclose(bounded.model().means, expected, atol=1e-12)
    np.testing.assert_allclose(among_neighbours.model.means, expected, atol=1e-12)
    np.testing.assert_allclose(by_products.centres, expected, atol=1e-5)
    np.testing.assert_allclose(two_level.centres, expected, atol=1e-5)
