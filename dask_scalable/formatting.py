"""Values, and parts of a model's document, as people read them in the terminal and on pages."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

# The reason for choosing a model where there was no choice. Pages and tables leave it out.
ONLY_MODEL = "it is the only model"
ASKED_FOR = "it was asked for"
# Stands among a column's values for the rows that have none.
MISSING = "(missing)"

_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+")
# How much of an ISO time is needed for each.
_MONTH_LENGTH = len("2024-01")
_DATE_LENGTH = len("2024-01-31")
_MINUTE_LENGTH = len("2024-01-31T12:00")

# Beyond these, a number is written with an exponent.
_MAX_DECIMALS = 8
_MAX_PLAIN_NUMBER = 1e15

_SHARE_THAT_NEEDS_A_DECIMAL = 0.05
# If fewer of a cluster's rows than this share have a column, its average says how many do.
_NEARLY_ALL = 0.9


def count_with_noun(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 row" or "2,000 rows"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def percent(share: float) -> str:
    """Return a share as a percentage, with a decimal where it is small or close to 100%."""
    if 0 < share < 0.0005:
        return "<0.1%"
    if 0.9995 <= share < 1:
        return ">99.9%"
    if share < 0.1 or 0.99 < share < 1:
        return f"{share:.1%}"
    return f"{share:.0%}"


def whole_percent(share: float) -> str:
    """Return a share as a percentage without decimals, which is 0% or 100% only if it is so."""
    if 0 < share <= 0.005:
        return "<1%"
    if 0.995 <= share < 1:
        return ">99%"
    return f"{share:.0%}"


def all_percents(shares: Sequence[float]) -> list[str]:
    """Return a column's shares as percentages, with decimals only if some share needs them."""
    if any(0 < share < _SHARE_THAT_NEEDS_A_DECIMAL for share in shares):
        return [percent(share) for share in shares]
    return [whole_percent(share) for share in shares]


def readable(value: Any, beside: Any = None) -> str:
    """Return a value as short text, with enough detail to tell it from the one `beside` it.

    A number gets at least three digits. A time is cut to the minute, or to the day if the other
    is in another month. Two times in one minute are written in full.
    """
    if value is None:
        return ""
    if isinstance(value, float):
        magnitude = abs(value)
        if isinstance(beside, float) and value != beside:
            magnitude = min(magnitude, 10 * abs(value - beside))
        return _with_decimals_for(value, magnitude)
    if not _is_iso_time(value):
        return str(value)
    if _is_iso_time(beside) and beside[:_MONTH_LENGTH] != value[:_MONTH_LENGTH]:
        return value[:_DATE_LENGTH]
    if _is_iso_time(beside) and beside != value and beside.startswith(value[:_MINUTE_LENGTH]):
        return value.replace("T", " ")
    return value[:_MINUTE_LENGTH].replace("T", " ").removesuffix(" 00:00")


def all_readable(values: list[Any]) -> list[str]:
    """Return a column's values as text.

    Numbers all get the same decimals, enough for their range. Times are cut to the day.
    """
    numbers = [value for value in values if isinstance(value, float)]
    magnitude = max(map(abs, numbers), default=0.0)
    if numbers and max(numbers) != min(numbers):
        magnitude = min(magnitude, 5 * (max(numbers) - min(numbers)))
    texts = []
    for value in values:
        if isinstance(value, float):
            texts.append(_with_decimals_for(value, magnitude))
        else:
            texts.append(readable(value)[:_DATE_LENGTH])
    return texts


def _with_decimals_for(value: float, magnitude: float) -> str:
    """Write `value` with the decimals that would give `magnitude` three digits."""
    decimals = 0
    if magnitude:
        decimals = max(2 - math.floor(math.log10(magnitude)), 0)
    if decimals > _MAX_DECIMALS or abs(value) >= _MAX_PLAIN_NUMBER:
        return f"{value:z.3g}"
    return f"{value:z,.{decimals}f}"


def _is_iso_time(value: Any) -> bool:
    return isinstance(value, str) and _ISO_TIME.fullmatch(value) is not None


