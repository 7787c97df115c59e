"""A model for other tools: as scikit-learn objects, or as a SQL expression."""

from collections.abc import Callable, Iterable
from datetime import UTC
from functools import partial
from typing import Any

import numpy as np
from sqlglot import Dialect, exp

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError, listed
from dask_scalable.features.features import FittedFeatures
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.family import DecisionRule
from dask_scalable.schema import Column, unicode_forms
from dask_scalable.sources.arrow_types.missing import MissingValues

Speller = Callable[[Column], str]

_MOST_SQL_TERMS = 10**7
_NOT_IN_SQL = {
    "encoded": "its vectors are not stored as lists. Use predict, or fit on lists.",
    "loose": "it was fitted with <<match_categories=loose>>. Use predict, or clean the column and fit without that.",
}


def to_sklearn(clustering: Clustering) -> Any:
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import Normalizer

    features, fit = clustering.features, clustering.fit
    if categories := listed(column.name for column in features.schema.categorical):
        raise InputError(
            f"scikit-learn's models take no categories, and this one has {categories}. Fit without them."
        )
    space = features.space
    steps = [
        *(
            [Normalizer().fit(np.ones((1, len(space.scale))))]
            if clustering.settings.model.metric == "cosine"
            else []
        ),
        *_transforms(space.log_scale),
        *fit.family.to_sklearn(
            fit.model, space, clustering.settings.model.scale != "none" or space.is_scaled
        ),
    ]
    steps[0].feature_names_in_ = np.array(features.schema.names, object)
    return make_pipeline(*steps) if len(steps) > 1 else steps[0]


def _transforms(log_scale: Floats) -> list[Any]:
    """Steps that need only NumPy and scikit-learn: divide, and take asinh of some columns where they stand."""
    from sklearn.compose import ColumnTransformer
    from sklearn.preprocessing import FunctionTransformer, StandardScaler

    if not log_scale.any():
        return []
    example = np.ones((2, len(log_scale)))
    divide = StandardScaler(with_mean=False).fit(example)
    divide.scale_ = np.where(log_scale > 0, log_scale, 1.0)
    each = [
        (str(j), FunctionTransformer(np.arcsinh) if s else "passthrough", [j])
        for j, s in enumerate(log_scale)
    ]
    return [divide, ColumnTransformer(each).fit(example)]


def to_sql(clustering: Clustering, dialect: str) -> str:
    if (rule := clustering.fit.family.decision_rule(clustering.fit.model)) is None:
        raise InputError(
            "Only K-means, and what <<algorithm=auto>> chooses, has a SQL form. Select it with <<algorithm=kmeans>>, "
            "or make one with refit."
        )
    for column in clustering.scan.schema.columns:
        if why := _NOT_IN_SQL.get(column.stored):
            raise InputError(
                f"SQL cannot read column {column.source!r} as the model does: {why}",
                column=column.source,
            )
    try:
        target = Dialect.get_or_raise(dialect)
    except ValueError:
        raise InputError(
            f"There is no SQL dialect {dialect!r}. Give one such as duckdb, postgres or spark."
        ) from None
    if rule.means.size > _MOST_SQL_TERMS:
        raise InputError(
            f"SQL for {len(rule.means):,} clusters of {rule.means.shape[1]:,} numbers is more than a database would "
            "parse. Use predict, or write the centres."
        )
    costs_of = _cosine_costs if clustering.features.is_cosine else _number_costs
    spelled = partial(
        _in_sql, target, MissingValues(clustering.settings.reading.missing_values or ())
    )
    numbers = costs_of(clustering.features, rule, spelled, dialect)
    categories = _category_costs(clustering.features, rule, spelled, target)
    costs = [_sum([*first, *second]) for first, second in zip(numbers, categories, strict=True)]
    if len(clustering.fit.model) == 1:
        return "0"
    if dialect == "duckdb":
        # It would work out the operand of a CASE again for every branch.
        best = (
            "list_transform([[\n  "
            + ",\n  ".join(costs)
            + "\n]], lambda costs: list_position(costs, list_min(costs)))[1]"
        )
        return f"{best} - 1" if rule.owner is None else f"{rule.owner.tolist()}[{best}]"
    owners = range(len(costs)) if rule.owner is None else rule.owner.tolist()
    branches = "".join(
        f"\n  WHEN {cost} THEN {cluster}" for cluster, cost in zip(owners, costs, strict=True)
    )
    return f"CASE {_least(costs, 'MIN' if dialect == 'sqlite' else 'LEAST')}{branches}\nEND"


