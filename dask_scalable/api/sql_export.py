"""A model as a SQL expression that gives each row's cluster.

A model's `DecisionRule` has parts, each of which is a cluster or belongs to one. The expression
adds up a row's cost for each part, from its numbers and its categories, and picks the cheapest.
All strings here are SQL; a list of "terms" is added up later.
"""

import unicodedata
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.describe.sql_spelling import SqlSpeller, spellings_of, without_markers
from dask_scalable.errors import InputError
from dask_scalable.features.features import FittedFeatures
from dask_scalable.features.rulers import AXIS_FACTORS, radius_of
from dask_scalable.models.family import DecisionRule
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.schema import Column, Ruler
from dask_scalable.sources.arrow_types.missing import MissingValues

Terms = list[str]

_MAX_TERMS = 10**7
# Databases limit a function's arguments, and parsers an expression's depth.
_MAX_ARGUMENTS = 100
_MAX_CHAINED_TERMS = 16

_WHY_NOT_LOOSE_TEXT = (
    "it was fitted with <<match_categories=loose>>. Use predict, or clean the column and fit "
    "without that."
)
# The SQL for a text's composed Unicode form, in the dialects that are known to have some.
_COMPOSED_TEXT = {"duckdb": "NFC_NORMALIZE({})", "postgres": "NORMALIZE({}, NFC)"}


def to_sql(clustering: Clustering, dialect_name: str) -> str:
    """Return the expression for the chosen model, in a dialect that sqlglot knows."""
    fit = clustering.fit
    rule = fit.family.decision_rule(fit.model)
    if rule is None:
        raise InputError(
            "Only K-means, and what <<algorithm=auto>> chooses, has a SQL form. Select it with "
            "<<algorithm=kmeans>>, or make one with refit."
        )
    missing = MissingValues(clustering.settings.reading.missing_values or ())
    speller = SqlSpeller(dialect_name, clustering.scan.columns.columns, missing)
    _check_readable(clustering.scan.schema.in_table.columns, speller)
    _check_size(rule)

    features = clustering.features
    if features.is_cosine:
        number_terms = _cosine_terms(features, rule, speller)
    else:
        number_terms = _number_terms(features, rule, speller)
    category_terms = _category_terms(features, rule, speller)
    costs = [
        _chain(of_numbers + of_categories)
        for of_numbers, of_categories in zip(number_terms, category_terms, strict=True)
    ]
    if len(fit.model) == 1:
        return "0"
    if speller.dialect_name == "duckdb":
        return _cheapest_by_list(costs, rule)
    least = "MIN" if speller.dialect_name == "sqlite" else "LEAST"
    return _cheapest_by_case(costs, rule, least=least)


def _check_readable(columns: Iterable[Column], speller: SqlSpeller) -> None:
    for column in columns:
        why = _WHY_NOT_LOOSE_TEXT if column.stored == "loose" else speller.obstacle(column)
        if why:
            raise InputError(
                f"SQL cannot read column {column.name!r} as the model does: {why}",
                column=column.source,
            )


def _check_size(rule: DecisionRule) -> None:
    n_parts, n_columns = rule.means.shape
    if n_parts * n_columns > _MAX_TERMS:
        raise InputError(
            f"SQL for {n_parts:,} clusters of {n_columns:,} numbers is more than a database would "
            "parse. Use predict, or write the centres."
        )


def _value_of(column: Column, speller: SqlSpeller) -> str:
    """Return a column as a number, text or a truth value, with NULL for declared missing values."""
    markers = speller.missing_markers(column)
    if column.kind == "text":
        return without_markers(speller.as_text(column), list(map(speller.literal, markers)))
    # As floats, large integers would merge with their neighbours.
    is_integer_code = column.kind == "code" and column.stored == "integer"
    if column.kind == "boolean" or is_integer_code:
        value = speller.reference(column)
    else:
        value = speller.as_float(column)
    return without_markers(value, list(map(_number, markers)))


# The cost of a row's numbers


def _number_terms(features: FittedFeatures, rule: DecisionRule, speller: SqlSpeller) -> list[Terms]:
    """Return, for each part, the terms of the cost of a row's numbers."""
    space = features.space
    values = []
    finite_tests = []
    for column, log_scale in zip(features.schema.numeric, space.log_scale, strict=True):
        if column.ruler is None:
            value = _value_of(column, speller)
        else:
            value = _stand_in(column.ruler, column.axis, speller)
        finite_tests.append(_is_finite(value))
        values.append(_asinh(value, log_scale) if log_scale else value)

    terms_by_part = []
    for part, means in enumerate(space.unscale_values(rule.means)):
        deviations = [
            f"({value} - {_number(mean)}) / {_number(scale)}"
            for value, mean, scale in zip(values, means, space.scale, strict=True)
        ]
        terms_by_part.append(_terms_of_part(rule, part, deviations, finite_tests))
    return terms_by_part