def clock_time(seconds: float | None, *, has_seconds: bool = False) -> str:
    """Return seconds since midnight as a time such as "22:30", or "" for None."""
    if seconds is None:
        return ""
    whole_seconds = round(seconds) if has_seconds else 60 * round(seconds / 60)
    minutes, second = divmod(whole_seconds, 60)
    hours, minute = divmod(minutes, 60)
    text = f"{hours % 24:02}:{minute:02}"
    return f"{text}:{second:02}" if second else text


def as_written(value: Any) -> str:
    """Return one row's value as text, in which a number keeps up to ten digits."""
    if isinstance(value, float):
        return f"{value:.10g}"
    return readable(value)


def trait_figures(trait: dict[str, Any]) -> str:
    """Return a trait's figure against that of the whole table, such as "90% against 30%"."""
    of_cluster = trait["value"]
    of_table = trait["table"]
    if trait["measure"] == "share":
        return f"{percent(of_cluster)} against {percent(of_table)}"
    cluster_text = readable(of_cluster, beside=of_table)
    table_text = readable(of_table, beside=of_cluster)
    figures = f"{trait['measure']} {cluster_text} against {table_text}"
    if trait["known"] < _NEARLY_ALL:
        figures += f"; {whole_percent(1 - trait['known'])} missing"
    return figures


class RowOfCluster(NamedTuple):
    """An example row from a profile, with the number of its cluster."""

    cluster: int
    row: dict[str, Any]


def most_unusual_rows(document: dict[str, Any], count: int) -> Sequence[RowOfCluster]:
    """Return the `count` rows with the highest outlier scores, over all clusters."""
    examples = [
        RowOfCluster(profile["cluster"], row)
        for profile in document["profiles"]
        for row in profile["unusual_rows"]
    ]
    examples.sort(key=lambda example: -example.row["outlier_score"])
    return examples[:count]


def choice_in_words(document: dict[str, Any]) -> list[str]:
    """Return the lines that tell why K and the family were chosen, and what came close."""
    selection = document["selection"]
    has_other_models = any(entry["model"] is not None for entry in selection["runners_up"])
    if has_other_models and document["model"]:
        lines = [f"This is runner-up {document['model']}. Model 0 has K={selection['k']}."]
    else:
        lines = [f"K={selection['k']}, because {selection['why']}."]
        is_only_winner = has_other_models or len(document["models"]) == 1
        if is_only_winner and document["reason"] not in (ONLY_MODEL, ASKED_FOR):
            lines.append(f"{document['name']}, because {document['reason']}.")
    for entry in selection["runners_up"]:
        if entry["model"] is None:
            lines.append(f"Not K={entry['k']}: {entry['why_not']}.")
        else:
            lines.append(
                f"Runner-up, --model {entry['model']}: K={entry['k']}, {entry['why_not']}."
            )
    return lines


def growth_in_words(selection: dict[str, Any]) -> str:
    """Return what the tile tests found, from a document's `selection`."""
    components = count_with_noun(selection["components"], "component")
    words = f"Tile tests grew a mixture of {components}, until {selection['stopped']}."
    if selection["merges"]:
        merges = count_with_noun(len(selection["merges"]), "merge")
        words += f" Then {merges} joined neighbours that no valley separates."
    return words


def drift_in_words(drift: dict[str, Any]) -> str:
    """Return the sentences that tell how new rows differ from old, from a document's `drift`."""
    new_rows = count_with_noun(drift["new_rows"], "new row")
    if drift["new_files"]:
        new_rows += f" in {count_with_noun(drift['new_files'], 'file')}"
    return (
        f"Drift: {new_rows}. Their error under the old centres is {drift['error_ratio']:.3g} times "
        f"that of the old rows, and {drift['share_shift']:.1%} of them would have to change "
        "cluster to be spread as those are."
    )


def rule_quality(profile: dict[str, Any], stability: float) -> str:
    """Return the precision and recall of a cluster's rule, and its stability, as one line."""
    precision = whole_percent(profile["rule"]["precision"])
    recall = whole_percent(profile["rule"]["recall"])
    return f"precision {precision}, recall {recall}; stability {stability:.2f}"
