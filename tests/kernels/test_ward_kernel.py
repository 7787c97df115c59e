import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from kernel_inputs import column_counts, random_values, seeds
from scipy.cluster.hierarchy import linkage

from dask_scalable.kernels.ward import agglomerate


@given(seeds, st.integers(2, 120), column_counts)
def test_agglomerate_has_scipys_ward_costs(seed, n_rows, n_columns):
    values = random_values(np.random.default_rng(seed), n_rows, n_columns).astype(np.float32)

    merges = agglomerate(values, np.ones(n_rows), np.arange(n_rows), bounds=np.array([0, n_rows]))

    heights = linkage(values, "ward")[:, 2]
    np.testing.assert_allclose(np.sort(merges.cost)[:-1], heights**2 / 2, rtol=1e-3, atol=1e-6)
