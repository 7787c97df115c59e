"""Counting the marks that shape a CSV file's text."""

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.simd import take

_QUOTE = ord('"')
_LINE_FEED = ord("\n")
_RETURN = ord("\r")


@kernel
def count_quotes(content: Ints, delimiter: int) -> tuple[int, int]:
    """Return the number of quotes, and of those among them with plain text on both sides.

    content: (n_bytes,), uint8, ending with a line break.
    """
    # Narrow integers, and `|` in the place of `or`, let the compiler vectorise the loop.
    mark = np.uint8(delimiter)
    n_quotes = np.int32(len(content) > 0 and content[0] == _QUOTE)
    n_inner = np.int32(0)
    for i in range(1, len(content) - 1):
        before = take(content, i - 1)
        after = take(content, i + 1)
        is_quote = take(content, i) == _QUOTE
        opens = (before == mark) | (before == _LINE_FEED) | (before == _RETURN) | (before == _QUOTE)
        closes = (after == mark) | (after == _LINE_FEED) | (after == _RETURN) | (after == _QUOTE)
        is_inner = is_quote & ~opens & ~closes
        n_quotes = np.int32(n_quotes + is_quote)
        n_inner = np.int32(n_inner + is_inner)
    return int(n_quotes), int(n_inner)
