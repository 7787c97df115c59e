"""The few pieces of SQL syntax that differ between dialects: names, casts and plain literals."""

from collections.abc import Sequence
from typing import Any, Protocol

from dask_scalable.errors import InputError

LIKE_POSTGRES = ("postgres", "materialize", "risingwave")
# These take `s.x` for column x of a table s, always or if there is such a table.
_WITH_STRUCTS_IN_PARENTHESES = ("duckdb", *LIKE_POSTGRES)
# These find a column whatever the case of its name, even in quotes, though sqlglot has them not.
_ALSO_BLIND_TO_CASE = ("mysql", "doris", "starrocks", "singlestore", "drill")


class SqlSyntax(Protocol):
    """One dialect's syntax."""

    name: str
    is_blind_to_case: bool  # whether it finds a quoted name in any case of letters

    def reference(self, path: Sequence[str | int]) -> str:
        """Return a column, or a struct's field or a list's position (from 0) inside it."""

    def cast(self, value: str, type_name: str) -> str:
        """Return the SQL `value` cast to "double" or "text"."""

    def literal(self, value: str | int | bool) -> str:
        """Return a text, a whole number or a truth value."""


class DuckDbSyntax:
    """Written out, since every model's rules need it, and importing sqlglot would slow each fit."""

    name = "duckdb"
    is_blind_to_case = True

    def reference(self, path: Sequence[str | int]) -> str:
        """Return a path such as `("address")."city"` or `"scores"[1]`."""
        column, *steps = path
        sql = _quoted(str(column), '"')
        if steps and isinstance(steps[0], str):
            sql = f"({sql})"
        for step in steps:
            sql += f"[{step + 1}]" if isinstance(step, int) else "." + _quoted(step, '"')
        return sql

    def cast(self, value: str, type_name: str) -> str:
        """Return the standard's CAST."""
        return f"CAST({value} AS {type_name.upper()})"

    def literal(self, value: str | int | bool) -> str:
        """Return the standard's literal, in which only a quote needs an escape."""
        return _quoted(value, "'") if isinstance(value, str) else str(value).upper()


class SqlglotSyntax:
    """The syntax of any dialect that sqlglot knows."""

    def __init__(self, dialect_name: str) -> None:
        from sqlglot import Dialect

        try:
            self._dialect = Dialect.get_or_raise(dialect_name)
        except ValueError:
            raise InputError(
                f"There is no SQL dialect {dialect_name!r}. "
                "Give one such as duckdb, postgres or spark."
            ) from None
        self.name = type(self._dialect).__name__.lower()
        ignores_case = self._dialect.normalization_strategy.name.startswith("CASE_INSENSITIVE")
        self.is_blind_to_case = ignores_case or self.name in _ALSO_BLIND_TO_CASE

    def reference(self, path: Sequence[str | int]) -> str:
        """Return the path with the dialect's quotes, and its first position in a list."""
        from sqlglot import exp

        column, *steps = path
        node: Any = exp.column(column, quoted=True)
        for step in steps:
            if isinstance(step, int):
                node = exp.Bracket(this=node, expressions=[exp.convert(step)])
                continue
            if type(node) is exp.Column and self.name in _WITH_STRUCTS_IN_PARENTHESES:
                node = exp.Paren(this=node)
            node = exp.Dot(this=node, expression=exp.to_identifier(step, quoted=True))
        return str(node.sql(self._dialect))

    def cast(self, value: str, type_name: str) -> str:
        """Return a cast to the dialect's name for the type."""
        from sqlglot import exp

        cast = exp.Cast(this=exp.Var(this=value), to=exp.DataType.build(type_name))
        return str(cast.sql(self._dialect))

    def literal(self, value: str | int | bool) -> str:
        """Return a literal with the dialect's escapes."""
        from sqlglot import exp

        return str(exp.convert(value).sql(self._dialect))


def syntax_of(dialect_name: str) -> SqlSyntax:
    """Return a dialect's syntax, or refuse a name that is no dialect."""
    return DuckDbSyntax() if dialect_name == "duckdb" else SqlglotSyntax(dialect_name)


def _quoted(text: str, quote: str) -> str:
    return quote + text.replace(quote, 2 * quote) + quote
