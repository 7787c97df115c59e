"""Databases as sources: by URL, by connection and by cursor."""

import json
import sqlite3

import pytest

from dask_scalable import InputError, ScalableKMeans, fit

QUERY = "SELECT * FROM orders"
CREATE_ORDERS = (
    "CREATE TABLE orders AS SELECT i AS id, (i % 3 * 100 + i % 7 / 4.0)::numeric(9, 2) AS price, "
    "CASE WHEN i > 2000 THEN i % 3 END AS late, chr(97 + i % 3) AS kind, "
    "DATE '2024-01-01' + i % 3 AS day FROM generate_series(1, 90000) i"
)


@pytest.fixture(scope="module")
def postgres(postgres_server):
    """The URL of a PostgreSQL server with a table of orders."""
    import psycopg

    with psycopg.connect(postgres_server) as connection:
        connection.execute(CREATE_ORDERS)
    return postgres_server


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
    causes = ("nothing", "authentication", "read-only", "--sql")
    for (status, _, message), cause in zip(failures, causes, strict=True):
        assert status == 2
        assert cause in message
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


def test_a_password_that_is_not_encoded_logs_in(postgres):
    import psycopg

    password = "a/b c#d@e?f%"
    with psycopg.connect(postgres) as connection:
        connection.execute(f"CREATE ROLE ann LOGIN PASSWORD '{password}'")
    url = postgres.replace("analyst:hunter2", f"ann:{password}")
    model = fit(url, sql="SELECT generate_series(1, 9)::float AS x", k=1)
    assert model.centers().tolist() == [[5.0]]
