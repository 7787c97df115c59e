"""From the syntax tree of a SELECT to a query, clause by clause.

A measure is a computed column of a cube, which replaces its expression wherever a query spells that
out. A key is one expression of GROUP BY. An output is the position of a key, or else a term: an
aggregate, or arithmetic on aggregates.
"""

from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.parsing.aggregates import SELECT_HELP, AggregateReader
from dask_scalable.queries.parsing.conditions import region_of
from dask_scalable.queries.parsing.keys import key_of
from dask_scalable.queries.parsing.measures import Measures, with_measures
from dask_scalable.queries.parsing.syntax import (
    DIALECT,
    Node,
    check_parts,
    column_of,
    has_aggregate,
    unsupported,
    whole_number,
    without_parentheses,
)
from dask_scalable.queries.parsing.terms import TermReader
from dask_scalable.queries.regions import Region
from dask_scalable.queries.request import Aggregate, Key, Order, Output, Query, SelectItem

MAX_EXPRESSIONS = 100
MAX_KEYS = 8

# sqlglot calls FROM "from" or "from_", depending on its version.
_CLAUSES = ("expressions", "from", "from_", "where", "group", "having", "order", "limit", "offset")


def read_select(select: Node, density: Density, measures: Measures | None) -> Query:
    """Return the query that a SELECT asks, and refuse any part of it that is not understood."""
    check_parts(select, *_CLAUSES)
    written_items = select.expressions
    if measures:
        select = with_measures(select, measures)
    clauses = select.args
    _check_source(clauses.get("from_") or clauses.get("from"))

    region: Region = [{}]
    if clauses.get("where"):
        region = region_of(clauses["where"].this, density.fields)

    order_nodes = clauses["order"].expressions if clauses.get("order") else []
    if len(select.expressions) + len(order_nodes) > MAX_EXPRESSIONS:
        raise InputError(
            f"The query has more than {MAX_EXPRESSIONS} expressions. Split it.", "query"
        )

    # GROUP BY comes first, since the other clauses refer to its keys.
    scope = _SelectScope(select.expressions, density, region)
    groupings: list[tuple[int, ...]] = [()]
    if clauses.get("group"):
        groupings = scope.read_groupings(clauses["group"])
    items = [
        scope.read_item(item, as_written)
        for item, as_written in zip(select.expressions, written_items, strict=True)
    ]
    having = None
    if clauses.get("having"):
        having = scope.terms.read_condition(clauses["having"].this, scope.keys)
    order = [scope.read_order(node) for node in order_nodes]
    return Query(
        regions=scope.aggregates.regions,
        items=items,
        keys=scope.keys,
        groupings=groupings,
        having=having,
        order=order,
        rows_kept=_rows_kept(offset=clauses.get("offset"), limit=clauses.get("limit")),
    )


