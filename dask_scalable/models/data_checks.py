"""What a summary shows to be doubtful in the table: undeclared sentinels, and categories that may be one."""

import re

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.errors import listed
from dask_scalable.notes import Note
from dask_scalable.schema import Column, Schema, loose_text
from dask_scalable.summary.summary import Summary

_SENTINEL = re.compile(
    r"-?(9{2,}(\.9+)?|8{4,}|7{4,}|9{3,}[78])|-[19]|-32768|-?32767|65535|-2147483648|2147483647|4294967295"
    r"|(0001-01-01|1899-12-3[01]|1900-01-01|1970-01-01|2099-12-31|9999-12-31)"
)
# The share of rows that a column may have in categories new to the model, beyond the share that the fit folded.
_MANY_UNSEEN = 0.05


def sentinel_notes(summary: Summary, schema: Schema) -> list[Note]:
    """A sentinel is a column's least or greatest value, looks made up, and stands well apart from the others."""
    found: dict[str, str] = {}
    for j, column in enumerate(schema.numeric):
        for value in (
            (summary.totals.low[j], summary.totals.high[j])
            if column.source not in schema.vectors
            else ()
        ):
            text = _spelled(column, value)
            if _SENTINEL.fullmatch(text) and _stands_apart(value, summary.sample.rows.values[:, j]):
                found[column.name] = text
    shown = listed(f"{name} ({text})" for name, text in found.items())
    return [
        Note.of("sentinels", shown, ",".join(dict.fromkeys(found.values())), columns=found)
    ] * bool(found)


def _spelled(column: Column, value: float) -> str:
    if not np.isfinite(value) or column.kind == "duration":
        return ""
    if column.kind == "timestamp":
        return str(column.shown(value)).removesuffix("T00:00:00")
    return str(column.as_read(value)).removesuffix(".0")


def _stands_apart(value: float, sample: Floats) -> bool:
    others = sample[(sample != value) & ~np.isnan(sample)]
    if len(np.unique(others[:2000])) < 3:
        return False
    gap, span = np.abs(others - value).min(), np.ptp(others)
    if value == -1:
        return bool(others.min() >= 0 and span >= 10 and (sample == value).mean() >= 0.01)
    # Below zero, among values that are not, it need not be far.
    return bool(gap > span or (value <= -99 and others.min() >= 0))


def variant_notes(summary: Summary, schema: Schema) -> list[Note]:
    first, found = dict[tuple[int, str], str](), dict[str, str]()
    columns = schema.categorical
    for position, text in summary.vocabulary.named:
        if (other := first.setdefault((position, loose_text(text)), text)) != text:
            found.setdefault(columns[position].name, f"{other[:30]!r} and {text[:30]!r}")
    shown = listed((f"{name} ({pair})" for name, pair in found.items()), 5)
    return [Note.of("variants", shown, columns=found)] * bool(found)


def folded_shares(summary: Summary) -> Floats:
    """Of each categorical column's values, the share that counts as "other"."""
    columns, weight = summary.vocabulary.columns, summary.level_weight
    return weight[:columns] / np.maximum(
        np.bincount(summary.vocabulary.column_of, weight, columns), 1e-300
    )


def unseen_shares(old: Summary, new: Summary) -> Floats:
    """Of each categorical column's values in `new`, the share that `old` has no level for."""
    column, weight, count = new.vocabulary.column_of, new.level_weight, new.vocabulary.columns
    is_unseen = new.vocabulary.levels_in(old.vocabulary) < count
    return np.bincount(column, weight * is_unseen, count) / np.maximum(
        np.bincount(column, weight, count), 1e-300
    )


def unseen_notes(schema: Schema, shares: Floats, usual: Floats) -> list[Note]:
    found = {
        column.name: f"{column.name} ({share:.0%} of values)"
        for column, share, before in zip(schema.categorical, shares, usual, strict=True)
        if share > before + _MANY_UNSEEN
    }
    return [Note.of("unseen", listed(found.values()), columns=found)] * bool(found)
