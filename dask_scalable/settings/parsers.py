"""Parsers from a setting's spelling in the shell, or its natural Python value, to one form.

Each raises a `ValueError` whose text tells the user what to give instead.
"""

import codecs
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from dask_scalable.settings.limits import ALGORITHMS, MAX_K

Parser = Callable[[Any], Any]
Centres = tuple[Mapping[str, Any] | tuple[float, ...], ...]

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SECONDS_IN = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600}
_MIN_PERIOD = 1e-18
_MAX_PERIOD = 1e18
_MAX_COLUMN_WEIGHT = 1e6


def items_of(value: Any) -> list[Any]:
    """Return the items of comma-separated text or of a collection, or else the value alone."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    if isinstance(value, Iterable):
        return list(value)
    return [value]


def whole_number(least: int, most: int = 2**63 - 1) -> Parser:
    """Return a parser of whole numbers from `least` to `most`."""

    def parse(value: Any) -> int:
        if isinstance(value, bool) or not re.fullmatch(r"\s*[-+]?\d+\s*", str(value)):
            raise ValueError("it must be a whole number")
        if int(value) < least:
            raise ValueError(f"it must be at least {least}")
        if int(value) > most:
            raise ValueError(f"the limit is {most:,}")
        return int(value)

    return parse


def _as_float(value: Any) -> float:
    """Return NaN, which is in no range, for anything but a number."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def positive(below: float = math.inf) -> Parser:
    """Return a parser of numbers above 0 and under `below`."""

    def parse(value: Any) -> float:
        if 0 < _as_float(value) < below:
            return float(value)
        if below == math.inf:
            raise ValueError("it must be a number above 0")
        raise ValueError(f"it must be a number above 0 and below {below:g}")

    return parse


def not_negative(value: Any) -> float:
    """Parse a finite number from 0 up."""
    if 0 <= _as_float(value) < math.inf:
        return float(value)
    raise ValueError("it must be a number from 0 up")


def share(value: Any) -> float:
    """Parse a number above 0 and at most 1."""
    if 0 < _as_float(value) <= 1:
        return float(value)
    raise ValueError("it must be a number above 0, and at most 1")


def one_of(*choices: str) -> Parser:
    """Return a parser that takes only these words."""

    def parse(value: Any) -> str:
        if value not in choices:
            raise ValueError(f"choose from {', '.join(choices)}")
        return str(value)

    return parse


def column_names(value: Any) -> tuple[str, ...]:
    """Parse names of columns, and drop repeats."""
    names = tuple(dict.fromkeys(str(name) for name in items_of(value)))
    if isinstance(value, str) and not names:
        raise ValueError("name at least one column")
    return names


def texts(value: Any) -> tuple[str, ...]:
    """Parse a list of values, and keep each as text."""
    return tuple(str(item) for item in items_of(value))


def cluster_counts(value: Any) -> tuple[int, ...]:
    """Parse numbers and ranges of clusters into rising order. "auto" gives none."""
    items = items_of(value)
    is_auto = value == "auto" if isinstance(value, str) else items in (["auto"], [])
    if is_auto:
        return ()
    parse_count = whole_number(1, MAX_K)
    counts: set[int] = set()
    for item in items:
        first, dots, last = str(item).partition("..")
        span = range(parse_count(first), parse_count(last if dots else first) + 1)
        if not span:
            raise ValueError("a range runs from low to high, as in 2..30")
        counts.update(span)
    if not counts:
        raise ValueError("give auto, a number, a list such as 5,10,20 or a range such as 2..30")
    return tuple(sorted(counts))


def algorithms(value: Any) -> tuple[str, ...]:
    """Parse the names of model families, or "auto"."""
    parse_name = one_of("auto", *ALGORITHMS)
    # An empty list is refused as an empty name is.
    names = tuple(dict.fromkeys(parse_name(name) for name in items_of(value) or [""]))
    if "auto" in names and len(names) > 1:
        raise ValueError("auto goes alone")
    return names


def byte_size(value: Any) -> int:
    """Parse a number of bytes, or a size with its unit."""
    parse_count = whole_number(1)
    if isinstance(value, numbers.Real):
        return parse_count(int(float(value)))
    from dask.utils import parse_bytes

    try:
        return parse_count(parse_bytes(value))
    except (ValueError, AttributeError):
        raise ValueError("give a size such as 512MB or 2GiB") from None


def numbers_by_column(value: Any) -> tuple[tuple[str, float], ...]:
    """Parse COLUMN=NUMBER pairs, or a mapping."""
    items = value.items() if isinstance(value, Mapping) else items_of(value)
    try:
        return tuple(_column_and_number(item) for item in items)
    except (TypeError, ValueError):
        raise ValueError(
            "give COLUMN=NUMBER pairs, such as price=3,depth=0.5, with numbers from 0 up"
        ) from None


