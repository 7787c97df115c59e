"""Which columns `scale="auto"` tames as asinh(x / s), and with which scale s.

That transform is linear within s of zero, and logarithmic beyond. A column needs it if it has a
long tail: one that takes a long step outwards for every halving of the rows beyond. A far group
takes just one leap, and is set aside.
"""

import math
import statistics

import numpy as np

from dask_scalable.arrays import Floats

_MAX_ROWS = 20_000
_MIN_VALUES = 20
_MIN_SCALE = 1e-100
_MAX_HALVINGS = 8
# The typical step, in medians, is 0.4 for a half-normal tail and 1 for an exponential one.
_LONG_TAIL_STEP = 0.5
# A leap is more than this many times as long as any step after it.
_LEAP_RATIO = 4.0
# A column is two-sided if more than this share of its non-zero values is on either side of zero.
_TWO_SIDED_SHARE = 0.1
# A one-sided column is tamed above this skewness, and a two-sided one above this kurtosis.
_MAX_SKEWNESS = 1.0
_MAX_KURTOSIS = 10.0
# From this share of the rows on, the zeros could pass for a group.
_MANY_ZEROS = 0.05


def log_scales_for(values: Floats) -> list[tuple[int, float]]:
    """Return (column, s) for each column of a sample (n_rows, n_columns) that is to be tamed."""
    stride = len(values) // _MAX_ROWS + 1
    log_scales = []
    for column, column_values in enumerate(values[::stride].T):
        scale = asinh_scale(column_values)
        if scale is not None and scale > _MIN_SCALE:
            log_scales.append((column, scale))
    return log_scales


def asinh_scale(values: Floats) -> float | None:
    """Return s, a power of ten, from a sample of one column; None if it is best left as it is."""
    values = values[np.isfinite(values)]
    magnitudes = np.abs(values[values != 0])
    if len(magnitudes) < _MIN_VALUES:
        return None

    halving_points = _halving_points(magnitudes)
    near_limit = _limit_before_far_group(magnitudes, halving_points)
    if near_limit is not None:
        return asinh_scale(values[np.abs(values) <= near_limit])

    median = halving_points[0]
    typical_step = statistics.median(np.diff(halving_points).tolist())
    if typical_step <= _LONG_TAIL_STEP * median:
        return None
    return _scale_for_long_tail(values, magnitudes)


def _halving_points(magnitudes: Floats) -> Floats:
    """Return the median, then the points beyond which a quarter of the rows lie, an eighth, ..."""
    n_halvings = min(int(math.log2(len(magnitudes) / 4)), _MAX_HALVINGS)
    shares_beyond = 0.5 ** np.arange(1, n_halvings + 2)
    # The same as `np.quantile`, whose overhead would tell on thousands of columns.
    last = len(magnitudes) - 1
    return np.interp((1 - shares_beyond) * last, np.arange(last + 1), np.sort(magnitudes))


def _limit_before_far_group(magnitudes: Floats, halving_points: Floats) -> float | None:
    """Return the last magnitude before the gap to a far group, or None without such a group."""
    steps = np.diff(halving_points)
    longest = int(steps.argmax())
    later_steps = steps[longest + 1 :]
    is_leap = len(later_steps) > 0 and steps[longest] > _LEAP_RATIO * later_steps.max()
    if not is_leap:
        return None

    # The gap may start just below the leap's first point, if that is the near edge of a far group.
    share_beyond = 0.5 ** (longest + 1)
    low = np.quantile(magnitudes, 1 - 1.1 * share_beyond)
    high = halving_points[longest + 1]
    in_leap = np.sort(magnitudes[(magnitudes >= low) & (magnitudes <= high)])
    gaps = np.diff(in_leap, append=high)
    return float(in_leap[gaps.argmax()])


def _scale_for_long_tail(values: Floats, magnitudes: Floats) -> float | None:
    """Return s for a column with a long tail, or None if its moments show no need for it."""
    offsets = values / magnitudes.max()
    offsets -= offsets.mean()
    scores = offsets / offsets.std()

    n_on_rarer_side = min((values < 0).sum(), (values > 0).sum())
    if n_on_rarer_side > _TWO_SIDED_SHARE * len(magnitudes):
        kurtosis = ((scores * scores) ** 2).mean()
        if kurtosis > _MAX_KURTOSIS:
            # The bulk stays linear: stretching the values around zero would open a false valley.
            return _power_of_ten_near(float(np.median(magnitudes)))
        return None

    skewness = (scores * scores * scores).mean()
    if abs(skewness) <= _MAX_SKEWNESS:
        return None
    if len(magnitudes) < (1 - _MANY_ZEROS) * len(values):
        # Small amounts stay next to zero: on a logarithmic scale, a gulf would open between them.
        return _power_of_ten_near(float(np.median(magnitudes)))
    first_decile = np.quantile(magnitudes, 0.1)
    return 10.0 ** math.floor(math.log10(first_decile))


def _power_of_ten_near(value: float) -> float:
    """Round a scale so coarsely that different samples of a column mostly agree on it."""
    return 10.0 ** round(math.log10(value))
