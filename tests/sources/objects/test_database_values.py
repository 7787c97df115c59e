"""Values and statements that drivers do not pass on as they are meant."""

from datetime import date

import duckdb
import psycopg
import pytest
from source_helpers import read

TIMES = (
    "SELECT t::date AS day, t::timestamp AS naive, t::timestamptz AS zoned "
    "FROM (VALUES ('2024-05-06'), ('infinity'), ('-infinity')) AS times (t)"
)


def test_infinite_times_are_missing(postgres_server):
    with psycopg.connect(postgres_server) as connection:
        for database in (postgres_server, connection, duckdb.connect()):
            finite, *infinite = read(database, sql=TIMES)
            assert finite["day"] == finite["naive"].date() == date(2024, 5, 6)
            assert finite["zoned"].year == 2024
            assert infinite == [{"day": None, "naive": None, "zoned": None}] * 2


def test_an_array_of_numerics_is_a_vector(postgres_server):
    sql = "SELECT v::numeric[] FROM (VALUES ('{1.5,2}'), (NULL), ('{-3,NULL}')) AS vectors (v)"
    assert read(postgres_server, sql=sql) == [{"v": [1.5, 2]}, {"v": None}, {"v": [-3, None]}]


@pytest.mark.parametrize("ending", [";", " ; ;\n", " -- it's all", "; /* a /* b */ c */ -- d\n"])
def test_sql_may_end_in_a_semicolon_or_a_comment(ending, postgres_server):
    assert read(postgres_server, sql=f"SELECT 'é;--' AS a, $$;$$ AS \"b;\"{ending}") == [
        {"a": "é;--", "b;": ";"}
    ]
    assert read(postgres_server, sql=f"SELECT 1 AS a WHERE ';' = $x$;$x${ending}") == [{"a": 1}]
