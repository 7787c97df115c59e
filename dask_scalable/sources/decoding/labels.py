"""Recognising whole numbers that are labels, such as postcodes, and so have no size.

Both the name and the values must speak for it. A label's values are arbitrary, while an amount's
heap up smoothly around typical ones.
"""

import re
from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.schema import Column, Schema
from dask_scalable.settings import FeatureSettings
from dask_scalable.sources.decoding.arrow_numbers import numbers_of
from dask_scalable.sources.table import Table

# These match a name's words in lower case, joined by single spaces.
_NAME_OF_LABELS = re.compile(
    r"(^| )(zip\d?|(zip|post|bar)?code|plz|fips|sku|upc|ean|isbn|naics|mcc)$"
    r"|^(flight|route|phone)$"
    r"|(^| )(flight|route|phone|train|bus|serial|part|item|model|ticket|card|policy|branch|room)"
    r" ?(number|num|no|nr)$"
)
_NAME_OF_AMOUNTS = re.compile(r"(^| )(of|per|in|by|n|total|count|lines)( |$)")
_BETWEEN_WORDS = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")

_N_VALUES_JUDGED = 4096
# So few values show no shape, and lose little as categories.
_FEW_VALUES = 12
_MIN_FIXED_DIGITS = 4
# Evenly spread values keep within this share of their range from where equal steps would put them.
_MAX_UNEVENNESS = 0.1
# In an amount, two rows are one step apart about as often as they are equal.
_MAX_NEIGHBOUR_RATIO = 0.5
_MIN_EQUAL_PAIRS = 50


def with_labels_as_codes(table: Table, schema: Schema, settings: FeatureSettings) -> Schema:
    """Return the schema with its labels as categories, but for any that the user has named."""
    columns = [
        replace(column, kind="code") if _is_label(table, column, settings) else column
        for column in schema.columns
    ]
    return replace(schema, columns=tuple(columns))


def words_of(name: str) -> str:
    """Return a column's name as words in lower case, with single spaces between them."""
    return _BETWEEN_WORDS.sub(" ", name).strip().lower()


def _is_label(table: Table, column: Column, settings: FeatureSettings) -> bool:
    if column.kind != "number" or len(column.path) > 1 or column.name in settings.kept_as_numbers:
        return False
    words = words_of(column.name)
    if not _NAME_OF_LABELS.search(words) or _NAME_OF_AMOUNTS.search(words):
        return False
    values = numbers_of(table.first_values(column.name, _N_VALUES_JUDGED))
    return _are_arbitrary(values[np.isfinite(values)])


def _are_arbitrary(values: Floats) -> bool:
    """Tell whether some values, (n_values,), are whole numbers without the shape of an amount."""
    if not len(values) or values.min() < 0 or (values != np.round(values)).any():
        return False
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= _FEW_VALUES:
        return True
    return _have_one_length(distinct) or _are_even(values) or _are_lumpy(distinct, counts)


def _have_one_length(ascending: Floats) -> bool:
    n_digits = len(f"{ascending[0]:.0f}")
    return n_digits >= _MIN_FIXED_DIGITS and n_digits == len(f"{ascending[-1]:.0f}")


def _are_even(values: Floats) -> bool:
    """Tell whether the values fill their range about evenly."""
    equal_steps = np.linspace(values.min(), values.max(), len(values))
    return bool(np.abs(np.sort(values) - equal_steps).max() < _MAX_UNEVENNESS * np.ptp(values))


def _are_lumpy(ascending: Floats, counts: Floats) -> bool:
    """Tell whether values repeat far more often than they meet their next neighbours."""
    # One common value, such as zero, is usual in an amount too.
    counts = np.minimum(counts, np.sort(counts)[-2])
    steps = np.diff(ascending)
    n_equal_pairs = counts @ (counts - 1)
    n_neighbour_pairs = (counts[:-1] * counts[1:]) @ (steps == steps.min())
    if n_equal_pairs < _MIN_EQUAL_PAIRS:
        return False
    return bool(n_neighbour_pairs < _MAX_NEIGHBOUR_RATIO * n_equal_pairs)
