"""From SQL text to a query, or to the syntax tree of one expression or condition."""

import logging
from typing import Any

import sqlglot
from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.parsing.clauses import read_select
from dask_scalable.queries.parsing.measures import Measures
from dask_scalable.queries.parsing.syntax import DIALECT, Node, check_parts
from dask_scalable.queries.request import Query, refusing_deep_nesting

MAX_CHARACTERS = 50_000
_MAX_NESTING = 500

_EXAMPLE = "SELECT origin, count(*), avg(delay) FROM t WHERE distance > 1000 GROUP BY origin"
_PREFIX_TOKENS = ("NOT", "DASH", "PLUS", "TILDE", "TILDA")
_OPENING_TOKENS = ("L_PAREN", "L_BRACKET", "L_BRACE", "CASE")
_CLOSING_TOKENS = ("R_PAREN", "R_BRACKET", "R_BRACE", "END")
_DIALECT = sqlglot.Dialect.get_or_raise(DIALECT)

# It would log that it gave up on a statement, which is refused here anyway.
logging.getLogger("sqlglot").addHandler(logging.NullHandler())


def parse_query(text: str, density: Density, measures: Measures | None = None) -> Query:
    """Return the query that a SELECT statement asks of a density, or refuse the statement."""
    if not isinstance(text, str) or len(text) > MAX_CHARACTERS:
        raise InputError(
            f"A query is SQL text of at most {MAX_CHARACTERS:,} characters. Shorten or split it.",
            "query",
        )
    with refusing_deep_nesting():
        return read_select(_parse_select(text), density, measures)


def parse_expression(text: str) -> Node:
    """Return the syntax tree of one expression, such as would stand after SELECT."""
    refusal = f"{text[:80]!r} is not one SQL expression. An example: Quantity * UnitPrice"
    if len(text) > MAX_CHARACTERS:
        raise InputError(refusal, "query")
    try:
        select = _parse_select(f"SELECT {text}")
    except InputError:
        raise InputError(refusal, "query") from None
    if len(select.expressions) > 1:
        raise InputError(refusal, "query")
    check_parts(select, "expressions")
    return select.expressions[0]


def parse_condition(text: str) -> Node:
    """Return the syntax tree of a condition, such as would stand after WHERE."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"A condition has at most {MAX_CHARACTERS:,} characters. Shorten it.", "query"
        )
    try:
        select = _parse_select(f"SELECT 1 WHERE {text}")
    except InputError:
        raise InputError(
            f"{text[:80]!r} is not a SQL condition. An example: \"year = 2013 AND origin = 'JFK'\"",
            "query",
        ) from None
    check_parts(select, "expressions", "where")
    return select.args["where"].this


def _parse_select(text: str) -> Node:
    """Return the syntax tree of a text that must be exactly one plain SELECT."""
    statements = _parse_statements(text)
    is_one_select = len(statements) == 1 and type(statements[0]) is exp.Select
    if not is_one_select or not statements[0].expressions:
        raise InputError(f"Give one plain SELECT, such as: {_EXAMPLE}", "query")
    return statements[0]


def _parse_statements(text: str) -> list[Node]:
    """Return the syntax tree of each statement. Raise RecursionError if they nest too deeply."""
    try:
        tokens = _DIALECT.tokenize(text)
        # From Python 3.12 on, nothing stops the compiled parser before the stack overflows.
        if _nesting_depth(tokens) > _MAX_NESTING:
            raise RecursionError
        statements = _DIALECT.parser().parse(tokens, text)
    except RecursionError:
        raise
    except Exception as problem:  # On odd input the parser raises more than its own errors.
        raise InputError(
            f"The query is not valid SQL{_place_of(problem)}. An example: {_EXAMPLE}", "query"
        ) from None
    return [statement for statement in statements if statement is not None]


def _nesting_depth(tokens: list[Any]) -> int:
    """Return how deeply tokens nest. A bracket, a CASE, and each sign or NOT in a run add one."""
    deepest = 0
    n_open = 0
    n_prefixes = 0
    for token in tokens:
        kind = token.token_type.name
        if kind in _OPENING_TOKENS:
            n_open += 1
        elif kind in _PREFIX_TOKENS:
            n_prefixes += 1
        else:
            n_prefixes = 0
            if kind in _CLOSING_TOKENS:
                n_open -= 1
        deepest = max(deepest, n_open + n_prefixes)
    return deepest


def _place_of(problem: Exception) -> str:
    """Return a phrase that says where the parser failed, or nothing if it does not tell."""
    errors = getattr(problem, "errors", None)
    if not errors:
        return ""
    error = errors[0]
    return f" near {error['highlight'][:40]!r} (character {error['col']} of line {error['line']})"
