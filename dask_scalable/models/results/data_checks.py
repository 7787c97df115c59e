"""What a summary shows to be doubtful in the table, as notes.

That is rows and values left out, undeclared sentinels, categories that may be one, and categories
that a model has never seen.
"""

import re

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.errors import join_names
from dask_scalable.models.base import TINY
from dask_scalable.notes import Note
from dask_scalable.schema import Column, Schema, loose_text
from dask_scalable.summary.summary import Summary

# Values that often stand for "missing".
_SENTINEL = re.compile(
    r"""
    -?(9{2,}(\.9+)? | 8{4,} | 7{4,} | 9{3,}[78]) | -[19]
    # The limits of integer types
    | -32768 | -?32767 | 65535 | -2147483648 | 2147483647 | 4294967295
    # The first and last dates of common systems
    | 0001-01-01 | 1899-12-3[01] | 1900-01-01 | 1970-01-01 | 2099-12-31 | 9999-12-31
    """,
    re.VERBOSE,
)
_ROWS_TO_COUNT_DISTINCT = 2000
_MAX_SHOWN_CHARACTERS = 30
_MAX_SHOWN_VARIANTS = 5
# The share of a column's values that may be new to the model, beyond the share that the fit folded.
_MAX_UNSEEN_SHARE = 0.05


def summary_notes(summary: Summary, schema: Schema) -> list[Note]:
    """Return all notes on the table that follow from its summary."""
    return [
        *_count_notes(summary, schema),
        *_folded_notes(summary, schema),
        *_sentinel_notes(summary, schema),
        *_variant_notes(summary, schema),
    ]


def _count_notes(summary: Summary, schema: Schema) -> list[Note]:
    """Count the rows that were set aside, and the values that are infinite or missing."""
    totals = summary.totals
    # The elements of a vector count under the vector's name.
    names = [
        column.source if column.source in schema.vectors else column.name
        for column in schema.numeric + schema.categorical
    ]
    n_dropped, n_weightless = totals.set_aside.tolist()
    n_zero_vectors = int(totals.zero_vectors[0])
    notes = []
    if n_dropped:
        notes.append(Note.of("dropped_rows", n_dropped))
    if n_weightless:
        notes.append(Note.of("zero_weight", n_weightless))
    notes += Note.list_column_counts("infinite", names, totals.infinite)
    if n_zero_vectors:
        notes.append(Note.of("zero_vectors", n_zero_vectors))
    notes += Note.list_column_counts("missing_values", names, [*totals.gaps, *totals.category_gaps])
    return notes


def _folded_notes(summary: Summary, schema: Schema) -> list[Note]:
    """Name the columns whose rarer categories count as "other"."""
    # The first levels are the columns' "other".
    level_shares = summary.level_weight / summary.whole.weight[0]
    folded = {
        column.name: f"{column.name} ({share:.0%} of rows)"
        for column, share in zip(schema.categorical, level_shares, strict=False)
        if share
    }
    if not folded:
        return []
    n_kept = int(np.bincount(summary.vocabulary.column_of).max()) - 1
    return [Note.of("folded", n_kept, join_names(folded.values()), columns=folded)]


def _sentinel_notes(summary: Summary, schema: Schema) -> list[Note]:
    """Name the columns whose least or greatest value looks made up, and stands well apart."""
    sentinels: dict[str, str] = {}
    for position, column in enumerate(schema.numeric):
        if column.source in schema.vectors:
            continue
        sampled = summary.sample.rows.values[:, position]
        for value in (summary.totals.low[position], summary.totals.high[position]):
            text = _as_written(column, value)
            if _SENTINEL.fullmatch(text) and _stands_apart(value, sampled):
                sentinels[column.name] = text
    if not sentinels:
        return []
    shown = join_names(f"{name} ({text})" for name, text in sentinels.items())
    distinct_texts = ",".join(dict.fromkeys(sentinels.values()))
    return [Note.of("sentinels", shown, distinct_texts, columns=sentinels)]


def _as_written(column: Column, value: float) -> str:
    """Return a value as the table would spell it, or "" if it cannot be a sentinel."""
    if not np.isfinite(value) or column.kind == "duration":
        return ""
    if column.kind == "timestamp":
        return str(column.to_json_value(value)).removesuffix("T00:00:00")
    return str(column.as_read(value)).removesuffix(".0")


def _stands_apart(value: float, sampled: Floats) -> bool:
    """Tell whether `value` is unlike the column's other `sampled` values (n_rows,)."""
    others = sampled[(sampled != value) & ~np.isnan(sampled)]
    if len(np.unique(others[:_ROWS_TO_COUNT_DISTINCT])) < 3:
        return False
    span = np.ptp(others)
    is_only_negative = others.min() >= 0
    if value == -1:
        # So near to real values, it needs more evidence: a wide column, and one row in a hundred.
        is_common = (sampled == value).mean() >= 0.01
        return bool(is_only_negative and span >= 10 and is_common)
    # Below zero, among values that are not, it need not be far.
    if value <= -99 and is_only_negative:
        return True
    return bool(np.abs(others - value).min() > span)


def _variant_notes(summary: Summary, schema: Schema) -> list[Note]:
    """Name the columns that have two spellings of what may be one category."""
    columns = schema.categorical
    first_spellings: dict[tuple[int, str], str] = {}
    examples: dict[str, str] = {}
    for position, text in summary.vocabulary.named:
        first = first_spellings.setdefault((position, loose_text(text)), text)
        if first != text:
            pair = f"{first[:_MAX_SHOWN_CHARACTERS]!r} and {text[:_MAX_SHOWN_CHARACTERS]!r}"
            examples.setdefault(columns[position].name, pair)
    if not examples:
        return []
    shown = join_names((f"{name} ({pair})" for name, pair in examples.items()), _MAX_SHOWN_VARIANTS)
    return [Note.of("variants", shown, columns=examples)]


def folded_shares(summary: Summary) -> Floats:
    """Return the share of each column's values that counts as "other": (n_categorical,)."""
    n_columns = summary.vocabulary.n_columns
    level_weight = summary.level_weight
    column_weight = np.bincount(summary.vocabulary.column_of, level_weight, n_columns)
    return level_weight[:n_columns] / np.maximum(column_weight, TINY)


def unseen_shares(old: Summary, new: Summary) -> Floats:
    """Return the share of each column's `new` values that `old` cannot name: (n_categorical,)."""
    n_columns = new.vocabulary.n_columns
    level_column = new.vocabulary.column_of
    level_weight = new.level_weight
    becomes_other = new.vocabulary.levels_in(old.vocabulary) < n_columns
    unseen_weight = np.bincount(level_column, level_weight * becomes_other, n_columns)
    column_weight = np.bincount(level_column, level_weight, n_columns)
    return unseen_weight / np.maximum(column_weight, TINY)


def unseen_notes(schema: Schema, shares: Floats, usual: Floats) -> list[Note]:
    """Name the columns whose `shares` of unseen values are well above the `usual` folded ones."""
    unseen = {
        column.name: f"{column.name} ({share:.0%} of values)"
        for column, share, usual_share in zip(schema.categorical, shares, usual, strict=True)
        if share > usual_share + _MAX_UNSEEN_SHARE
    }
    if not unseen:
        return []
    return [Note.of("unseen", join_names(unseen.values()), columns=unseen)]
