"""Times with a zone and without, and infinite times."""

from datetime import UTC, datetime

import duckdb
import pandas as pd
import pyarrow as pa
import pytest
from helpers import write

import dask_scalable as ds


def test_times_with_and_without_a_zone(tmp_path):
    naive = datetime(2024, 1, 1)
    zoned = datetime(2024, 1, 2, tzinfo=UTC)
    tables = [pa.table({"t": [time] * 20_000}) for time in (naive, zoned)]
    paths = [write(table, tmp_path / f"{n}.parquet") for n, table in enumerate(tables)]
    with pytest.warns(ds.DataWarning, match="some have none, in: t"):
        ds.fit(paths, k=1)
    for source in (iter(tables), pd.DataFrame({"t": pd.Series([naive, zoned], dtype=object)})):
        with pytest.raises(ds.InputError, match="'t' has times with a zone and times without"):
            ds.fit(source, k=1)


def test_times_that_lost_their_zone_and_infinite_times():
    zoned = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=9, tz="UTC")})
    with pytest.warns(ds.DataWarning, match="has times without a zone here"):
        ds.fit(zoned, k=1).predict(zoned.assign(t=zoned.t.dt.tz_localize(None)))
    for kind in ("DATE", "TIMESTAMP"):
        model = ds.fit(duckdb.sql(f"SELECT unnest(['2020-01-01', 'infinity']::{kind}[]) AS t"), k=1)
        assert model.describe()["centers"] == [{"t": "2020-01-01T00:00:00"}]
