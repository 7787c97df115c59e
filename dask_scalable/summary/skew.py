"""Which columns `scale="auto"` tames, as asinh(x / s): linear within s of zero, and logarithmic beyond."""

import math

import numpy as np

from dask_scalable.arrays import Floats

_FEWEST_VALUES, _MOST_HALVINGS = 20, 8
# The typical step, in medians, is 0.4 for a half-normal tail and 1 for an exponential one.
_LONG_TAIL, _LEAP = 0.5, 4.0
_SKEWED, _HEAVY_TAILED = 1.0, 10.0
_TWO_SIDED, _ROWS = 0.1, 20_000


def log_scales_for(values: Floats) -> list[tuple[int, float]]:
    """(column, s) for those of a sample's columns that are to be tamed."""
    found = enumerate(map(asinh_scale, values[:: len(values) // _ROWS + 1].T))
    return [(j, s) for j, s in found if s and s > 1e-100]


def asinh_scale(values: Floats) -> float | None:
    """s, a power of ten, from a sample of one column; None if the column is best left as it is."""
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    if len(sizes) < _FEWEST_VALUES:
        return None
    # A long tail takes a long step for every halving of the rows beyond. A far group takes one leap, and is set aside.
    points = _halving_points(sizes)
    steps = np.diff(points)
    leap = int(steps.argmax())
    if leap < len(steps) - 1 and steps[leap] > _LEAP * steps[leap + 1 :].max():
        # The gap may start just below the leap's first point, if that is the near edge of a far group.
        near = np.sort(
            sizes[
                (sizes >= np.quantile(sizes, 1 - 1.1 * 0.5 ** (leap + 1)))
                & (sizes <= points[leap + 1])
            ]
        )
        gaps = np.diff(near, append=points[leap + 1])
        return asinh_scale(values[np.abs(values) <= near[gaps.argmax()]])
    if np.median(steps) <= _LONG_TAIL * points[0]:
        return None
    offsets = values / sizes.max()
    offsets -= offsets.mean()
    standard = offsets / offsets.std()
    if min((values < 0).sum(), (values > 0).sum()) > _TWO_SIDED * len(sizes):
        # The bulk stays linear: stretching the values around zero would open a false valley there.
        return (
            10.0 ** round(math.log10(np.median(sizes)))
            if (standard**4).mean() > _HEAVY_TAILED
            else None
        )
    if abs((standard**3).mean()) <= _SKEWED:
        return None
    return 10.0 ** math.floor(math.log10(np.quantile(sizes, 0.1)))


def _halving_points(sizes: Floats) -> Floats:
    """The median, then the sizes beyond which a quarter of the rows lie, an eighth, and so on."""
    halvings = min(int(math.log2(len(sizes) / 4)), _MOST_HALVINGS)
    return np.quantile(sizes, 1 - 0.5 ** np.arange(1, halvings + 2))
