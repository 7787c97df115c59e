"""DuckDB's syntax, which is written out by hand, is what sqlglot would write."""

from hypothesis import given
from hypothesis import strategies as st

from dask_scalable.describe.sql_syntax import DuckDbSyntax, SqlglotSyntax

BY_HAND = DuckDbSyntax()
BY_SQLGLOT = SqlglotSyntax("duckdb")
TEXTS = st.text("aZé \"'\\.[]%;-", min_size=1)


@given(TEXTS, st.lists(TEXTS | st.integers(0, 9), max_size=3))
def test_references_agree(column, steps):
    assert BY_HAND.reference([column, *steps]) == BY_SQLGLOT.reference([column, *steps])


@given(TEXTS | st.just("") | st.integers() | st.booleans())
def test_literals_agree(value):
    assert BY_HAND.literal(value) == BY_SQLGLOT.literal(value)


def test_casts_and_the_case_of_names_agree():
    for type_name in ("double", "text"):
        assert BY_HAND.cast('"x"', type_name) == BY_SQLGLOT.cast('"x"', type_name)
    assert BY_HAND.is_blind_to_case == BY_SQLGLOT.is_blind_to_case