def _number(value: float) -> str:
    # With an exponent, databases read it as a float and not as a decimal.
    return f"({float(value):.17e})"


def _number_costs(
    features: FittedFeatures, rule: DecisionRule, spelled: Speller, dialect: str
) -> list[list[str]]:
    """The terms of each part's cost."""
    space, values, known = features.space, [], []
    for column, s in zip(features.schema.numeric, space.log_scale, strict=True):
        if "CAST(TIME_TO_UNIX(" in (value := spelled(column)):
            remedy = "Fit without it, or give another <<dialect>>."
            raise InputError(
                f"Column {column.name!r} holds times, which have no form in {dialect}. {remedy}",
                column=column.name,
            )
        known.append(f"{value} BETWEEN -1e300 AND 1e300")
        # Few databases have ASINH.
        x = f"{value} / {_number(s)}"
        values.append(f"SIGN({value}) * LN(ABS({x}) + SQRT(POWER({x}, 2) + 1e0))" if s else value)
    found, is_complete = [], _sum(known, " AND ")
    for c, means in enumerate(space.unscale(rule.means)):
        offsets = [
            f"({value} - {_number(mean)}) / {_number(scale)}"
            for value, mean, scale in zip(values, means, space.scale, strict=True)
        ]
        squares = [f"POWER({offset}, 2)" for offset in offsets]
        if rule.precisions is not None and rule.offsets is not None:
            squares = [
                f"{own} * {_number(p)} + {_number(o)}"
                for own, p, o in zip(squares, rule.precisions[c], rule.offsets[c], strict=True)
            ]
        terms = [
            f"CASE WHEN {test} THEN {square} ELSE 0e0 END"
            for test, square in zip(known, squares, strict=True)
        ]
        if rule.roots is not None and terms:
            lines = [
                _sum(
                    [
                        f"{offset} * {_number(r)}"
                        for offset, r in zip(offsets, line[: i + 1], strict=False)
                    ]
                )
                for i, line in enumerate(rule.roots[c])
            ]
            whole = _sum(
                [
                    *(f"POWER({line}, 2)" for line in lines),
                    _number(-2 * np.log(rule.roots[c].diagonal()).sum()),
                ]
            )
            terms = [f"CASE WHEN {is_complete} THEN {whole} ELSE {_sum(terms)} END"]
        if rule.gap_penalty is not None and rule.gap_penalty[c] and terms:
            terms.append(
                f"CASE WHEN {is_complete} THEN 0e0 ELSE {_number(rule.gap_penalty[c])} END"
            )
        found.append(terms if rule.constant is None else [*terms, _number(rule.constant[c])])
    return found


