"""A cube's document and a query's answer, for people and as JSON."""

import math
from collections.abc import Sequence
from typing import Any

from dask_scalable.cli.columns import console_for_tables, print_columns, shortened
from dask_scalable.describe.tables import accuracy
from dask_scalable.formatting import counted
from dask_scalable.queries.estimation.answer import Answer


def print_cube(document: dict[str, Any]) -> None:
    console, exact = console_for_tables(), document["exact_rows"]
    passes = "one scan" if document["passes"] == 1 else f"{document['passes']} passes"
    console.print(
        f"Cube of {counted(document['rows'], 'row')} in {document['bytes']:,} bytes, {passes}\n",
        style="bold",
    )
    console.print("Columns: " + ", ".join(map(shortened, document["columns"])))
    for name, text in document["measures"].items():
        console.print(f"Measure: {shortened(name)} = {text}")
    if not document["components"]:
        console.print("It holds every row, so its answers are exact.")
        return
    if names := ", ".join(map(shortened, document["exact_by"])):
        console.print(f"COUNT, SUM and AVG are exact by any one of: {names}")
    console.print(
        f"{counted(document['components'], 'component')}; {counted(exact, 'outlier')} kept as exact rows",
        end="",
    )
    console.print(
        f", and {more:,} more in components of their own.\n"
        if (more := document["clustered_outliers"])
        else ".\n"
    )
    print_columns(console, accuracy(document), fixed=1)
    console.print(
        "Measured against true answers, on random ranges in 1 to 4 columns that hold 0.1% of the rows or more."
        + " GROUPED is on groups of 100 rows or more, by one or two keys with up to two filters."
        * ("grouped" in document["accuracy"])
    )


def print_answer(found: Answer) -> None:
    columns = []
    for name, values in found.columns.items():
        if name in found.estimates and isinstance(values, list):
            low, high, *exact = (found.columns[other] for other in found.estimates[name])
            columns.append((name, list(map(_label, values))))
            ends = zip(low, high, strict=True)
            columns.append(
                (
                    "95% interval",
                    ["" if a is None else "exact" if a == b else f"{a} to {b}" for a, b in ends],
                )
            )
            columns += [("true", list(map(_label, true))) for true in exact]
        elif name in found.estimates:
            low, high, *exact = (found.columns[other].tolist() for other in found.estimates[name])
            style = _style(values.tolist(), low, high)
            columns.append((name, [_number(value, style) for value in values.tolist()]))
            columns.append(
                ("95% interval", [_interval(*ends, style) for ends in zip(low, high, strict=True)])
            )
            columns += [("true", [_number(value, style) for value in true]) for true in exact]
        elif not any(name in further for further in found.estimates.values()):
            columns.append((name, list(map(_label, values))))
    print_columns(
        console_for_tables(), columns, fixed=int(next(iter(found.columns)) not in found.estimates)
    )


def _label(value: Any) -> str:
    return "NULL" if value is None else str(value)


def _style(values: Sequence[float], low: Sequence[float], high: Sequence[float]) -> str:
    """Two digits of the narrowest interval, or six of the values if all are exact."""
    widths = [b - a for a, b in zip(low, high, strict=True) if 0 < b - a < math.inf]
    sizes = [abs(value) for value in values if value and math.isfinite(value)]
    if not sizes or (not widths and all(size.is_integer() for size in sizes)):
        return "z,.0f"
    decimals = 1 - math.floor(math.log10(max(min(widths, default=0), max(sizes) * 1e-4)))
    return "z.6g" if decimals > 8 or max(sizes) > 1e18 else f"z,.{max(decimals, 0)}f"


def _number(value: float, style: str) -> str:
    return format(value, style) if value == value else "NULL"


def _interval(low: float, high: float, style: str) -> str:
    return "" if low != low else "exact" if low == high else f"{low:{style}} to {high:{style}}"


def answer_document(found: Answer) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, float):
            return value if math.isfinite(value) else None
        return (
            value.total_seconds()
            if hasattr(value, "total_seconds")
            else value.isoformat()
            if hasattr(value, "isoformat")
            else value
        )

    columns = [
        list(map(plain, values if isinstance(values, list) else values.tolist()))
        for values in found.columns.values()
    ]
    return {
        "columns": list(found.columns),
        "rows": [dict(zip(found.columns, row, strict=True)) for row in zip(*columns, strict=True)],
    }
