"""Measures: expressions that a cube holds as columns of its own."""

import json

import numpy as np
import pyarrow as pa
import pytest
from helpers import write
from sales_table import compare, sales

from dask_scalable import InputError, build_cube, load


@pytest.fixture(scope="module")
def table():
    return sales()


def test_measures_from_the_command_line_and_a_job_file(table, run, tmp_path, few_probes):
    source = write(table, tmp_path / "t.parquet")
    path = tmp_path / "c"
    job = tmp_path / "job.toml"
    odd = (
        "CASE WHEN region = 'north' THEN round(least(price, 9) / 2.71, 1) "
        "ELSE coalesce(price, 0) % 2 END"
    )
    measures = ["--measure", "revenue=units * price", "--measure", f"odd={odd}"]
    flags = ["--columns", "month", *measures, "--size", "9kB", "--save-job", job]
    status, _, _ = run("cube", source, "-o", path, *flags)
    assert status == 0
    status, out, _ = run("run", job)
    assert status == 0
    assert "exact by any one of: month" in out
    assert "revenue = units * price" in out

    for selected in ("sum((T.PRICE) * Units)", f"avg({odd})"):
        answers = compare(load(path), table, selected, by="month")
        np.testing.assert_allclose(answers.value, answers.true, rtol=1e-9)
    sql = (
        "SELECT month, sum(revenue) AS s, max(revenue) FROM t WHERE units * price > 5 "
        "GROUP BY 1 HAVING s > 0"
    )
    _, out, _ = run("query", path, sql, "--verify", source, "--json")
    rows = json.loads(out)["rows"]
    assert [row["s"] for row in rows] == pytest.approx([row["s_exact"] for row in rows], rel=0.03)

    status, _, err = run("query", path, "SELECT sum(units + price) FROM t")
    assert status == 2
    assert "--measure 'name=units + price'" in err


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ("units * price", "give a name"),
        ({"x": "unit * 2"}, "Did you mean 'units'"),
        ({"x": "shop * 2"}, "holds no numbers"),
        ({"Price": "units"}, "has a column of that name"),
        ({"x": "sum(units)"}, "not supported"),
        ({"x": "units FROM u"}, "not supported"),
        ({"x": "units +"}, "not one SQL expression"),
    ],
)
def test_a_bad_measure_is_refused(table, measure, message):
    with pytest.raises(InputError, match=message):
        build_cube(table, measure=measure)


def test_the_hour_of_a_timestamp_is_in_doubt_unless_it_is_a_measure(few_probes):
    random = np.random.default_rng(0)
    n_rows = 30_000
    hour = random.integers(8, 18, n_rows)
    day = random.integers(18_000, 18_400, n_rows)
    seconds = 86_400 * day + 3600 * hour + random.integers(3600, size=n_rows)
    table = pa.table({"at": pa.array(seconds, pa.timestamp("s"))})
    true_counts = np.bincount(hour, minlength=24)
    cube = build_cube(table, size=8000, measure={"clock": 'floor("at" / 3600) % 24'})

    for row in cube.query('SELECT hour("at") AS h, count(*) AS n FROM t GROUP BY 1').to_pylist():
        assert row["n_low"] <= true_counts[row["h"]] <= row["n_high"] <= n_rows * 1.001
    by_measure = cube.query("SELECT clock, count(*) AS n FROM t GROUP BY 1")
    assert by_measure["n"].to_pylist() == true_counts[8:18].tolist()
