"""The rules by which a row is taken to belong plainly to a cluster."""

import numpy as np

from dask_scalable.settings import Settings
from dask_scalable.summary.original_rules import discard_rule_for
from dask_scalable.summary.primary import ProjectedClusters, SlotFinder


def slots(points, *models, **options):
    """Each point's cluster, or -1. A model is (centres, variance, rows), in one column."""
    clusters = [
        ProjectedClusters(
            np.array(centres, float)[:, None],
            np.full((len(centres), 1), variance),
            np.full(len(centres), n_rows),
        )
        for centres, variance, n_rows in models
    ]
    finder = SlotFinder(clusters, discard_rule_for(Settings.of(options).scan))
    return finder.slots(np.array(points, float)[:, None]).tolist()


def test_the_mahalanobis_rule_takes_the_nearest_share():
    chosen = slots([0.1, 3, 10.2, 6], ([0, 10], 1.0, 100), primary="mahalanobis", primary_share=0.5)
    assert chosen == [0, -1, 1, -1]


def test_the_radius_rule():
    assert slots([1.9, 2.1, 8.5], ([0, 10], 1.0, 100), primary="radius", radius=2) == [0, -1, 1]


def test_the_confidence_rule_keeps_back_rows_that_a_shift_of_centres_would_move():
    # The boundary at 5 may lie t(0.975, 99) / 10 = 0.198 to either side.
    chosen = slots([4.79, 4.81, 5.19, 5.21, -40], ([0, 10], 1.0, 100), primary="confidence")
    assert chosen == [0, -1, -1, 1, 0]


def test_a_row_goes_to_the_one_model_that_it_fits_best():
    assert slots([0, 4], ([0, 10], 4.0, 100), ([4], 4.0, 100), primary="radius", radius=9) == [0, 2]