def _stand_in(ruler: Ruler, axis: int, speller: SqlSpeller) -> str:
    """Return one axis of a ruler, which is NULL where the row has no place on it."""
    if ruler.kind == "order":
        (column,) = ruler.columns
        tests = _category_tests(column, dict(enumerate(ruler.levels)), speller)
        branches = "".join(f" WHEN {test} THEN {rank}e0" for rank, test in tests.items())
        return f"CASE{branches} END"
    values = [_value_of(column, speller) for column in ruler.columns]
    radius = _number(radius_of(ruler))
    factors = [
        f"{function.upper()}({values[position]} / {radius})"
        for function, position in AXIS_FACTORS[ruler.kind][axis]
    ]
    # Some databases refuse the cosine of infinity.
    has_place = " AND ".join(map(_is_finite, values))
    return f"CASE WHEN {has_place} THEN {' * '.join([radius, *factors])} END"


def _terms_of_part(
    rule: DecisionRule, part: int, deviations: Sequence[str], finite_tests: Sequence[str]
) -> Terms:
    """Return the terms of one part, given each column's scaled deviation from the part's mean."""
    terms = []
    for position, deviation in enumerate(deviations):
        cost = f"POWER({deviation}, 2)"
        if rule.precisions is not None and rule.offsets is not None:
            precision = _number(rule.precisions[part, position])
            offset = _number(rule.offsets[part, position])
            cost = f"{cost} * {precision} + {offset}"
        terms.append(_case(finite_tests[position], then=cost))

    is_complete = _chain(finite_tests, " AND ")
    if deviations and rule.roots is not None:
        joint_cost = _full_covariance_cost(deviations, rule.roots[part])
        terms = [_case(is_complete, then=joint_cost, otherwise=_chain(terms))]
    if deviations and rule.gap_penalty is not None and rule.gap_penalty[part]:
        terms.append(_case(is_complete, then="0e0", otherwise=_number(rule.gap_penalty[part])))
    if rule.constant is not None:
        terms.append(_number(rule.constant[part]))
    return terms


def _full_covariance_cost(deviations: Sequence[str], root: Floats) -> str:
    """Return |root @ deviations|^2 - 2 log det root.

    root: (n_columns, n_columns), lower triangular.
    """
    terms = []
    for row, factors in enumerate(root):
        products = [
            f"{deviations[position]} * {_number(factors[position])}" for position in range(row + 1)
        ]
        terms.append(f"POWER({_chain(products)}, 2)")
    terms.append(_number(-2 * np.log(root.diagonal()).sum()))
    return _chain(terms)


def _cosine_terms(features: FittedFeatures, rule: DecisionRule, speller: SqlSpeller) -> list[Terms]:
    """Return, for each centre, the one term of the cost of a row that is scaled to unit length.

    That cost is -2 row . centre + |centre|^2, over the positions that the row has. Centres have
    unit length, so a complete row needs only its products with them.
    """
    raw_values = [_value_of(column, speller) for column in features.schema.numeric]
    finite_tests = [_is_finite(value) for value in raw_values]
    is_complete = _chain(finite_tests, " AND ")
    values = [_case(test, then=value) for test, value in zip(finite_tests, raw_values, strict=True)]
    squared_length = _chain([f"POWER({value}, 2)" for value in values])
    length = f"NULLIF(SQRT({squared_length}), 0e0)"
    penalties = np.zeros(len(rule.means)) if rule.gap_penalty is None else rule.gap_penalty

    terms_by_centre = []
    for centre, penalty in zip(features.space.unscale_values(rule.means), penalties, strict=True):
        products = []
        squares = []
        for value, test, mean in zip(values, finite_tests, centre, strict=True):
            products.append(f"{value} * {_number(-2 * mean)}")
            squares.append(_case(test, then=_number(mean**2)))
        with_gaps = f"{_chain(squares)} + {_number(penalty)}"
        centre_cost = _case(is_complete, then="1e0", otherwise=with_gaps)
        cost = f"({_chain(products)}) / {length} + {centre_cost}"
        terms_by_centre.append([f"COALESCE({cost}, {_number(penalty)})"])
    return terms_by_centre


# The cost of a row's categories


