"""A cluster's traits: where it differs most from the whole table, in words.

Examples are "distance very high", "delay mostly missing" and "origin never JFK". The effects that
rank them are worked out in `contrasts.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.describe.contrasts import Averages, Contrasts, cohens_h
from dask_scalable.describe.spans import Span, levels_of_span, span_on_circle

_MAX_TRAITS = 8
_NOTICEABLE_EFFECT = 0.4
_STRONG_EFFECT = 1.5
# The figures beside a trait must themselves differ by this much, and in its direction.
_VISIBLE_EFFECT = 0.2
# A cluster is narrow in a column if its standard deviation is below this share of the table's.
_NARROW = 0.75

# A cluster is said to lack a column only if its share of gaps exceeds the table's by this much.
_MIN_LEAD_IN_GAPS = 0.15
# It is said to have a category only in more than this share.
_MIN_SHARE_OF_FREQUENT = 0.15
# A category, or a gap, is said to be rare in a cluster only below this share.
_MAX_SHARE_OF_RARE = 0.1
_MOST = 0.6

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
    known: float  # the share of the cluster's rows that have the column


def traits_of(contrasts: Contrasts, cluster: int) -> list[Trait]:
    """Return a cluster's traits: the strongest first, but those that repeat another last."""
    candidates = [
        *_high_and_low_traits(contrasts, cluster),
        *_traits_on_circles(contrasts, cluster),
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
    readable = _unwrapping_columns(contrasts)
    strongest_first = readable[np.argsort(-np.abs(effects[readable]), kind="stable")]
    traits = []
    for position in strongest_first[:_MAX_TRAITS]:
        effect = effects[position]
        if abs(effect) < _NOTICEABLE_EFFECT:
            break
        kind = contrasts.numeric_columns[position].kind
        words = _WORD_FOR_ABOVE[kind] if effect > 0 else _WORD_FOR_BELOW[kind]
        if abs(effect) > _STRONG_EFFECT:
            words = f"very {words}"
        averages = _averages_that_show(contrasts, cluster, position)
        if averages is not None:
            traits.append(_numeric_trait(contrasts, cluster, position, words, averages))
    return traits


def _unwrapping_columns(contrasts: Contrasts) -> Ints:
    """Return the readable numeric columns in which values can be high or low."""
    return np.setdiff1d(contrasts.readable_numeric, list(contrasts.membership.turns))


def _traits_on_circles(contrasts: Contrasts, cluster: int) -> list[Trait]:
    """Return traits such as "mostly 22:30 to 01:30" for the columns that wrap."""
    traits = []
    for position in contrasts.membership.turns:
        if position not in contrasts.readable_numeric or not contrasts.is_known[cluster, position]:
            continue
        span = span_on_circle(contrasts.membership, position, cluster)
        if span is not None and span.share > span.table_share:
            # Only a sample has been counted, so "always" would claim too much.
            frequency = "mostly" if span.share > _MOST else "often"
            traits.append(_span_trait(contrasts, cluster, position, span, frequency))
    return traits


def _trait_in_order(contrasts: Contrasts, cluster: int, position: int) -> Trait | None:
    """Return the trait of an ordered column, if it takes several levels to tell it."""
    ranked = contrasts.ranked_levels(position)
    if ranked is None or not len(ranked):
        return None
    shares = contrasts.categories.shares[cluster]
    table_shares = contrasts.categories.table_shares
    levels = ranked[levels_of_span(shares[ranked], table_shares[ranked])]
    if len(levels) == 1:
        return None
    column = len(contrasts.numeric_columns) + position
    others = np.setdiff1d(contrasts.levels_of(position), levels)
    share = 1 - float(shares[others].sum() + contrasts.gaps.shares[cluster, column])
    words = f'"{contrasts.category(levels[0])}" to "{contrasts.category(levels[-1])}"'
    span = Span(words, share, float(table_shares[levels].sum()))
    return _span_trait(contrasts, cluster, column, span, _how_often(share))


def _span_trait(
    contrasts: Contrasts, cluster: int, position: int, span: Span, frequency: str
) -> Trait:
    """Return the trait of a span in the column at this position among all columns."""
    return Trait(
        column=contrasts.columns[position].name,
        words=f"{frequency} {span.words}",
        measure="share",
        value=span.share,
        table=span.table_share,
        effect=float(cohens_h(np.array(span.share), np.array(span.table_share))),
        known=1 - float(contrasts.gaps.shares[cluster, position]),
    )


def _averages_that_show(contrasts: Contrasts, cluster: int, position: int) -> Averages | None:
    """Return the medians or the means, whichever show that the cluster is high or low, if any do.

    Where most rows have one value, such as a count of 1, the medians are often equal.
    """
    numbers = contrasts.numbers
    direction = np.sign(numbers.effects[cluster, position])
    for measure in numbers.measures(position):
        averages = numbers.averages(position, measure)
        if direction * averages.effects[cluster] >= _VISIBLE_EFFECT:
            return averages
    return None


def _middling_traits(contrasts: Contrasts, cluster: int) -> list[Trait]:
    """Return traits for the numeric columns in which the cluster is narrow, the narrowest first."""
    numbers = contrasts.numbers
    readable = _unwrapping_columns(contrasts)
    narrowness = numbers.narrowness[cluster]
    is_narrow = (narrowness[readable] < _NARROW) & contrasts.is_known[cluster, readable]
    narrow = readable[is_narrow]
    traits = []
    for position in narrow[np.argsort(narrowness[narrow], kind="stable")][:_MAX_TRAITS]:
        averages = numbers.averages(position, numbers.measures(position)[0])
        if abs(averages.effects[cluster]) < _NOTICEABLE_EFFECT:
            traits.append(_numeric_trait(contrasts, cluster, position, "middling", averages))
    return traits


def _numeric_trait(
    contrasts: Contrasts, cluster: int, position: int, words: str, averages: Averages
) -> Trait:
    """Return a trait that sets the cluster's mean or median against that of the table."""
    column = contrasts.numeric_columns[position]
    return Trait(
        column=column.name,
        words=words,
        measure=averages.measure,
        value=column.to_json_value(float(averages.of_clusters[cluster])),
        table=column.to_json_value(averages.of_table),
        effect=float(contrasts.numbers.effects[cluster, position]),
        known=1 - float(contrasts.gaps.shares[cluster, position]),
    )


def _missing_value_traits(contrasts: Contrasts, cluster: int) -> list[Trait]:
    """Return traits for the columns that the cluster lacks more often than the table, or less."""
    gaps = contrasts.gaps
    shares = gaps.shares[cluster]
    effects = gaps.effects[cluster]
    is_frequent = shares > gaps.table_shares + _MIN_LEAD_IN_GAPS
    # That a cluster has a column is news only if most of the table lacks it. For a category, the
    # trait of its value tells that already.
    is_rare = (shares < _MAX_SHARE_OF_RARE) & (gaps.table_shares > _MOST)
    is_rare[len(contrasts.numeric_columns) :] = False
    readable = contrasts.readable
    traits = []
    for position in readable[(is_frequent | is_rare)[readable]].tolist():
        share = float(shares[position])
        frequency = _how_often(share) if is_frequent[position] else _how_seldom(share)
        trait = Trait(
            column=contrasts.columns[position].name,
            words=f"{frequency} missing",
            measure="share",
            value=share,
            table=float(gaps.table_shares[position]),
            effect=float(effects[position]),
            known=1 - share,
        )
        traits.append(trait)
    return traits


def _category_traits(contrasts: Contrasts, cluster: int) -> list[Trait]:
    """Return a trait for each categorical column that enough of the cluster's rows have."""
    is_known = contrasts.is_known[cluster, len(contrasts.numeric_columns) :]
    return [
        _trait_in_order(contrasts, cluster, position)
        or _category_trait(contrasts, cluster, position)
        for position in contrasts.readable_categorical.tolist()
        if is_known[position]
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
    elif value == "missing":
        # This is the table's own text, and no gap.
        value = '"missing"'
    gap_share = contrasts.gaps.shares[cluster, len(contrasts.numeric_columns) + position]
    return Trait(
        column=contrasts.categorical_columns[position].name,
        words=f"{frequency} {value}",
        measure="share",
        value=share,
        table=float(categories.table_shares[level]),
        effect=float(np.sign(effects[best]) * strength[best]),
        known=1 - float(gap_share),
    )


def _how_often(share: float) -> str:
    if share == 1:
        return "always"
    if share > _MOST:
        return "mostly"
    return "often"


def _how_seldom(share: float) -> str:
    return "never" if share == 0 else "rarely"
