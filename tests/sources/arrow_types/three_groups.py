"""900 rows in three clear groups. Every twentieth height is the sentinel -999."""

import numpy as np

GROUP = np.arange(900) % 3
RNG = np.random.default_rng(0)
HEIGHT = np.where(np.arange(900) % 20 == 0, -999.0, 5 + 15.0 * GROUP + RNG.normal(size=900))
AREA = 100.0 * GROUP + RNG.normal(size=900)
DENSE = np.round(RNG.normal(size=(3, 10))[GROUP] * 10 + RNG.normal(size=(900, 10)), 3)
IS_NONZERO = RNG.random((900, 10)) < 0.98
VECTORS = DENSE * IS_NONZERO
