"""How a bound on memory is shared out."""

import numpy as np

from dask_scalable.settings import Settings
from dask_scalable.summary.budget import Budget, TableWidth


def test_less_memory_means_fewer_cells_and_categories():
    bounded = [Settings.of({"k": 10, "memory": size}) for size in ("32MB", "256MB", "16GB")]
    budgets = [
        Budget.of(settings.scan, settings.model, TableWidth(20, 6, max_categories=256))
        for settings in bounded
    ]
    assert np.diff([budget.cells for budget in budgets]).min() > 0
    assert budgets[0].categories < budgets[2].categories == 256