class _SelectScope:
    """Reads the clauses that refer to each other: by alias, by position or by repeating a key."""

    def __init__(self, items: list[Node], density: Density, region: Region) -> None:
        self._items = items
        self._density = density
        self._fields = density.fields
        self._region = region
        self._key_nodes: list[Node] = []  # the expression of each of `keys`
        self.keys: list[Key] = []
        self.aggregates = AggregateReader(self._fields, region)
        self.terms = TermReader(self._fields, self.aggregates, self._resolve_aggregate_alias)

    def read_groupings(self, group: Node) -> list[tuple[int, ...]]:
        """Add the keys of GROUP BY, and return the positions of the keys of each grouping."""
        check_parts(group, "expressions", "rollup", "all")
        nodes = list(group.expressions)
        if group.args.get("rollup"):
            nodes += group.args["rollup"]
        if group.args.get("all"):
            nodes += [item.unalias() for item in self._items if not has_aggregate(item)]
        rollups = [node for node in nodes if type(node) is exp.Rollup]
        if len(rollups) > 1:
            raise unsupported(group, "Use one ROLLUP.")

        fixed = [self._add_key(node) for node in nodes if type(node) is not exp.Rollup]
        rolled = [self._add_key(node) for rollup in rollups for node in rollup.expressions]
        if rollups and not rolled:
            # The spelling `GROUP BY a, b WITH ROLLUP` rolls up all keys.
            rolled = fixed
            fixed = []

        groupings = []
        for n_kept in range(len(rolled), -1, -1):
            distinct_keys = dict.fromkeys(fixed + rolled[:n_kept])
            groupings.append(tuple(distinct_keys))
        return groupings

    def read_item(self, item: Node, as_written: Node) -> SelectItem:
        """Read an expression of SELECT. `as_written` is the same before measures were put in."""
        output = self._read_output(item.unalias())
        if type(as_written) is exp.Alias:
            name = str(as_written.alias)
        elif item is as_written or item == as_written:
            name = _default_name(as_written, output, self._fields)
        else:
            name = _name_as_written(as_written)
        return SelectItem(name, output)

    def read_order(self, node: Node) -> Order:
        """Read an expression of ORDER BY."""
        check_parts(node, "this", "desc", "nulls_first")
        expression = self._resolve(node.this, aliases_first=True)
        return Order(
            by=self._read_output(expression),
            descending=bool(node.args.get("desc")),
            nulls_first=bool(node.args.get("nulls_first")),
        )

    def _read_output(self, node: Node) -> Output:
        """Return the position of the key that a node repeats, or else the node as a term."""
        if not has_aggregate(node):
            key = self._find_key(node)
            if key is not None:
                return key
        if not node.find(exp.Column, exp.AggFunc):
            raise unsupported(node, SELECT_HELP)
        return self.terms.read_value(node)

    def _add_key(self, node: Node) -> int:
        """Return the position of a key of GROUP BY, after adding it if it is new."""
        node = without_parentheses(self._resolve(node, aliases_first=False))
        position = self._find_key(node)
        if position is not None:
            return position
        if len(self.keys) == MAX_KEYS:
            raise InputError(f"GROUP BY has more than {MAX_KEYS} keys. Use fewer.", "query")
        self.keys.append(key_of(node, self._density, self._region))
        self._key_nodes.append(node)
        return len(self.keys) - 1

    def _find_key(self, node: Node) -> int | None:
        """Return the position of the key that is the same column or expression, if any is."""
        for position, key_node in enumerate(self._key_nodes):
            if type(key_node) is exp.Column:
                is_same = column_of(node, self._fields) == self.keys[position].column
            else:
                is_same = without_parentheses(node) == key_node
            if is_same:
                return position
        return None

    def _resolve(self, node: Node, *, aliases_first: bool) -> Node:
        """Return the selected expression that a number or an alias stands for, or else the node.

        `aliases_first` says whether an alias hides a column of the same name.
        """
        if type(node) is exp.Literal:
            number = whole_number(node)
            if not 1 <= number <= len(self._items):
                raise unsupported(node, f"The query selects {len(self._items)} expressions.")
            return self._items[number - 1].unalias()
        is_plain_name = type(node) is exp.Column and not node.table
        if is_plain_name and (aliases_first or self._fields.find(node.name) is None):
            for item in self._items:
                if type(item) is exp.Alias and item.alias.lower() == node.name.lower():
                    return item.this
        return node

    def _resolve_aggregate_alias(self, node: Node) -> Node:
        """Return the aggregate that a name stands for if no column has it, or else the node."""
        if type(node) is not exp.Column:
            return node
        expression = self._resolve(node, aliases_first=False)
        return expression if has_aggregate(expression) else node


def _check_source(source: Node | None) -> None:
    """Refuse a FROM clause that does more than name one table."""
    if not source:
        return
    table = source.this
    if type(table) is not exp.Table or type(table.this) is not exp.Identifier:
        raise unsupported(source, "Name one table, by any name.")
    check_parts(table, "this", "alias", "db", "catalog")
    if alias := table.args.get("alias"):
        check_parts(alias, "this")


def _default_name(item: Node, output: Output, fields: Fields) -> str:
    """Name an item without an alias. A plain column or total is spelled as the table spells it."""
    if isinstance(output, int):
        column = column_of(item, fields)
        if column is None:
            return str(item.sql(DIALECT)).lower()
        return fields[column].name
    if isinstance(output, Aggregate) and output.is_total:
        call = without_parentheses(item)
        if type(call) in (exp.Count, exp.Sum, exp.Avg) and type(call.this) is not exp.Case:
            argument = "*" if output.column is None else fields[output.column].name
            return f"{output.function}({argument})"
    return _name_as_written(item)


def _name_as_written(item: Node) -> str:
    """Return an item's SQL as its name, with functions in lower case."""
    return str(item.sql(DIALECT, normalize_functions="lower"))


def _rows_kept(*, offset: Node | None, limit: Node | None) -> slice:
    """Return the slice of the answer's rows that OFFSET and LIMIT leave."""
    first = _row_count(offset) if offset else 0
    if not limit:
        return slice(first, None)
    return slice(first, first + _row_count(limit))


def _row_count(clause: Node) -> int:
    """Return the number in a LIMIT or OFFSET clause."""
    check_parts(clause, "expression")
    return whole_number(clause.expression)
