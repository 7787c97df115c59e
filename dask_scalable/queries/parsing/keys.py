"""The expressions of GROUP BY, as labelled sets of one column's values."""

from typing import Any

from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.parsing.bins import GROUP_BY_HELP, MAX_LABELS, LabelledSets, bins_of
from dask_scalable.queries.parsing.conditions import region_of
from dask_scalable.queries.parsing.syntax import (
    Node,
    check_parts,
    columns_in,
    constant_value,
    unsupported,
    without_parentheses,
)
from dask_scalable.queries.regions import ANY, NULL, Region, ValueSet, extent_in, next_float
from dask_scalable.queries.request import Key
from dask_scalable.schema import OTHER


def key_of(node: Node, density: Density, region: Region) -> Key:
    """Return the key for an expression of GROUP BY: a column, a CASE on one, or its bins.

    Values and bins beyond the ends of the query's `region` get no groups.
    """
    node = without_parentheses(node)
    columns = columns_in(node, density.fields)
    column = columns.pop() if len(columns) == 1 else None
    if column is None:
        raise unsupported(node, GROUP_BY_HELP)
    field = density.fields[column]
    extent = extent_in(region, column)
    low = max(extent.low, field.low)
    high = min(extent.high, field.high)

    if type(node) is exp.Case:
        groups = _groups_of_case(node, density.fields, column)
    elif type(node) is exp.Column:
        groups = _groups_of_values(density, column, low, high)
        groups.append((None, NULL))
    else:
        field.check_unfolded("cut into bins")
        groups = bins_of(node, field, low, max(low, high))
        groups.append((None, NULL))

    set_of_label = _join_equal_labels(groups)
    labels = [
        label
        for label, values in set_of_label.items()
        if values.cuts or (values.null and field.has_nulls)
    ]
    # A column's own values are in order already.
    if type(node) is not exp.Column:
        labels.sort(key=lambda label: (label is None, label))
    return Key(column, labels, [set_of_label[label] for label in labels])


def _join_equal_labels(groups: LabelledSets) -> dict[Any, ValueSet]:
    """Return one set for each label. `month(d)`, for one, repeats its labels every year."""
    set_of_label: dict[Any, ValueSet] = {}
    for label, values in groups:
        if label in set_of_label:
            set_of_label[label] |= values
        else:
            set_of_label[label] = values
    return set_of_label


def _groups_of_values(density: Density, column: int, low: float, high: float) -> LabelledSets:
    """Return a group for each value from `low` to `high` that the column may hold."""
    if low > high:
        return []
    field = density.fields[column]
    distinct_values = density.distinct_values(column, low, high, max_values=MAX_LABELS)
    if distinct_values is None:
        is_time = field.column.kind == "timestamp"
        example = "date_trunc('month', x)" if is_time else "floor(x / 100) * 100"
        raise InputError(
            f"Column {field.name!r} has too many values to group by. Group by its bins, as in "
            f"{example}, or narrow it with WHERE.",
            column=field.name,
        )
    points = [float(point) for point in distinct_values]
    labels = [field.shown(point) for point in points]
    if OTHER in labels:
        # The answer's column can have only one type, and that label is text.
        labels = [str(label) for label in labels]
    sets = [ValueSet((point, next_float(point))) for point in points]
    return list(zip(labels, sets, strict=True))


def _groups_of_case(node: Node, fields: Fields, column: int) -> LabelledSets:
    """Return a group for each WHEN of a CASE, and one for the values that none of them takes."""
    check_parts(node, "ifs", "default")
    labels = []
    sets = []
    remaining = ANY
    for branch in node.args["ifs"]:
        matching = ValueSet()
        for box in region_of(branch.this, fields):
            matching |= box.get(column, ANY)
        taken = matching & remaining
        remaining -= taken
        labels.append(constant_value(branch.args["true"]))
        sets.append(taken)
    default = node.args.get("default")
    labels.append(constant_value(default) if default else None)
    sets.append(remaining)

    known_labels = [label for label in labels if label is not None]
    if len({type(label) for label in known_labels}) > 1:
        raise unsupported(node, "Make its results all text or all numbers.")
    if all(_is_exact_integer(label) for label in known_labels):
        labels = [None if label is None else int(label) for label in labels]
    return list(zip(labels, sets, strict=True))


def _is_exact_integer(label: Any) -> bool:
    """Return whether a constant, which is read as a float, can be shown as an integer."""
    return type(label) is float and label.is_integer() and abs(label) < 2**53