def _cosine_costs(
    features: FittedFeatures, rule: DecisionRule, spelled: Speller, dialect: str
) -> list[list[str]]:
    """Centres have unit length, so a complete row needs only its products with them. Others are scaled first."""
    values = [spelled(column) for column in features.schema.numeric]
    tests = [f"{value} BETWEEN -1e300 AND 1e300" for value in values]
    known = [
        f"CASE WHEN {test} THEN {value} ELSE 0e0 END"
        for test, value in zip(tests, values, strict=True)
    ]
    length, is_complete = (
        f"SQRT({_sum([f'POWER({own}, 2)' for own in known])})",
        _sum(tests, " AND "),
    )
    penalties, found = (
        np.zeros(len(rule.means)) if rule.gap_penalty is None else rule.gap_penalty,
        [],
    )
    for means, penalty in zip(features.space.unscale(rule.means), penalties, strict=True):
        product = _sum(
            [f"{own} * {_number(-2 * mean)}" for own, mean in zip(known, means, strict=True)]
        )
        seen = _sum(
            [
                f"CASE WHEN {test} THEN {_number(mean**2)} ELSE 0e0 END"
                for test, mean in zip(tests, means, strict=True)
            ]
        )
        gaps = f"CASE WHEN {is_complete} THEN 1e0 ELSE {seen} + {_number(penalty)} END"
        found.append(
            [f"COALESCE(({product}) / NULLIF({length}, 0e0) + {gaps}, {_number(penalty)})"]
        )
    return found


def _category_costs(
    features: FittedFeatures, rule: DecisionRule, spelled: Speller, target: Dialect
) -> list[list[str]]:
    found = [list[str]() for _ in rule.means]
    for position, column in enumerate(features.schema.categorical):
        value = spelled(column)
        is_gap = f"{value} IS NULL" + f" OR NOT {value} BETWEEN -1e300 AND 1e300" * (
            column.kind == "code"
        )
        named = {
            level: column.shown(text)
            for (own, text), level in features.vocabulary.level_of.items()
            if own == position
        }
        tests = {
            level: " OR ".join(
                f"{value} = {exp.convert(own).sql(target)}" for own in _forms(shown, named.values())
            )
            for level, shown in named.items()
        }
        for terms, cost in zip(found, rule.level_cost * features.space.level_weight, strict=True):
            cases = "".join(
                f" WHEN {test} THEN {_number(cost[level])}"
                for level, test in tests.items()
                if cost[level] != cost[position]
            )
            terms.append(f"CASE WHEN {is_gap} THEN 0e0{cases} ELSE {_number(cost[position])} END")
    return found


def _least(costs: list[str], function: str) -> str:
    """Nested, since databases limit a function's arguments."""
    if len(costs) > 100:
        costs = [
            _least(half, function) for half in (costs[: len(costs) // 2], costs[len(costs) // 2 :])
        ]
    return f"{function}(\n  " + ",\n  ".join(costs) + "\n)"


def _sum(terms: list[str], operator: str = " + ") -> str:
    """As a balanced tree, since parsers limit an expression's depth."""
    if len(terms) <= 16:
        return operator.join(terms)
    return operator.join(
        f"({_sum(half, operator)})" for half in (terms[: len(terms) // 2], terms[len(terms) // 2 :])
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


def _forms(value: Any, others: Iterable[Any]) -> list[Any]:
    """The spellings of a category that are not categories of their own."""
    forms = unicode_forms(value) if isinstance(value, str) else [value]
    return [value, *(own for own in forms[1:] if own not in others)]


def _in_sql(target: Dialect, missing: MissingValues, column: Column) -> str:
    """The column as a float, or as text or a truth value, with NULL for the declared missing values."""
    node, marks = _named(column), list[Any]()
    if column.kind == "text":
        node, marks = exp.cast(node, "text"), [exp.convert(text) for text in missing.texts]
    elif column.kind != "boolean":
        node = exp.cast(
            exp.TimeToUnix(this=node) if column.kind in ("timestamp", "duration") else node,
            "double",
        )
        numbers = [
            float(np.float32(own)) if column.stored == "float32" else own for own in missing.numbers
        ]
        seconds = [own.replace(tzinfo=own.tzinfo or UTC).timestamp() for own in missing.moments]
        marks = [
            exp.Literal.number(f"{own:.17e}")
            for own in {"timestamp": seconds, "duration": []}.get(column.kind, numbers)
        ]
    for mark in marks:
        node = exp.Nullif(this=node, expression=mark)
    return str(node.sql(target))