def _column_and_number(item: Any) -> tuple[str, float]:
    name, number = item.rsplit("=", 1) if isinstance(item, str) else item
    if not_negative(number) >= _MAX_COLUMN_WEIGHT:
        raise ValueError("too large")
    return str(name).strip(), float(number)


def periods(value: Any) -> tuple[tuple[str, float], ...]:
    """Parse COLUMN=PERIOD pairs, or a mapping."""
    items = value.items() if isinstance(value, Mapping) else items_of(value)
    period_of = {}
    try:
        for item in items:
            name, period = item.rsplit("=", 1) if isinstance(item, str) else item
            period_of[str(name).strip()] = not_negative(period)
    except (TypeError, ValueError):
        raise ValueError("give COLUMN=PERIOD pairs, such as hour=24,month=12") from None
    if any(period and not _MIN_PERIOD <= period <= _MAX_PERIOD for period in period_of.values()):
        raise ValueError(f"give periods from {_MIN_PERIOD:g} to {_MAX_PERIOD:g}")
    return tuple(period_of.items())


def latitude_and_longitude(value: Any) -> tuple[str, ...]:
    """Parse the names of two columns, or of none."""
    names = column_names(value)
    if len(names) not in (0, 2):
        raise ValueError("name two columns, the latitude and then the longitude")
    return names


def measures(value: Any) -> tuple[tuple[str, str], ...]:
    """Parse NAME=SQL pairs, or a mapping. Text is one pair, since SQL has commas of its own."""
    if isinstance(value, Mapping):
        items = list(value.items())
    elif isinstance(value, str):
        items = [value]  # type: ignore[list-item]
    else:
        items = items_of(value)
    pairs = tuple(_name_and_expression(item) for item in items)
    if len({name.lower() for name, _ in pairs}) < len(pairs):
        raise ValueError("give each a name of its own")
    return pairs


def _name_and_expression(item: Any) -> tuple[str, str]:
    parts = item.split("=", 1) if isinstance(item, str) else items_of(item)
    if len(parts) != 2 or not all(isinstance(part, str) and part.strip() for part in parts):
        raise ValueError("give a name and a SQL expression, such as revenue=Quantity * UnitPrice")
    name, expression = parts
    return name.strip(), expression.strip()


def centres(value: Any) -> Centres:
    """Parse starting centres: a data frame, mappings from column to value, or rows of numbers."""
    rows = value.to_dict("records") if hasattr(value, "to_dict") else value
    try:
        parsed = tuple(
            dict(row) if isinstance(row, Mapping) else tuple(map(float, row)) for row in rows
        )
    except (TypeError, ValueError):
        parsed = ()
    if not parsed or isinstance(value, str):
        raise ValueError("give one {column: value} or one row of numbers for each cluster")
    return parsed


def text(value: Any) -> str:
    """Parse text that is not blank. A statement of SQLAlchemy gives its SQL."""
    if hasattr(value, "compile"):
        value = str(value.compile(compile_kwargs={"literal_binds": True}))
    if not isinstance(value, str) or not value.strip():
        raise ValueError("give some text")
    return value


def delimiter(value: Any) -> str:
    """Parse the character between the fields of CSV, or its name."""
    character = _DELIMITER_NAMES.get(str(value), str(value))
    if len(character) != 1 or not character.isascii() or character in '"\r\n\0':
        raise ValueError("give one character, or tab")
    return character


def encoding(value: Any) -> str:
    """Parse the name of a text encoding into Python's own name for it."""
    try:
        # Codecs such as "hex" are found by the lookup, but encode no text.
        "".encode(str(value))
        return codecs.lookup(str(value)).name
    except (LookupError, ValueError):
        raise ValueError(
            "give the name of an encoding, such as utf-8, cp1252 or shift_jis"
        ) from None


def seconds(value: Any) -> float:
    """Parse a number of seconds, or a time with its unit."""
    spelled = str(value).strip()
    number = re.sub(r"\s*(s|m|min|h)$", "", spelled)
    unit = spelled.removeprefix(number).strip()
    if 0 < _as_float(number) < math.inf:
        return float(number) * _SECONDS_IN[unit]
    raise ValueError("give a time such as 90s, 20m or 2h")


def quorum(value: Any) -> str:
    """Parse how many models must agree: "all", "first" or a share."""
    if value in ("all", "first"):
        return str(value)
    try:
        return str(share(value))
    except ValueError:
        raise ValueError("give all, first, or a share such as 0.5") from None
