"""Names for the array types used in annotations, and rounding that keeps a total."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]


def whole_counts(rows: Floats, total: int) -> list[int]:
    """Whole numbers near `rows` that add up to `total`."""
    rows = rows * (total / rows.sum())
    counts = np.floor(rows + 1e-6).astype(np.int64)
    counts[np.argsort(counts - rows, kind="stable")[: total - counts.sum()]] += 1
    return [int(count) for count in counts]
