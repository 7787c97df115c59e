"""Telling the rounding errors of a computed constant from real differences."""

import math

from dask_scalable.schema import Column

# A few steps of arithmetic leave errors below these shares of a value.
_FLOAT64_ERROR = 1e-12
_FLOAT32_ERROR = 2e-6
# Beside a huge offset, as of a clock, larger differences than this are real all the same.
_MAX_ERROR = 1e-4
# Where equal amounts cancel, what is left is tiny, and has only a few binary digits.
_MAX_REMAINDER = 1e-9
_REMAINDER_BITS = 8


def differ_only_by_rounding(column: Column, low: float, high: float) -> bool:
    """Tell whether a column's least and greatest values differ, but stand for one number."""
    if column.kind != "number" or not low < high:
        return False
    if _is_remainder(low) and _is_remainder(high):
        return True
    relative_error = _FLOAT32_ERROR if column.stored == "float32" else _FLOAT64_ERROR
    return high - low <= min(relative_error * max(-low, high), _MAX_ERROR)


def _is_remainder(value: float) -> bool:
    mantissa, _ = math.frexp(value)
    return abs(value) < _MAX_REMAINDER and (mantissa * 2**_REMAINDER_BITS).is_integer()
