"""The mathematics of rulers: from a column's values to the axes that stand in for it, and back.

An order has one axis, the rank. A circle lies in a plane and the globe in space, so that a straight
line between two points is short just where the way round is. The radius is such that near points
keep their distance, in the column's own unit.
"""

import math
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.schema import Ruler

# Each axis is the radius times these functions of the ruler's columns, taken as angles.
# A factor is (function, the column's position in the ruler).
AXIS_FACTORS = {
    "circle": ((("cos", 0),), (("sin", 0),)),
    "globe": ((("sin", 0),), (("cos", 0), ("cos", 1)), (("cos", 0), ("sin", 1))),
}


class Turn(NamedTuple):
    """One whole turn of a column that wraps, in which its values are shown."""

    start: float
    period: float
    holds_all: bool  # whether all of the table's values lie within it

    @staticmethod
    def around(low: float, high: float, period: float) -> "Turn":
        """Return the turn that suits this range: 0 to 24 for hours, or 0.5 to 12.5 for months."""
        if not low <= high or 0 <= low <= high < period:
            return Turn(0.0, period, holds_all=True)
        if high - low <= period:
            return Turn((low + high - period) / 2, period, holds_all=True)
        return Turn(0.0, period, holds_all=False)

    def wrapped(self, values: Floats) -> Floats:
        """Return the values, each moved by whole periods into this turn."""
        offsets = (values - self.start) % self.period
        # A tiny negative offset rounds to the period itself.
        return self.start + np.where(offsets == self.period, 0.0, offsets)

    def mean_direction(self, values: Floats, weight: Floats) -> complex:
        """Return the mean of the known values, (n_rows,), on the unit circle; NaN without any."""
        is_known = ~np.isnan(values)
        if not is_known.any():
            return complex(math.nan)
        directions = np.exp(1j * math.tau / self.period * values[is_known])
        return complex(np.average(directions, weights=weight[is_known]))

    def mean(self, values: Floats, weight: Floats) -> float:
        """Return the value in whose direction the known values, (n_rows,), lie on average."""
        angle = np.angle(self.mean_direction(values, weight))
        return float(self.wrapped(np.array(angle * self.period / math.tau)))

    def unwrapped(self, values: Floats, weight: Floats, near: float | None = None) -> Floats:
        """Return the values, (n_rows,), each moved by whole periods to lie around their mean.

        That mean is within this turn, or else as `near` to a value as whole periods bring it.
        """
        mean = self.mean(values, weight)
        if near is not None:
            mean -= np.round((mean - near) / self.period) * self.period
        n_turns = np.round((values - mean) / self.period)
        return values - n_turns * self.period


def radius_of(ruler: Ruler) -> float:
    """Return the radius of a circle or of the globe, which is also its units in a radian."""
    return ruler.period / math.tau


def axis_values(ruler: Ruler, axis: int, values: list[Floats]) -> Floats:
    """Return one axis of a circle or the globe, from the (n_rows,) values of each of its columns.

    A row that lacks any of them has no place, and gets NaN.
    """
    radius = radius_of(ruler)
    result = np.where(np.isfinite(values).all(axis=0), radius, np.nan)
    with np.errstate(invalid="ignore"):
        for function, position in AXIS_FACTORS[ruler.kind][axis]:
            result *= getattr(np, function)(values[position] / radius)
    return result


def values_at(ruler: Ruler, axes: Floats) -> Floats:
    """Return the columns' values, (n_points, n_columns), that lie nearest to points on the axes.

    axes: (n_points, n_axes). What wraps is given within half a period of zero.
    """
    if ruler.kind == "circle":
        cosine, sine = axes.T
        angles = [np.arctan2(sine, cosine)]
    else:
        north, x, y = axes.T
        angles = [np.arctan2(north, np.hypot(x, y)), np.arctan2(y, x)]
    return np.column_stack(angles) * radius_of(ruler)
