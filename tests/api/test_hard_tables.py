"""Tables with duplicates, extreme scales or extreme weights."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import as_table, blobs, centres, same_partition
from sklearn.exceptions import ConvergenceWarning

from dask_scalable import InputError, ScalableGaussianMixture, ScalableKMeans, fit

VALUES, LABELS, _ = blobs(6000, 3, 3)


class TestHardCases:
    def test_fewer_distinct_rows_than_k(self):
        with pytest.warns(ConvergenceWarning, match="Found 3 clusters, not 5"):
            estimator = ScalableKMeans(5).fit(np.repeat(np.eye(3), 40, axis=0))
        assert estimator.inertia_ == 0

    @pytest.mark.parametrize("algorithm", ["kmeans", "em"])
    @pytest.mark.parametrize("k", [3, "auto"])
    @pytest.mark.parametrize("rows", [1, 50_000])
    def test_one_row_and_all_rows_equal(self, rows, k, algorithm):
        model = fit(np.full((rows, 2), 7.25), k=k, algorithm=algorithm)
        assert (centres(model).tolist(), model.describe()["counts"]) == ([[7.25, 7.25]], [rows])

    def test_more_duplicates_than_the_budget_holds(self, small_partitions):
        values = np.vstack([np.zeros((60_000, 2)), [[5, 5], [9, 0]]])
        shuffled = np.random.default_rng(0).permutation(values)
        model = fit(shuffled, k=3, cells=16)
        assert model.describe()["counts"] == [60_000, 1, 1]

    def test_float32_values_9999_and_0(self):
        values = np.resize(np.float32([9999, 0]), (100_000, 1))
        for estimator in (ScalableKMeans(2), ScalableGaussianMixture(2, covariance_type="diag")):
            assert sorted(centres(estimator.fit(values).model_)[:, 0]) == [0, 9999]

    @pytest.mark.parametrize("algorithm", ["kmeans", "em"])
    def test_columns_scaled_a_ten_thousandth_and_a_million(self, algorithm):
        means = 12 * np.resize([[0, 0], [0, 1], [1, 0]], (40_000, 2))
        values = np.random.default_rng(0).normal(size=(40_000, 2)) + means
        model = fit(values * [1e-4, 1e6], k=3, algorithm=algorithm, cells=256)
        assert same_partition(model.predict(values * [1e-4, 1e6])["cluster"], np.arange(40_000) % 3)

    @pytest.mark.parametrize("cells", [64, None])
    def test_weights_1e8_beside_1e_minus_8(self, cells):
        weight = np.where(LABELS == 0, 1e-8, 1e8)
        model = fit(
            as_table(VALUES).append_column("w", pa.array(weight)), k=2, weight="w", cells=cells
        )
        expected = sorted(VALUES[c == LABELS].mean(axis=0).tolist() for c in (1, 2))
        assert np.array(sorted(centres(model).tolist())) == pytest.approx(
            np.array(expected), abs=1e-6
        )
        assert model.describe()["rows"] == 6000

    def test_too_many_columns_are_refused_at_once(self):
        with pytest.raises(InputError, match="the limit is 20,000"):
            fit({"v": [[0.0] * 20_001]}, columns="v")
