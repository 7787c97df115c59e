"""Tables of customers, whose amounts vary over orders of magnitude."""

import numpy as np
import pyarrow as pa


def spending(rows, seed=0, unit=1.0):
    """Three groups that each spend on one thing, by amounts that vary over orders of magnitude."""
    random = np.random.default_rng(seed)
    group = random.integers(0, 3, rows)
    amounts = np.exp(2.6 + 6 * np.eye(3)[group] + random.normal(size=(rows, 3))).round(2) * unit
    return pa.table(dict(zip(["food", "fuel", "travel"], amounts.T, strict=True))), group


def customers(rows, seed):
    """Recency, frequency and amount spent: skewed, partly whole numbers, and without groups."""
    random = np.random.default_rng(seed)
    chance_to_leave = 1 / (1 + np.exp(0.5 + 0.6 * random.normal(size=rows)))
    frequency = 1 + random.negative_binomial(1, chance_to_leave)
    recency = np.minimum(random.exponential(200 / np.sqrt(frequency)), 730).astype(int)
    spent = frequency * random.lognormal(3.5, 0.6, rows)
    return pa.table({"recency": recency, "frequency": frequency, "spent": spent})
