"""Numbers as they go into a page's data, with few digits so that the page stays small."""

import numpy as np

from dask_scalable.arrays import Floats, weighted_quantiles


def shortened(values: Floats) -> list[float]:
    """Return the values, (n,), with four significant digits."""
    return [float(f"{value:.4g}") for value in values.tolist()]


def chart_quantiles(values: Floats, weight: Floats, shares: Floats) -> list[float] | None:
    """Return weighted quantiles with twelve significant digits, or None if no value is known.

    values, weight: (n_rows,)
    shares: (n_quantiles,), from 0 to 1
    """
    quantiles = weighted_quantiles(values, weight, shares)
    if np.isnan(quantiles).any():
        return None
    return [float(f"{value:.12g}") for value in quantiles]
