"""A cluster's traits: where it differs most from the whole table, in words.

Examples are "distance very high", "delay mostly missing" and "origin never JFK". The effects that
rank them are worked out in `contrasts.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_scalable.describe.centres import NEGLIGIBLE_SHARE
from dask_scalable.describe.contrasts import Contrasts

_MAX_TRAITS = 8
_NOTICEABLE_EFFECT = 0.4
_STRONG_EFFECT = 1.5
# A cluster is narrow in a column if its standard deviation is below this share of the table's.
_NARROW = 0.75

# A cluster is said to lack a number, or to have a category, only in more than these shares.
_MIN_SHARE_MISSING = 0.2
_MIN_SHARE_OF_FREQUENT = 0.15
# It is said to lack a category only if less than this share has it.
_MAX_SHARE_OF_RARE = 0.1

_WORD_FOR_BELOW = {"number": "low", "timestamp": "early", "duration": "short"}
_WORD_FOR_ABOVE = {"number": "high", "timestamp": "late", "duration": "long"}


class Trait(NamedTuple):
    """One way in which a cluster stands out. The fields are the keys of a trait in a document."""

    column: str
    words: str
    measure: str  # what `value` and `table` are: "mean", "median" or "share"
    value: Any  # of the cluster
    table: Any
    effect: float


def traits_of(contrasts: Contrasts, cluster: int) -> list[Trait]:
    """Return a cluster's traits: the strongest first, but those that repeat another last."""
    candidates = [
        *_high_and_low_traits(contrasts, cluster),
        *_missing_value_traits(contrasts, cluster),
        *_category_traits(contrasts, cluster),
    ]
    traits = [trait for trait in candidates if abs(trait.effect) >= _NOTICEABLE_EFFECT]
    traits.sort(key=lambda trait: -abs(trait.effect))
    if not traits:
        # A cluster in the middle is set apart by what it lacks: the extremes.
        traits = _middling_traits(contrasts, cluster)
    order = contrasts.with_repeats_last([trait.column for trait in traits])
    return [traits[position] for position in order[:_MAX_TRAITS]]


def _high_and_low_traits(contrasts: Contrasts, cluster: int) -> list[Trait]:
    """Return traits for the numeric columns in which the cluster is furthest from the table."""
    effects = contrasts.numbers.effects[cluster]
    readable = contrasts.readable_numeric
    strongest_first = readable[np.argsort(-np.abs(effects[readable]), kind="stable")]
    traits = []
    for position in strongest_first[:_MAX_TRAITS]:
        effect = effects[position]
        if not effect:
            break
        kind = contrasts.numeric_columns[position].kind
        words = _WORD_FOR_ABOVE[kind] if effect > 0 else _WORD_FOR_BELOW[kind]
        if abs(effect) > _STRONG_EFFECT:
            words = f"very {words}"
        traits.append(_numeric_trait(contrasts, cluster, position, words))
    return traits


def _middling_traits(contrasts: Contrasts, cluster: int) -> list[Trait]:
    """Return traits for the numeric columns in which the cluster is narrow, the narrowest first."""
    readable = contrasts.readable_numeric
    narrowness = contrasts.numbers.narrowness[cluster, readable]
    n_narrow = int((narrowness < _NARROW).sum())
    narrowest_first = readable[np.argsort(narrowness, kind="stable")]
    return [
        _numeric_trait(contrasts, cluster, position, "middling")
        for position in narrowest_first[: min(n_narrow, _MAX_TRAITS)]
        if contrasts.numbers.effects[cluster, position]
    ]


def _numeric_trait(contrasts: Contrasts, cluster: int, position: int, words: str) -> Trait:
    """Return a trait that sets the cluster's mean or median against that of the table."""
    numbers = contrasts.numbers
    column = contrasts.numeric_columns[position]
    return Trait(
        column=column.name,
        words=words,
        measure="median" if position in numbers.skewed else "mean",
        value=column.to_json_value(float(numbers.centres[cluster, position])),
        table=column.to_json_value(float(numbers.table_centre[position])),
        effect=float(numbers.effects[cluster, position]),
    )


def _missing_value_traits(contrasts: Contrasts, cluster: int) -> list[Trait]:
    """Return traits for the numeric columns that the cluster lacks more often than the table."""
    numbers = contrasts.numbers
    readable = contrasts.readable_numeric
    shares = numbers.gap_shares[cluster]
    effects = numbers.gap_effects(cluster)
    stands_out = (effects > _NOTICEABLE_EFFECT) & (shares > _MIN_SHARE_MISSING)
    traits = []
    for position in readable[stands_out[readable]][:_MAX_TRAITS]:
        share = float(shares[position])
        trait = Trait(
            column=contrasts.numeric_columns[position].name,
            words=f"{_how_often(share)} missing",
            measure="share",
            value=share,
            table=float(numbers.table_gap_shares[position]),
            effect=float(effects[position]),
        )
        traits.append(trait)
    return traits


def _category_traits(contrasts: Contrasts, cluster: int) -> list[Trait]:
    """Return a trait for each categorical column in which the cluster has any value."""
    return [
        _category_trait(contrasts, cluster, position)
        for position in contrasts.readable_categorical.tolist()
        if contrasts.categories.shares[cluster, contrasts.levels_of(position)].any()
    ]


def _category_trait(contrasts: Contrasts, cluster: int, position: int) -> Trait:
    """Return the trait for the value of a categorical column that tells most about the cluster."""
    categories = contrasts.categories
    levels = contrasts.levels_of(position)
    shares = categories.shares[cluster, levels]
    effects = categories.effects[cluster, levels]
    # What a cluster has says more than what it lacks, unless it has nothing in particular.
    strength_if_frequent = effects * (shares > _MIN_SHARE_OF_FREQUENT)
    strength_if_rare = -effects / 2 * (shares < _MAX_SHARE_OF_RARE)
    strength = np.where(effects > 0, strength_if_frequent, strength_if_rare)

    best = strength.argmax()
    level = int(levels[best])
    share = float(shares[best])
    frequency = _how_often(share) if effects[best] > 0 else _how_seldom(share)
    value = contrasts.category(level)
    if value == "":
        value = "empty"
    return Trait(
        column=contrasts.categorical_columns[position].name,
        words=f"{frequency} {value}",
        measure="share",
        value=share,
        table=float(categories.table_shares[level]),
        effect=float(np.sign(effects[best]) * strength[best]),
    )


def _how_often(share: float) -> str:
    if share > 0.9999:
        return "always"
    if share > 0.6:
        return "mostly"
    return "often"


def _how_seldom(share: float) -> str:
    return "never" if share < NEGLIGIBLE_SHARE else "rarely"
