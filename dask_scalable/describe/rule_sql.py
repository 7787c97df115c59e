"""The parts of a cluster's rule as SQL that DuckDB, PostgreSQL and `--where` all accept."""

from typing import Any

from dask_scalable.schema import Column
from dask_scalable.sources.arrow_types.missing import MissingValues

_MIDNIGHT = " 00:00:00"


def column_expression(column: Column) -> str:
    """Return the SQL that reads a column, such as `"address"."city"` or `"scores"[1]`."""
    fields = [step for step in column.path if isinstance(step, str)]
    list_positions = [step for step in column.path if isinstance(step, int)]
    expression = ".".join(_quoted(field, '"') for field in fields)
    for position in list_positions:
        # SQL counts from 1.
        expression += f"[{position + 1}]"
    if column.stored == "loose":
        return f"LOWER(TRIM({expression}))"
    return expression


def with_marks_as_null(expression: str, column: Column, missing_values: MissingValues) -> str:
    """Wrap an expression, so that the values that the user declared as missing are null."""
    for literal in _missing_value_literals(column, missing_values):
        expression = f"NULLIF({expression}, {literal})"
    return expression


def _missing_value_literals(column: Column, missing_values: MissingValues) -> list[str]:
    """Return those of the declared missing values that this column can hold."""
    if column.kind in ("number", "code"):
        return [repr(number).removesuffix(".0") for number in missing_values.numbers]
    if column.kind == "timestamp":
        return [
            _literal(str(moment).removesuffix(_MIDNIGHT)) for moment in missing_values.datetimes
        ]
    if column.kind == "text":
        return [_literal(spelling) for spelling in missing_values.spellings]
    return []


def threshold_literal(column: Column, threshold: float) -> str:
    """Return a threshold as a number or, for a timestamp, as a quoted date with any time of day."""
    if column.kind == "timestamp":
        moment = column.to_json_value(threshold)
        # Seconds that are too far off for a date stay a number.
        if isinstance(moment, str):
            return _literal(moment.replace("T", " ").removesuffix(_MIDNIGHT))
    return f"{threshold:z.15g}"


def is_among(expression: str, values: list[Any], *, is_negated: bool) -> str:
    """Return the condition that an expression has one of `values` or, if negated, none."""
    literals = [_literal(value) for value in values]
    if len(literals) == 1:
        operator = "<>" if is_negated else "="
        return f"{expression} {operator} {literals[0]}"
    operator = "NOT IN" if is_negated else "IN"
    return f"{expression} {operator} ({', '.join(literals)})"


def _literal(value: Any) -> str:
    """Return a text, a number or a boolean as SQL spells it."""
    if isinstance(value, str):
        return _quoted(value, "'")
    return str(value).upper()


def _quoted(text: str, quote: str) -> str:
    return quote + text.replace(quote, quote * 2) + quote
