"""Which of a text file's first lines name its columns, and which only stand above or below those."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dask_scalable.sources.formats.text.values import is_gap

Record = Sequence[str]

NUMBER = re.compile(r"\s*[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?\s*")
_MOST_TITLE_LINES = 30
_VALUE = re.compile(r"[-+\u2212($€£¥ ]*[.,]?\d(?!/[a-z])")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[^\w]*|°\w|[A-Z]{3}|(?i:[ymd]{2,4}([-/.][ymd]{2,4})+.*|units?|count|years?|days?|percent)"
    r"|([kcmµnMG]?(m|g|s|l|L|Wh?|V|A|J|N|Pa|Hz|B)|h|min|K|lbs?|ft|in|mi|pcs|ppm|hPa|mph|deg ?\w?|1)"
    r"(\^?[23²³])?(/\w{1,3})?"
)


class Header(NamedTuple):
    names: list[str]
    lines: int  # records that it takes up
    units: list[str]  # of a row under the names
    groups: list[str]  # of a row above them that names need not repeat


def header_position(records: Sequence[Record], width: int) -> int:
    """Lines above the header have fewer fields, or only their first filled, as a spreadsheet pads a title."""
    for position, fields in enumerate(records[:_MOST_TITLE_LINES]):
        is_lone = width > 1 and not any(map(str.strip, fields[1:]))
        is_short = len(fields) < width - 1 or (
            len(fields) < width
            and position + 1 < len(records)
            and not any(map(NUMBER.fullmatch, records[position + 1]))
        )
        if not (is_lone or is_short or fields[0].startswith("# ")):
            return position
    return 0


def header_of(records: Sequence[Record]) -> Header:
    """`records` begin with the header. The next belongs to it if it has words wherever the rest have values."""
    first, *rest = ([field.strip() for field in record] for record in records)
    plain = Header(first, 1, [], [])
    if len(rest) < 2 or len(second := rest[0]) != len(first):
        return plain
    columns = [
        [row[j] for row in rest[1:] if j < len(row) and not is_gap(row[j])]
        for j in range(len(first))
    ]
    typed = [
        j
        for j, own in enumerate(columns)
        if sum(bool(_VALUE.match(value)) for value in own) > 0.8 * len(own)
    ]
    said = [second[j] for j in typed if not is_gap(second[j])]
    if not said or any(map(_VALUE.match, said)):
        return plain
    words = [
        (second[j], own)
        for j, own in enumerate(columns)
        if j not in typed and not is_gap(second[j])
    ]
    if any(word in own for word, own in words):
        return plain
    is_grouped = "" in first[1:] or len(set(first)) < len(first)
    if is_grouped and all(second[1:]) and not all(map(_UNIT.fullmatch, said)):
        if len(set(second)) == len(second):
            return Header([second[0] or first[0], *second[1:]], 2, [], list(filter(None, first)))
        groups = [next(filter(None, first[j::-1]), "") for j in range(len(first))]
        return Header(
            [f"{group} {name}".strip() for group, name in zip(groups, second, strict=True)],
            2,
            [],
            [],
        )
    units = [*said, *(word for word, _ in words)]
    is_sure = all(map(_UNIT.fullmatch, units)) or (
        len(set(said)) > 1 and all(_UNIT.fullmatch(w) for w, _ in words)
    )
    return Header(first, 2, [word for word in second if not is_gap(word)], []) if is_sure else plain
