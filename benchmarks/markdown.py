"""Printing results as Markdown tables."""

from collections.abc import Mapping, Sequence
from typing import Any


def heading(title: str, columns: Sequence[str]) -> None:
    """Print a title, and the head of a table with these columns."""
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def row(*cells: Any) -> None:
    """Print one row of the current table."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def verdict(is_met: Any) -> str:
    """Return the word for a target that is met or missed."""
    return "met" if is_met else "MISSED"


def verdicts(targets: Mapping[str, Any]) -> str:
    """Return each target's name with its verdict, in one line."""
    return "; ".join(f"{name} {verdict(is_met)}" for name, is_met in targets.items())


def span(values: Sequence[float], style: str) -> str:
    """Return "low to high", or one number if both look the same in this format."""
    low = format(min(values), style)
    high = format(max(values), style)
    return low if low == high else f"{low} to {high}"
