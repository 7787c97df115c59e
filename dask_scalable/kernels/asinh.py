"""The inverse hyperbolic sine on whole vectors, which is several times as fast as the C library's logarithm."""

import math
import sys

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.simd import (
    DOUBLE_LANES,
    filled,
    greater,
    lesser,
    load,
    mantissa_and_exponent,
    multiply_add,
    put,
    square_root,
    store,
    take,
    with_sign_of,
)

_BLOCK, _TERMS = 128, 10
_LOG_TWO, _LARGEST, _LARGEST_TO_SQUARE = math.log(2), sys.float_info.max, 1e150


@kernel
def _asinh(
    values: Floats, columns: Ints, scales: Floats, out: Floats, places: Ints, block: Floats
) -> None:
    d, width, one = values.shape[1], out.shape[1], filled(block, 1.0)
    for start in range(0, len(values), _BLOCK):
        count = min(_BLOCK, len(values) - start)
        for c in range(len(columns)):
            for i in range(count):
                put(block, i, take(values, (start + i) * d + take(columns, c)))
            for i in range(0, count, DOUBLE_LANES):
                x = load(block, i) / filled(block, scales[c])
                size = with_sign_of(x, one)
                bounded = lesser(size, filled(block, _LARGEST_TO_SQUARE))
                y = size + greater(size, square_root(multiply_add(bounded, bounded, one)))
                # log(m) = 2 atanh(s), whose series in s is short for an m near 1.
                mantissa, exponent = mantissa_and_exponent(y)
                s, series = (mantissa - one) / (mantissa + one), filled(block, 0.0)
                for term in range(_TERMS):
                    series = multiply_add(
                        series, s * s, filled(block, 2 / (2 * (_TERMS - term) - 1))
                    )
                unless_finite = y - lesser(y, filled(block, _LARGEST))
                found = multiply_add(
                    exponent, filled(block, _LOG_TWO), multiply_add(series, s, unless_finite)
                )
                store(block, i, with_sign_of(found, x))
            for i in range(count):
                put(out, (start + i) * width + take(places, c), take(block, i))


def put_asinh(values: Floats, columns: Ints, scales: Floats, out: Floats, places: Ints) -> None:
    """out[:, places] = asinh(values[:, columns] / scales), within 3e-16 near zero. Beyond 9e307 it is infinite."""
    _asinh(np.ascontiguousarray(values, np.float64), columns, scales, out, places, np.zeros(_BLOCK))
