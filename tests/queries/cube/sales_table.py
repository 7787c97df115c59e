"""A table of sales for the tests of cubes, and its true answers from DuckDB."""

from typing import NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

ROWS = 30_000


def sales(n_rows=ROWS, seed=0):
    """Each shop is in one region, months have 28 or 31 days, and each customer has habits."""
    random = np.random.default_rng(seed)
    shop = np.minimum(random.geometric(0.15, n_rows), 30)
    month = np.sort(random.integers(1, 7, n_rows))
    customer = random.zipf(1.3, n_rows) % 9000 * 3 + 10_000
    price = np.round(random.lognormal(np.sin(shop) + np.cos(customer) + month / 5, 0.5), 2)
    return pa.table(
        {
            "shop": [f"shop {number}" for number in shop],
            "region": pa.array(np.array(["north", "south", "east"])[shop % 3], mask=shop == 7),
            "month": month,
            "day": random.integers(1, np.where(month == 2, 29, 32)),
            "customer": customer,
            "units": random.poisson(1 + shop % 4),
            "price": pa.array(price, mask=random.random(n_rows) < 0.03 * (month % 3)),
            "weight": random.normal(1e9 + shop, 3),
        }
    )


class AnswersAndTruth(NamedTuple):
    """One entry for each group that the cube or DuckDB lists, with NaN where one does not."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    true: np.ndarray


def compare(cube, table, selected, *, by="", where="true"):
    if by:
        sql = f"SELECT {by}, {selected} FROM t WHERE {where} GROUP BY ALL"
    else:
        sql = f"SELECT {selected} FROM t WHERE {where}"
    database = duckdb.connect()
    database.register("t", table)
    truths = {row[:-1]: row[-1] for row in database.execute(sql).fetchall()}
    rows = [tuple(row.values()) for row in cube.query(sql).to_pylist()]
    estimates = {row[:-3]: row[-3:] for row in rows}

    lines = []
    for key in truths | estimates:
        value, low, high = estimates.get(key, (None, None, None))
        lines.append([value, low, high, truths.get(key)])
    return AnswersAndTruth(*np.array(lines, float).T)
