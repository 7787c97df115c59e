"""From SQL text to a query."""

import logging
from typing import Any

import sqlglot
from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.parsing.aggregates import HELP, ValueReader, has_aggregate
from dask_scalable.queries.parsing.conditions import region_of
from dask_scalable.queries.parsing.keys import KeyMaker
from dask_scalable.queries.parsing.measures import Measures, with_measures
from dask_scalable.queries.parsing.syntax import (
    DIALECT,
    Node,
    bare,
    column_of,
    only,
    unsupported,
    whole_number,
)
from dask_scalable.queries.request import Aggregate, Order, Output, Query

MOST_CHARACTERS, MOST_ITEMS, MOST_KEYS = 50_000, 100, 8
_EXAMPLE = "SELECT origin, count(*), avg(delay) FROM t WHERE distance > 1000 GROUP BY origin"
_DEEPEST, _PREFIXES = 500, ("NOT", "DASH", "PLUS", "TILDE", "TILDA")
_OPENING, _CLOSING = (
    ("L_PAREN", "L_BRACKET", "L_BRACE", "CASE"),
    ("R_PAREN", "R_BRACKET", "R_BRACE", "END"),
)
_DIALECT = sqlglot.Dialect.get_or_raise(DIALECT)

# It would log that it gave up on a statement, which is refused here anyway.
logging.getLogger("sqlglot").addHandler(logging.NullHandler())


def parse(text: str, density: Density, measures: Measures | None = None) -> Query:
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise InputError(
            f"A query is SQL text of at most {MOST_CHARACTERS:,} characters. Shorten or split it.",
            "query",
        )
    try:
        return _Reader(_select(text), density, measures).query
    except RecursionError:
        raise InputError(
            "The query is nested too deeply. Use fewer parentheses.", "query"
        ) from None


def expression_of(text: str) -> Node:
    """What would stand after SELECT."""
    try:
        select = _select(f"SELECT {text}") if len(text) <= MOST_CHARACTERS else None
    except InputError:
        select = None
    if select is None or len(select.expressions) > 1:
        raise InputError(
            f"{text[:80]!r} is not one SQL expression. An example: Quantity * UnitPrice", "query"
        )
    only(select, "expressions")
    return select.expressions[0]


