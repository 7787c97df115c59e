import numpy as np
import pytest

from dask_scalable.kernels.points import Points
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.kmeans.search import with_swaps


@pytest.mark.parametrize("seed", range(3))
def test_the_search_gives_a_centre_to_a_far_group_inside_a_small_cluster(seed):
    random = np.random.default_rng(seed)
    means = random.normal(0, 30, (30, 8))
    means[0] = 200
    small_cluster = means[0] + random.normal(size=(20, 8))
    large_clusters = np.repeat(means[1:], 200, 0) + 3 * random.normal(size=(29 * 200, 8))
    far_row = means[0] + 20
    points = Points.from_values(np.vstack([small_cluster, large_clusters, far_row]))
    # A centre in each cluster, and a spare one in the first large cluster.
    start = KMeans.at_points(points, np.array([0, *range(20, 5820, 200), 21]))
    label = with_swaps(points, fit_kmeans(points, start, 50), random).label
    assert np.bincount(label)[label[-1]] == 1
