"""A model for other tools: as scikit-learn objects, or as a SQL expression."""

from typing import Any

import numpy as np
from sqlglot import Dialect, exp

from dask_scalable.errors import InputError, listed
from dask_scalable.models.clustering import Clustering
from dask_scalable.schema import Column


def to_sklearn(clustering: Clustering) -> Any:
    from sklearn.pipeline import make_pipeline

    features, fit = clustering.features, clustering.fit
    if categories := listed(column.name for column in features.schema.categorical):
        raise InputError(f"scikit-learn's models take no categories, and this one has {categories}. Fit without them.")
    steps = fit.family.to_sklearn(fit.model, features.space, clustering.settings.scale == "standard")
    steps[0].feature_names_in_ = np.array(features.schema.names, object)
    return make_pipeline(*steps) if len(steps) > 1 else steps[0]


def to_sql(clustering: Clustering, dialect: str) -> str:
    schema, space, fit = clustering.features.schema, clustering.features.space, clustering.fit
    if (model := fit.family.nearest_centre_rule(fit.model)) is None:
        raise InputError("Only K-means has a SQL form. Select it with <<algorithm=kmeans>>, or make one with refit.")
    try:
        target = Dialect.get_or_raise(dialect)
    except ValueError:
        raise InputError(f"There is no SQL dialect {dialect!r}. Give one such as duckdb, postgres or spark.") from None

    def spelled(node: Any) -> str:
        return str(node.sql(target))

    def number(value: float) -> str:
        # With an exponent, databases read it as a float and not as a decimal.
        return f"({float(value):.17e})"

    means, terms = space.to_table(model.means), [list[str]() for _ in range(len(model))]
    for j, column in enumerate(schema.numeric):
        value = spelled(_as_number(column))
        if value.startswith("CAST(TIME_TO_UNIX("):
            raise InputError(
                f"Column {column.name!r} holds times, which have no form in {dialect}. Fit without it, or give "
                f"another <<dialect>>.",
                column=column.name,
            )
        for own, mean in zip(terms, means[:, j], strict=True):
            offset = f"({value} - {number(mean)}) / {number(space.scale[j])}"
            own.append(f"CASE WHEN {value} BETWEEN -1e300 AND 1e300 THEN POWER({offset}, 2) ELSE 0e0 END")
    for position, column in enumerate(schema.categorical):
        value = spelled(_as_number(column) if column.kind == "code" else _as_category(column))
        is_gap = f"{value} IS NULL" + f" OR NOT {value} BETWEEN -1e300 AND 1e300" * (column.kind == "code")
        named = {
            level: column.shown(text) for (own, text), level in space.vocabulary.level_of.items() if own == position
        }
        tests = {level: f"{value} = {spelled(exp.convert(shown))}" for level, shown in named.items()}
        for own, cost in zip(terms, model.level_cost, strict=True):
            cases = "".join(
                f" WHEN {test} THEN {number(cost[level])}"
                for level, test in tests.items()
                if cost[level] != cost[position]
            )
            own.append(f"CASE WHEN {is_gap} THEN 0e0{cases} ELSE {number(cost[position])} END")
    if len(model) == 1:
        return "0"
    costs = list(map(_sum, terms))
    if dialect == "duckdb":
        # It would work out the operand of a CASE again for every branch.
        return (
            "list_transform([[\n  "
            + ",\n  ".join(costs)
            + "\n]], lambda costs: list_position(costs, list_min(costs)))[1] - 1"
        )
    least = "MIN" if dialect == "sqlite" else "LEAST"
    branches = "".join(f"\n  WHEN {cost} THEN {cluster}" for cluster, cost in enumerate(costs))
    return f"CASE {least}(\n  " + ",\n  ".join(costs) + f"\n){branches}\nEND"


def _sum(terms: list[str]) -> str:
    """As a balanced tree, since parsers limit an expression's depth."""
    return (
        " + ".join(terms)
        if len(terms) <= 16
        else f"({_sum(terms[: len(terms) // 2])}) + ({_sum(terms[len(terms) // 2 :])})"
    )


def _named(column: Column) -> Any:
    node: Any = exp.column(column.source, quoted=True)
    for step in column.path[1:]:
        node = (
            exp.Bracket(this=node, expressions=[exp.convert(step)])
            if isinstance(step, int)
            else exp.Dot(this=node, expression=exp.to_identifier(step, True))
        )
    return node


def _as_number(column: Column) -> Any:
    node = _named(column)
    return exp.cast(exp.TimeToUnix(this=node) if column.kind in ("timestamp", "duration") else node, "double")


def _as_category(column: Column) -> Any:
    return _named(column) if column.kind == "boolean" else exp.cast(_named(column), "text")
