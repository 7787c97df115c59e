"""Counting the marks that shape a CSV file's text."""

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.simd import take

_QUOTE, _LINE_FEED, _RETURN = b'"\n\r'


@kernel
def count_quotes(content: Ints, delimiter: int) -> tuple[int, int]:
    """(all of them, those with other text on both sides), in bytes that end with a line break."""
    quotes, inner, mark = (
        np.int32(len(content) > 0 and content[0] == _QUOTE),
        np.int32(0),
        np.uint8(delimiter),
    )
    for i in range(1, len(content) - 1):
        before, is_quote, after = (
            take(content, i - 1),
            take(content, i) == _QUOTE,
            take(content, i + 1),
        )
        opens = (before == mark) | (before == _LINE_FEED) | (before == _RETURN) | (before == _QUOTE)
        closes = (after == mark) | (after == _LINE_FEED) | (after == _RETURN) | (after == _QUOTE)
        quotes, inner = np.int32(quotes + is_quote), np.int32(inner + (is_quote & ~opens & ~closes))
    return int(quotes), int(inner)
