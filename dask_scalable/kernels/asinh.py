"""The inverse hyperbolic sine on whole vectors, several times as fast as the C library's."""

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

_BLOCK_ROWS = 128
_SERIES_TERMS = 10
_LOG_TWO = math.log(2)
_LARGEST_FLOAT = sys.float_info.max
_LARGEST_TO_SQUARE = 1e150


def put_asinh(values: Floats, columns: Ints, scales: Floats, out: Floats, places: Ints) -> None:
    """Set `out[:, places] = asinh(values[:, columns] / scales)`.

    The result is right within 3e-16 near zero. Beyond 9e307 it is infinite.
    """
    values = np.ascontiguousarray(values, np.float64)
    _asinh(values, columns, scales, out, places, np.zeros(_BLOCK_ROWS))


@kernel
def _asinh(
    values: Floats, columns: Ints, scales: Floats, out: Floats, places: Ints, block: Floats
) -> None:
    """Do `put_asinh` as sign(x) * log(|x| + sqrt(x * x + 1)). `block` (_BLOCK_ROWS,) is scratch."""
    n_columns = values.shape[1]
    out_width = out.shape[1]
    one = filled(block, 1.0)
    for start in range(0, len(values), _BLOCK_ROWS):
        n_rows = min(_BLOCK_ROWS, len(values) - start)
        for c in range(len(columns)):
            for i in range(n_rows):
                put(block, i, take(values, (start + i) * n_columns + take(columns, c)))

            for i in range(0, n_rows, DOUBLE_LANES):
                x = load(block, i) / filled(block, scales[c])
                magnitude = with_sign_of(x, one)
                # Where the square would overflow, the root is the magnitude itself.
                bounded = lesser(magnitude, filled(block, _LARGEST_TO_SQUARE))
                root = greater(magnitude, square_root(multiply_add(bounded, bounded, one)))
                argument = magnitude + root

                # log(m) = 2 atanh(s) = 2 (s + s ** 3 / 3 + ...), which is short for an m near 1.
                mantissa, exponent = mantissa_and_exponent(argument)
                s = (mantissa - one) / (mantissa + one)
                series = filled(block, 0.0)
                for term in range(_SERIES_TERMS):
                    power = 2 * (_SERIES_TERMS - term) - 1
                    series = multiply_add(series, s * s, filled(block, 2 / power))

                # This is zero for a finite argument, and passes on infinity and NaN.
                non_finite = argument - lesser(argument, filled(block, _LARGEST_FLOAT))
                log_mantissa = multiply_add(series, s, non_finite)
                log_argument = multiply_add(exponent, filled(block, _LOG_TWO), log_mantissa)
                store(block, i, with_sign_of(log_argument, x))

            for i in range(n_rows):
                put(out, (start + i) * out_width + take(places, c), take(block, i))