def condition_of(text: str) -> Node:
    """What would stand after WHERE."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"A condition has at most {MOST_CHARACTERS:,} characters. Shorten it.", "query"
        )
    try:
        select = _select(f"SELECT 1 WHERE {text}")
    except InputError:
        raise InputError(
            f"{text[:80]!r} is not a SQL condition. An example: \"year = 2013 AND origin = 'JFK'\"",
            "query",
        ) from None
    only(select, "expressions", "where")
    return select.args["where"].this


def _depth(tokens: list[Any]) -> int:
    """Brackets, CASE, and a run of signs or NOTs each add a level."""
    deepest = opened = run = 0
    for token in tokens:
        kind = token.token_type.name
        opened += (kind in _OPENING) - (kind in _CLOSING)
        run = run + 1 if kind in _PREFIXES else run * (kind in _OPENING)
        deepest = max(deepest, opened + run)
    return deepest


def _select(text: str) -> Node:
    try:
        tokens = _DIALECT.tokenize(text)
        # From Python 3.12 on, nothing stops the compiled parser before the stack overflows.
        if _depth(tokens) > _DEEPEST:
            raise RecursionError
        statements = [
            statement
            for statement in _DIALECT.parser().parse(tokens, text)
            if statement is not None
        ]
    except RecursionError:
        raise
    except Exception as problem:  # on odd input the parser raises more than its own errors
        found: Any = next(iter(getattr(problem, "errors", None) or ()), None)
        place = (
            f" near {found['highlight'][:40]!r} (character {found['col']} of line {found['line']})"
            if found
            else ""
        )
        raise InputError(
            f"The query is not valid SQL{place}. An example: {_EXAMPLE}", "query"
        ) from None
    if (
        len(statements) != 1
        or type(statements[0]) is not exp.Select
        or not statements[0].expressions
    ):
        raise InputError(f"Give one plain SELECT, such as: {_EXAMPLE}", "query")
    return statements[0]


class _Reader:
    def __init__(self, select: Node, density: Density, measures: Measures | None) -> None:
        only(
            select,
            "expressions",
            "from",
            "from_",
            "where",
            "group",
            "having",
            "order",
            "limit",
            "offset",
        )
        spellings, select = (
            select.expressions,
            with_measures(select, measures) if measures else select,
        )
        self._fields, self._items, parts = density.fields, select.expressions, select.args
        if source := parts.get("from_") or parts.get("from"):
            if type(source.this) is not exp.Table or type(source.this.this) is not exp.Identifier:
                raise unsupported(source, "Name one table, by any name.")
            only(source.this, "this", "alias", "db", "catalog")
            if alias := source.this.args.get("alias"):
                only(alias, "this")
        region = region_of(parts["where"].this, self._fields) if parts.get("where") else [{}]
        self.query, self._maker = Query([region], []), KeyMaker(density, region)
        self._values = ValueReader(self.query, self._fields, self._aliased)
        self._key_nodes: list[Node] = []
        order = parts["order"].expressions if parts.get("order") else []
        if len(self._items) + len(order) > MOST_ITEMS:
            raise InputError(
                f"The query has more than {MOST_ITEMS} expressions. Split it.", "query"
            )
        if parts.get("group"):
            self._group(parts["group"])
        for item, spelling in zip(self._items, spellings, strict=True):
            output = self._output(item.unalias())
            self.query.outputs.append(
                (
                    self._name(spelling, output if item == spelling else None)
                    if measures
                    else self._name(item, output),
                    output,
                )
            )
        if parts.get("having"):
            self.query.having = self._values.condition(parts["having"].this)
        for item in order:
            only(item, "this", "desc", "nulls_first")
            by = self._output(self._referred(item.this, aliases_first=True))
            self.query.order.append(
                Order(by, bool(item.args.get("desc")), bool(item.args.get("nulls_first")))
            )
        first, count = (self._count(parts.get(name)) for name in ("offset", "limit"))
        self.query.rows_kept = slice(first, None if count is None else (first or 0) + count)

    def _count(self, clause: Node) -> int | None:
        if not clause:
            return None
        only(clause, "expression")
        return whole_number(clause.expression)

    def _name(self, item: Node, output: Output | None) -> str:
        if type(item) is exp.Alias:
            return str(item.alias)
        if (
            isinstance(output, Aggregate)
            and output.is_total
            and type(bare(item).this) is not exp.Case
            and type(bare(item)) in (exp.Count, exp.Sum, exp.Avg)
        ):
            return f"{output.function}({'*' if output.column is None else self._fields[output.column].name})"
        if isinstance(output, int):
            column = column_of(item, self._fields)
            return str(item.sql(DIALECT)).lower() if column is None else self._fields[column].name
        return str(item.sql(DIALECT, normalize_functions="lower"))

    def _output(self, node: Node) -> Output:
        if not has_aggregate(node) and (key := self._known_key(node)) is not None:
            return key
        if not node.find(exp.Column, exp.AggFunc):
            raise unsupported(node, HELP)
        return self._values.value(node)

    def _aliased(self, node: Node) -> Node:
        """The aggregate that a name stands for, if no column has it; otherwise the node."""
        found = self._referred(node, aliases_first=False) if type(node) is exp.Column else node
        return found if has_aggregate(found) else node

    def _known_key(self, node: Node) -> int | None:
        for position, known in enumerate(self._key_nodes):
            plain = type(known) is exp.Column
            if (
                column_of(node, self._fields) == column_of(known, self._fields)
                if plain
                else bare(node) == known
            ):
                return position
        return None

    def _referred(self, node: Node, aliases_first: bool) -> Node:
        """The selected expression that a number or an alias stands for; otherwise the node."""
        if type(node) is exp.Literal:
            if not 1 <= whole_number(node) <= len(self._items):
                raise unsupported(node, f"The query selects {len(self._items)} expressions.")
            return self._items[whole_number(node) - 1].unalias()
        if (
            type(node) is exp.Column
            and not node.table
            and (aliases_first or self._fields.find(node.name) is None)
        ):
            for item in self._items:
                if type(item) is exp.Alias and item.alias.lower() == node.name.lower():
                    return item.this
        return node

    def _key(self, node: Node) -> int:
        node = bare(self._referred(node, aliases_first=False))
        if (known := self._known_key(node)) is not None:
            return known
        if len(self._key_nodes) == MOST_KEYS:
            raise InputError(f"GROUP BY has more than {MOST_KEYS} keys. Use fewer.", "query")
        self.query.keys.append(self._maker.key(node))
        self._key_nodes.append(node)
        return len(self._key_nodes) - 1

    def _group(self, group: Node) -> None:
        only(group, "expressions", "rollup", "all")
        nodes = [*group.expressions, *(group.args.get("rollup") or ())]
        if group.args.get("all"):
            nodes += [item.unalias() for item in self._items if not has_aggregate(item)]
        rollups = [node for node in nodes if type(node) is exp.Rollup]
        if len(rollups) > 1:
            raise unsupported(group, "Use one ROLLUP.")
        fixed = [self._key(node) for node in nodes if type(node) is not exp.Rollup]
        rolled = [self._key(node) for rollup in rollups for node in rollup.expressions]
        if rollups and not rolled:  # the spelling WITH ROLLUP
            fixed, rolled = [], fixed
        self.query.groupings = [
            tuple(dict.fromkeys(fixed + rolled[:n])) for n in range(len(rolled), -1, -1)
        ]
