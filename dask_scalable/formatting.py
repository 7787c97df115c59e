"""Values and traits as people read them, in the terminal and on pages."""

import math
import re
from typing import Any

ONLY_MODEL = "it is the only model"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    return (
        "<0.1%"
        if 0 < share < 0.0005
        else f"{share:.1%}"
        if share < 0.1 or 0.99 < share < 1
        else f"{share:.0%}"
    )


def readable(value: Any, beside: Any = None) -> str:
    """A number gets three digits, or as many as tell it from the one `beside` it."""
    if isinstance(value, float):
        return _in_digits(
            value,
            min(abs(value), 10 * abs(value - beside) or math.inf)
            if isinstance(beside, float)
            else abs(value),
        )
    if _is_moment(value):
        return (
            value[: 10 if _is_moment(beside) and beside[:7] != value[:7] else 16]
            .replace("T", " ")
            .removesuffix(" 00:00")
        )
    return "" if value is None else str(value)


def all_readable(values: list[Any]) -> list[str]:
    """Numbers get the same decimals, enough for their range."""
    numbers = [value for value in values if isinstance(value, float)]
    size = (
        min(max(map(abs, numbers)), 5 * (max(numbers) - min(numbers)) or math.inf)
        if numbers
        else 0.0
    )
    return [
        _in_digits(value, size) if isinstance(value, float) else readable(value)[:10]
        for value in values
    ]


def _in_digits(value: float, size: float) -> str:
    decimals = max(2 - math.floor(math.log10(size)), 0) if size else 0
    return f"{value:z.3g}" if decimals > 8 or abs(value) >= 1e15 else f"{value:z,.{decimals}f}"


def _is_moment(value: Any) -> bool:
    return isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]+", value) is not None


def as_written(value: Any) -> str:
    """One row's value, with its own digits."""
    return f"{value:.10g}" if isinstance(value, float) else readable(value)


def figures_of(trait: dict[str, Any]) -> str:
    value, table = trait["value"], trait["table"]
    if trait["measure"] == "share":
        return f"{percent(value)} against {percent(table)}"
    return (
        "median " * (trait["measure"] == "median")
        + f"{readable(value, table)} against {readable(table, value)}"
    )


def most_unusual(document: dict[str, Any], count: int) -> list[tuple[int, dict[str, Any]]]:
    """(cluster, row), over all clusters."""
    rows = [
        (profile["cluster"], row)
        for profile in document["profiles"]
        for row in profile["unusual_rows"]
    ]
    return sorted(rows, key=lambda entry: -entry[1]["outlier_score"])[:count]


def how_k_came_about(selection: dict[str, Any]) -> list[str]:
    lines = [
        f"Growth stopped at {counted(selection['components'], 'component')}: {selection['stopped']}."
    ]
    if selection["merges"]:
        lines.append(
            f"Then {counted(len(selection['merges']), 'merge')} joined neighbours that no valley separates."
        )
    lines.append(f"K={selection['k']}, because {selection['why']}.")
    return lines + [f"Not K={other['k']}: {other['why_not']}." for other in selection["runners_up"]]


def drift_in_words(drift: dict[str, Any]) -> str:
    files = f" in {counted(drift['new_files'], 'file')}" if drift["new_files"] else ""
    return (
        f"Drift: {counted(drift['new_rows'], 'new row')}{files}. Their error under the old centres is "
        f"{drift['error_ratio']:.3g} times that of the old rows, and {drift['share_shift']:.1%} of them would have to "
        "change cluster to be spread as those are."
    )


def rule_quality(profile: dict[str, Any], stability: float) -> str:
    return (
        "precision {precision:.0%}, recall {recall:.0%}".format_map(profile["rule"])
        + f"; stability {stability:.2f}"
    )
