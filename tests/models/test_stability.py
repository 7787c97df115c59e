"""How well clusters survive resampling."""

import numpy as np
from helpers import blobs

from dask_scalable import fit, load


def test_stability_tells_real_groups_from_arbitrary_slices(run, tmp_path):
    assert min(fit(blobs(4000, 5, 4)[0], k=5).describe()["stability"]) > 0.99
    fit(np.random.default_rng(0).normal(size=(4000, 4)), k=5).save(tmp_path / "m")
    assert max(load(tmp_path / "m").describe()["stability"]) < 0.6
    _, shown, told = run("show", tmp_path / "m")
    assert "stability 0." in shown
    assert "Unstable under resampling: clusters 0, 1, 2, 3, 4" in told
