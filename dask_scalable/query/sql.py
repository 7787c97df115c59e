"""From SQL text to a query."""

import logging
from typing import Any

import sqlglot
from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.query.conditions import region_of
from dask_scalable.query.density import Density
from dask_scalable.query.fields import Fields
from dask_scalable.query.keys import KeyMaker
from dask_scalable.query.request import Aggregate, Order, Query
from dask_scalable.query.syntax import DIALECT, Node, bare, column_of, only, spelled, unsupported, whole_number

MOST_CHARACTERS, MOST_ITEMS, MOST_KEYS = 50_000, 100, 8
_FUNCTIONS = {exp.Count: "count", exp.Sum: "sum", exp.Avg: "avg"}
_EXAMPLE = "SELECT origin, count(*), avg(delay) FROM t WHERE distance > 1000 GROUP BY origin"
_DIALECT = sqlglot.Dialect.get_or_raise(DIALECT)

# It would log that it gave up on a statement, which is refused here anyway.
logging.getLogger("sqlglot").addHandler(logging.NullHandler())


def parse(text: str, density: Density) -> Query:
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise InputError(
            f"A query is SQL text of at most {MOST_CHARACTERS:,} characters. Shorten or split it.", "query"
        )
    try:
        return _Reader(_select(text), density).query
    except RecursionError:
        raise InputError("The query is nested too deeply. Use fewer parentheses.", "query") from None


def condition_of(text: str) -> Node:
    """What would stand after WHERE."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"A condition has at most {MOST_CHARACTERS:,} characters. Shorten it.", "query")
    try:
        select = _select(f"SELECT 1 WHERE {text}")
    except InputError:
        raise InputError(
            f"{text[:80]!r} is not a SQL condition. An example: \"year = 2013 AND origin = 'JFK'\"", "query"
        ) from None
    only(select, "expressions", "where")
    return select.args["where"].this


def _select(text: str) -> Node:
    try:
        statements = [statement for statement in _DIALECT.parse(text) if statement is not None]
    except RecursionError:
        raise
    except Exception as problem:  # on odd input the parser raises more than its own errors
        found: Any = next(iter(getattr(problem, "errors", None) or ()), None)
        place = f" near {found['highlight'][:40]!r} (character {found['col']} of line {found['line']})" if found else ""
        raise InputError(f"The query is not valid SQL{place}. An example: {_EXAMPLE}", "query") from None
    if len(statements) != 1 or type(statements[0]) is not exp.Select or not statements[0].expressions:
        raise InputError(f"Give one plain SELECT, such as: {_EXAMPLE}", "query")
    return statements[0]


def aggregate_of(function: str, column: int | None, fields: Fields) -> Aggregate:
    if function != "count" and column is not None:
        if fields[column].column.kind in ("text", "timestamp"):
            raise InputError(
                f"Column {fields[column].name!r} holds no numbers, so it has no {function}. Use count.",
                column=fields[column].name,
            )
        fields[column].check_unfolded("added up")
    return Aggregate(function, column)


class _Reader:
    def __init__(self, select: Node, density: Density) -> None:
        only(select, "expressions", "from", "from_", "where", "group", "order", "limit", "offset")
        self._fields, self._items, parts = density.fields, select.expressions, select.args
        if source := parts.get("from_") or parts.get("from"):
            if type(source.this) is not exp.Table or type(source.this.this) is not exp.Identifier:
                raise unsupported(source, "Name one table, by any name.")
            only(source.this, "this", "alias", "db", "catalog")
            if alias := source.this.args.get("alias"):
                only(alias, "this")
        region = region_of(parts["where"].this, self._fields) if parts.get("where") else [{}]
        self.query, self._maker = Query(region, []), KeyMaker(density, region)
        self._key_nodes: list[Node] = []
        order = parts["order"].expressions if parts.get("order") else []
        if len(self._items) + len(order) > MOST_ITEMS:
            raise InputError(f"The query has more than {MOST_ITEMS} expressions. Split it.", "query")
        if parts.get("group"):
            self._group(parts["group"])
        self.query.outputs = [(self._name(item), self._output(item.unalias())) for item in self._items]
        for item in order:
            only(item, "this", "desc", "nulls_first")
            by = self._output(self._referred(item.this, aliases_first=True))
            self.query.order.append(Order(by, bool(item.args.get("desc")), bool(item.args.get("nulls_first"))))
        first, count = (self._count(parts.get(name)) for name in ("offset", "limit"))
        self.query.rows_kept = slice(first, None if count is None else (first or 0) + count)

    def _count(self, clause: Node) -> int | None:
        if not clause:
            return None
        only(clause, "expression")
        return whole_number(clause.expression)

    def _name(self, item: Node) -> str:
        if type(item) is exp.Alias:
            return str(item.alias)
        if (aggregate := self._aggregate(item)) is not None:
            return f"{aggregate.function}({'*' if aggregate.column is None else self._fields[aggregate.column].name})"
        column = column_of(item, self._fields)
        return str(item.sql(DIALECT)).lower() if column is None else self._fields[column].name

    def _aggregate(self, node: Node) -> Aggregate | None:
        function = _FUNCTIONS.get(type(node := bare(node)))
        if function is None:
            return None
        only(node, "this", "big_int")
        argument = node.this
        if function == "count" and (argument is None or type(argument) in (exp.Star, exp.Literal)):
            if argument is not None:
                only(argument, "this", "is_string")
            return Aggregate(function, None)
        column = column_of(argument, self._fields)
        if column is None:
            raise unsupported(node, f"Give {function} one plain column.")
        return aggregate_of(function, column, self._fields)

    def _output(self, node: Node) -> Aggregate | int:
        found = self._aggregate(node)
        key = None if found else self._known_key(node)
        if found is None and key is None:
            if column_of(node, self._fields) is not None:
                raise InputError(
                    f"{spelled(node)} is neither in GROUP BY nor inside count, sum or avg. Add it to one.", "query"
                )
            raise unsupported(node, "Select count(*), count, sum or avg of a column, and the expressions of GROUP BY.")
        return found or key or 0

    def _known_key(self, node: Node) -> int | None:
        for position, known in enumerate(self._key_nodes):
            plain = type(known) is exp.Column
            if column_of(node, self._fields) == column_of(known, self._fields) if plain else bare(node) == known:
                return position
        return None

    def _referred(self, node: Node, aliases_first: bool) -> Node:
        """The selected expression that a number or an alias stands for; otherwise the node."""
        if type(node) is exp.Literal:
            if not 1 <= whole_number(node) <= len(self._items):
                raise unsupported(node, f"The query selects {len(self._items)} expressions.")
            return self._items[whole_number(node) - 1].unalias()
        if type(node) is exp.Column and not node.table and (aliases_first or self._fields.find(node.name) is None):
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
            nodes += [item.unalias() for item in self._items if self._aggregate(item.unalias()) is None]
        rollups = [node for node in nodes if type(node) is exp.Rollup]
        if len(rollups) > 1:
            raise unsupported(group, "Use one ROLLUP.")
        fixed = [self._key(node) for node in nodes if type(node) is not exp.Rollup]
        rolled = [self._key(node) for rollup in rollups for node in rollup.expressions]
        if rollups and not rolled:  # the spelling WITH ROLLUP
            fixed, rolled = [], fixed
        self.query.groupings = [tuple(dict.fromkeys(fixed + rolled[:n])) for n in range(len(rolled), -1, -1)]
