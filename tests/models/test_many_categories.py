"""Memory follows the categories that rows have, not the product of rows and categories."""

import tracemalloc

import numpy as np
import pyarrow as pa

from dask_scalable import fit


def test_two_columns_of_very_many_categories_need_little_memory():
    random = np.random.default_rng(0)
    n_rows = 30_000
    n_values = 10_000
    table = {"x": random.normal(size=n_rows) + 9 * (np.arange(n_rows) % 2)}
    for name in ("a", "b"):
        values = pa.array([f"{name}{number}" for number in range(n_values)])
        table[name] = values.take(random.integers(n_values, size=n_rows))
    options = {"k": 2, "max_categories": 100_000, "cells": 256}
    fit(pa.table(table)[:900], **options)  # compiles the kernels

    tracemalloc.start()
    model = fit(table, **options)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    assert model.describe()["counts"] == [n_rows // 2] * 2
    # A thousand sampled rows as dense centres would take this much, for each copy of them.
    assert peak_bytes < 1000 * 2 * n_values * 8
