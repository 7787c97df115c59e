import numpy as np

from dask_scalable.kernels.asinh import put_asinh


def test_asinh_is_numpys():
    odd_values = [0, 1e-9, -0.3, 7, -1e5, 1e99, 1e200, np.inf, -np.inf, np.nan]
    values = np.array([*odd_values, *np.logspace(-9, 9, 999)])[:, None]
    out = np.empty_like(values)

    put_asinh(values, columns=np.array([0]), scales=np.array([0.1]), out=out, places=np.array([0]))

    np.testing.assert_allclose(out, np.arcsinh(values / 0.1), rtol=1e-15, atol=3e-16)