def _category_terms(
    features: FittedFeatures, rule: DecisionRule, speller: SqlSpeller
) -> list[Terms]:
    """Return, for each part, a term for each categorical column. A missing value costs nothing."""
    terms_by_part: list[Terms] = [[] for _ in rule.means]
    for position, column in enumerate(features.schema.categorical):
        value = _value_of(column, speller)
        is_missing = f"{value} IS NULL"
        if column.kind == "code":
            is_missing += f" OR NOT {_is_finite(value)}"
        test_of_level = _level_tests(features, position, speller)
        level_costs = rule.level_cost * features.space.level_weight  # (n_parts, n_levels)
        for terms, costs in zip(terms_by_part, level_costs, strict=True):
            # The level with the column's own number stands for all its other categories.
            other_cost = costs[position]
            branches = "".join(
                f" WHEN {test} THEN {_number(costs[level])}"
                for level, test in test_of_level.items()
                if costs[level] != other_cost
            )
            terms.append(
                f"CASE WHEN {is_missing} THEN 0e0{branches} ELSE {_number(other_cost)} END"
            )
    return terms_by_part


def _level_tests(features: FittedFeatures, position: int, speller: SqlSpeller) -> dict[int, str]:
    """Return the condition for each level of the categorical column at this position."""
    column = features.schema.categorical[position]
    text_of_level = {
        level: text
        for (column_position, text), level in features.vocabulary.level_of.items()
        if column_position == position
    }
    return _category_tests(column, text_of_level, speller)


def _category_tests(
    column: Column, text_of_level: dict[int, str], speller: SqlSpeller
) -> dict[int, str]:
    """Return, for each of these categories, the condition that the column has it."""
    category_of_level = {level: column.to_json_value(text) for level, text in text_of_level.items()}
    categories = set(category_of_level.values())
    value = _value_of(column, speller)
    composed_text = _COMPOSED_TEXT.get(speller.dialect_name)
    if composed_text and column.kind == "text" and _needs_composing(categories):
        return {
            level: f"{composed_text.format(value)} = {speller.literal(category)}"
            for level, category in category_of_level.items()
        }
    tests = {}
    for level, category in category_of_level.items():
        spellings = spellings_of(category, categories)
        tests[level] = " OR ".join(f"{value} = {speller.literal(form)}" for form in spellings)
    return tests


def _needs_composing(categories: Collection[str]) -> bool:
    """Tell whether a text has to be composed to find its category. It may be partly decomposed."""
    if all(text.isascii() for text in categories):
        return False
    # A model of format version 1 may have categories in other forms.
    return all(unicodedata.is_normalized("NFC", text) for text in categories)


# Picking the cheapest part


def _cheapest_by_list(costs: Sequence[str], rule: DecisionRule) -> str:
    """Return the cluster in DuckDB, which would work out a CASE's operand for every branch."""
    cost_list = "[\n  " + ",\n  ".join(costs) + "\n]"
    # DuckDB's lists count from 1.
    position = (
        f"list_transform([{cost_list}], lambda costs: list_position(costs, list_min(costs)))[1]"
    )
    if rule.owner is None:
        return f"{position} - 1"
    return f"{rule.owner.tolist()}[{position}]"


def _cheapest_by_case(costs: Sequence[str], rule: DecisionRule, *, least: str) -> str:
    """Return the cluster as a CASE on the lowest cost, which the function named `least` finds."""
    clusters = range(len(costs)) if rule.owner is None else rule.owner.tolist()
    branches = "".join(
        f"\n  WHEN {cost} THEN {cluster}" for cluster, cost in zip(clusters, costs, strict=True)
    )
    return f"CASE {_nested_call(least, costs)}{branches}\nEND"


# Small pieces of SQL


def _number(value: float) -> str:
    # With an exponent, databases read it as a float and not as a decimal.
    return f"({float(value):.17e})"


def _is_finite(value: str) -> str:
    return f"{value} BETWEEN -1e300 AND 1e300"


def _case(condition: str, *, then: str, otherwise: str = "0e0") -> str:
    return f"CASE WHEN {condition} THEN {then} ELSE {otherwise} END"


def _asinh(value: str, scale: float) -> str:
    """Return asinh(value / scale) written out, since few databases have ASINH."""
    scaled = f"{value} / {_number(scale)}"
    return f"SIGN({value}) * LN(ABS({scaled}) + SQRT(POWER({scaled}, 2) + 1e0))"


def _nested_call(function: str, arguments: Sequence[str]) -> str:
    """Return a call of a function such as LEAST, as calls on halves if the arguments are many."""
    if len(arguments) > _MAX_ARGUMENTS:
        middle = len(arguments) // 2
        arguments = [
            _nested_call(function, arguments[:middle]),
            _nested_call(function, arguments[middle:]),
        ]
    return f"{function}(\n  " + ",\n  ".join(arguments) + "\n)"


def _chain(terms: Sequence[str], operator: str = " + ") -> str:
    """Join terms by an operator, as a balanced tree if they are many."""
    if len(terms) <= _MAX_CHAINED_TERMS:
        return operator.join(terms)
    middle = len(terms) // 2
    left = _chain(terms[:middle], operator)
    right = _chain(terms[middle:], operator)
    return f"({left}){operator}({right})"
