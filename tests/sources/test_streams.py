"""Sources that can be read only once: databases, Arrow streams and iterators."""

import json
import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from helpers import as_table, blobs, shop_table

from dask_scalable import InputError, ScalableKMeans, build_cube, fit

QUERY = "SELECT * FROM orders"


@pytest.fixture(scope="module")
def postgres():
    """The URL of a new PostgreSQL server on loopback, with a table of orders."""
    folders = [os.environ["PATH"], *map(str, Path("/usr/lib/postgresql").glob("*/bin"))]
    initdb = shutil.which("initdb", path=os.pathsep.join(folders[::-1]))
    if initdb is None:
        pytest.skip("PostgreSQL is not installed")
    # It refuses to run as root.
    user = {"user": "nobody"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as scratch, socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
        free.close()
        os.chmod(scratch, 0o777)
        Path(scratch, "password").write_text("hunter2")
        pg_ctl, data = Path(initdb).with_name("pg_ctl"), f"{scratch}/data"
        options = (
            f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off"
        )
        for command in (
            [
                initdb,
                "-N",
                "-U",
                "analyst",
                "-A",
                "scram-sha-256",
                "--pwfile",
                f"{scratch}/password",
                data,
            ],
            [pg_ctl, "-D", data, "-w", "-l", f"{scratch}/log", "-o", options, "start"],
        ):
            subprocess.run(command, check=True, cwd=scratch, stdout=subprocess.DEVNULL, **user)
        try:
            import psycopg

            url = f"postgresql://analyst:hunter2@127.0.0.1:{port}/postgres"
            with psycopg.connect(url) as connection:
                connection.execute(
                    "CREATE TABLE orders AS SELECT i AS id, (i % 3 * 100 + i % 7 / 4.0)::numeric(9, 2) AS price, "
                    "CASE WHEN i > 2000 THEN i % 3 END AS late, chr(97 + i % 3) AS kind, "
                    "DATE '2024-01-01' + i % 3 AS day FROM generate_series(1, 90000) i"
                )
            yield url
        finally:
            subprocess.run(
                [pg_ctl, "-D", data, "-m", "immediate", "stop"], check=True, cwd=scratch, **user
            )


def assert_orders(document):
    assert document["counts"] == [30_000] * 3
    assert document["column_kinds"] == {
        "price": "number",
        "late": "number",
        "kind": "text",
        "day": "timestamp",
    }
    assert sorted(round(centre["price"]) for centre in document["centers"]) == [1, 101, 201]


def test_postgresql_from_the_command_line_keeps_its_password_to_itself(postgres, run, tmp_path):
    status, out, err = run(
        "fit", postgres, "--sql", QUERY, "--confirm", 1, "-o", tmp_path / "m", "--json"
    )
    assert status == 0
    assert_orders(json.loads(out))
    assert "only once, so the check of K had no second pass" in err
    failures = [
        run("fit", postgres, "--sql", "SELECT * FROM nothing", "-o", tmp_path / "m"),
        run("fit", postgres.replace("hunter2", "hunter2x"), "--sql", QUERY, "-o", tmp_path / "m"),
        run("fit", postgres, "--sql", "DROP TABLE orders", "-o", tmp_path / "m"),
        run("fit", postgres, "-o", tmp_path / "m"),
    ]
    for (status, _, told), cause in zip(
        failures, ("nothing", "authentication", "read-only", "--sql"), strict=True
    ):
        assert status == 2
        assert cause in told
    run("fit", postgres, "--sql", QUERY, "-o", tmp_path / "m", "--save-job", tmp_path / "job.toml")
    assert "hunter2" not in str(
        [out, err, failures, (tmp_path / "m").read_bytes(), (tmp_path / "job.toml").read_text()]
    )


def test_postgresql_through_db_api_and_adbc(postgres):
    import psycopg
    from adbc_driver_postgresql import dbapi

    with psycopg.connect(postgres) as connection:
        assert_orders(fit(connection, sql=QUERY, k=3).describe())
    with dbapi.connect(postgres) as connection, connection.cursor() as cursor:
        cursor.execute(QUERY)
        assert_orders(fit(cursor, k=3).describe())


def test_sqlite_by_url_cursor_and_adbc(tmp_path):
    from adbc_driver_sqlite import dbapi

    connection = sqlite3.connect(tmp_path / "shop.db")
    connection.execute("CREATE TABLE orders (price, kind)")
    connection.executemany(
        "INSERT INTO orders VALUES (?, ?)", [(i % 2 * 10 + 0.5, "ab"[i % 2]) for i in range(30_000)]
    )
    connection.commit()
    with dbapi.connect(str(tmp_path / "shop.db")) as adbc:
        sources = [
            (f"sqlite:///{tmp_path}/shop.db", QUERY),
            (connection.execute(QUERY), None),
            (adbc, QUERY),
        ]
        documents = [fit(source, sql=sql, k=2).describe() for source, sql in sources]
    assert documents[0] == documents[1] == documents[2]
    assert sorted(centre["price"] for centre in documents[0]["centers"]) == [0.5, 10.5]
    connection.execute("INSERT INTO orders VALUES ('free', 'a')")
    with pytest.raises(InputError, match=r"'price'.*CAST"):
        fit(connection.execute(QUERY), k=2)
    with pytest.raises(InputError, match="two columns named 'kind'"):
        fit(connection, sql="SELECT kind, kind FROM orders")
    with pytest.raises(InputError, match="only once"):
        ScalableKMeans(2).fit_predict(connection.execute(QUERY))
    with pytest.raises(InputError, match=r"none\.db"):
        fit(f"sqlite:///{tmp_path}/none.db", sql=QUERY)
    assert not (tmp_path / "none.db").exists()


def test_any_batches_give_one_result():
    table = as_table(blobs(30_000, 3, 2)[0])
    sources = [
        table.to_reader(777),
        iter(table.to_batches(5000)),
        (batch.to_pandas() for batch in table.to_batches(12_345)),
        (np.column_stack(batch.columns) for batch in table.to_batches(999)),
        pl.from_arrow(table).lazy(),
    ]
    documents = [fit(source, k=3, cells=128).describe() for source in sources]
    assert all(document == documents[0] for document in documents)
    assert documents[0]["rows"] == 30_000
    assert ScalableKMeans(3).fit(table.to_reader()).predict(table.to_reader()).shape == (30_000,)


def test_a_long_stream_is_read_once_in_bounded_memory():
    held, before = [], pa.total_allocated_bytes()

    def batches():
        random = np.random.default_rng(0)
        for _ in range(300):
            held.append(pa.total_allocated_bytes() - before)
            yield pa.table(
                {"x": pa.array(random.random(100_000)).cast(pa.float32()).cast(pa.float64())}
            )

    found = fit(batches(), k=2, cells=64, refine=1).describe()
    assert (found["rows"], found["passes"]) == (30_000_000, 1)
    assert 10e6 < max(held) < 0.6 * 240e6
    assert "--refine had no second pass" in found["notes"][0]


def test_a_stream_stops_at_a_limit_without_being_drained():
    def endless():
        while True:
            yield {"x": np.arange(1000.0) / 3}

    assert 50_000 <= fit(endless(), k=2, max_rows=50_000).describe()["rows"] < 70_000


def test_a_cube_of_a_stream_rests_on_its_sample_and_says_so():
    table = shop_table(60_000)
    cube = build_cube(table.to_reader(), size="8kB", sample=6000)
    assert (cube.describe()["passes"], cube.estimate("count")) == (1, (60_000,) * 3)
    assert "sample of 6,000 rows" in cube.describe()["notes"][0]
    found = cube.query(
        "SELECT city, count(*) AS n, avg(price) AS p FROM t WHERE price > 0 GROUP BY city",
        verify=table,
    )
    assert all(
        row[f"{name}_low"] < row[f"{name}_exact"] < row[f"{name}_high"]
        for row in found.to_pylist()[:2]
        for name in "np"
    )


def test_batches_that_change_their_columns_are_refused():
    first = {"x": np.arange(20_000) % 5}
    for later, message in (({"x": ["a"]}, "later holds string"), ({"y": [1]}, "Only some batches")):
        with pytest.raises(InputError, match=message):
            fit(iter([first, later]), k=1)
    assert fit(iter([first, {"x": [0.5]}]), k=1).describe()["rows"] == 20_001
