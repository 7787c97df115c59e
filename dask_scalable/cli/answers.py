"""A query's answer, as a table for people and as a JSON document."""

import math
from collections.abc import Sequence
from typing import Any

from dask_scalable.cli.columns import console_for_tables, print_columns
from dask_scalable.describe.tables import TextColumns
from dask_scalable.queries.estimation.answer import Answer

# Digits below this share of a column's largest value are not told apart.
_FINEST_SHARE = 1e-4
# Beyond these, numbers are written with an exponent.
_MAX_DECIMALS = 8
_MAX_PLAIN_NUMBER = 1e18


def print_answer(answer: Answer) -> None:
    """Print the keys, and each estimate beside its interval and, if verified, its true value."""
    companion_names = {name for names in answer.estimates.values() for name in names}
    columns: TextColumns = []
    for name, values in answer.columns.items():
        if name in answer.estimates:
            companions = [answer.columns[companion] for companion in answer.estimates[name]]
            if isinstance(values, list):
                columns += _label_columns(name, values, *companions)
            else:
                columns += _number_columns(name, values, *companions)
        elif name not in companion_names:
            columns.append((name, _labels(values)))
    first_name = next(iter(answer.columns))
    starts_with_key = first_name not in answer.estimates
    print_columns(console_for_tables(), columns, n_repeated=1 if starts_with_key else 0)


def _label_columns(
    name: str, values: Any, lows: Any, highs: Any, truths: Any = None
) -> TextColumns:
    """Return the columns of an estimate that is no number, such as the earliest date."""
    intervals = [_label_interval(low, high) for low, high in zip(lows, highs, strict=True)]
    columns = [(name, _labels(values)), ("95% interval", intervals)]
    if truths is not None:
        columns.append(("true", _labels(truths)))
    return columns


def _labels(values: Sequence[Any]) -> list[str]:
    return ["NULL" if value is None else str(value) for value in values]


def _label_interval(low: Any, high: Any) -> str:
    if low is None:
        return ""
    if low == high:
        return "exact"
    return f"{low} to {high}"


def _number_columns(
    name: str, values: Any, lows: Any, highs: Any, truths: Any = None
) -> TextColumns:
    """Return the columns of a numeric estimate, all in one format. Arrays are (n_groups,)."""
    ends = list(zip(lows.tolist(), highs.tolist(), strict=True))
    number_format = _number_format(values.tolist(), widths=[high - low for low, high in ends])
    intervals = [_number_interval(low, high, number_format) for low, high in ends]
    columns = [(name, _numbers(values.tolist(), number_format)), ("95% interval", intervals)]
    if truths is not None:
        columns.append(("true", _numbers(truths.tolist(), number_format)))
    return columns


def _number_format(values: Sequence[float], widths: Sequence[float]) -> str:
    """Return a format that shows two digits of the narrowest interval, or six of the values."""
    open_widths = [width for width in widths if 0 < width < math.inf]
    magnitudes = [abs(value) for value in values if value and math.isfinite(value)]
    are_exact_integers = not open_widths and all(size.is_integer() for size in magnitudes)
    if not magnitudes or are_exact_integers:
        return "z,.0f"
    largest = max(magnitudes)
    resolution = max(min(open_widths, default=0), largest * _FINEST_SHARE)
    n_decimals = 1 - math.floor(math.log10(resolution))
    if n_decimals > _MAX_DECIMALS or largest > _MAX_PLAIN_NUMBER:
        return "z.6g"
    return f"z,.{max(n_decimals, 0)}f"


def _numbers(values: Sequence[float], number_format: str) -> list[str]:
    return ["NULL" if math.isnan(value) else format(value, number_format) for value in values]


def _number_interval(low: float, high: float, number_format: str) -> str:
    if math.isnan(low):
        return ""
    if low == high:
        return "exact"
    return f"{low:{number_format}} to {high:{number_format}}"


def answer_document(answer: Answer) -> dict[str, Any]:
    """Return the answer for JSON: the names of its columns, and an object for each row."""
    names = list(answer.columns)
    columns = []
    for values in answer.columns.values():
        python_values = values if isinstance(values, list) else values.tolist()
        columns.append([_json_value(value) for value in python_values])
    rows = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    return {"columns": names, "rows": rows}


def _json_value(value: Any) -> Any:
    """Return None for a number that is not finite, seconds for a duration, and text for a time."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if hasattr(value, "total_seconds"):
        return value.total_seconds()
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return value
