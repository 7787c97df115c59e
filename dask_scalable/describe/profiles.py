"""Who is in each cluster: what sets it apart from the table, a rule for it, and some rows."""

from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Mask
from dask_scalable.describe.contrasts import Contrasts
from dask_scalable.describe.example_rows import choose_examples
from dask_scalable.describe.members import ClusterSizes
from dask_scalable.describe.rules import RuleFinder
from dask_scalable.describe.tables import Document
from dask_scalable.describe.traits import Trait, traits_of
from dask_scalable.models.family import Fit
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.results.membership import Membership

_TRAITS_IN_A_DESCRIPTION = 3
# A cluster is mostly incomplete if more than this share of its rows lack a value.
MOSTLY_INCOMPLETE = 0.5
# Where most rows lack something, that sets no cluster apart. So it must also lead by this much.
_LEAD_OVER_TABLE = 0.2
# A component of a mixture may be the likeliest for no row.
_WITHOUT_MEMBERS = "no row that the model holds is in it"


class ClusterProfile(NamedTuple):
    """One cluster. The fields are the keys of a profile, as in docs/reading-clusters.md."""

    cluster: int
    rows: int
    share: float
    spread: float
    description: str
    incomplete: float
    mostly_incomplete: bool
    rule: Document | None
    traits: list[Document]
    typical_rows: list[Document]
    unusual_rows: list[Document]


def column_profiles(
    clustering: Clustering, membership: Membership, sizes: ClusterSizes
) -> list[Document]:
    """Return the profile of each cluster, told by its columns."""
    fit = clustering.fit
    contrasts = Contrasts(clustering, membership)
    examples = choose_examples(clustering, membership)
    rule_finder = RuleFinder(membership, contrasts, clustering.settings)
    incomplete = _incompleteness(membership, k=len(sizes.rows))
    spreads = _spreads(fit)

    profiles = []
    for cluster, n_rows in enumerate(sizes.rows):
        traits = traits_of(contrasts, cluster)
        is_mostly_incomplete = bool(incomplete.stands_out[cluster])
        description = _description(traits, is_mostly_incomplete=is_mostly_incomplete)
        has_members = len(membership.members[cluster]) > 0
        has_rule = has_members and not membership.has_too_few_rows
        profile = ClusterProfile(
            cluster=cluster,
            rows=n_rows,
            share=float(sizes.shares[cluster]),
            spread=float(spreads[cluster]),
            description=description if has_members else _WITHOUT_MEMBERS,
            incomplete=float(incomplete.shares[cluster]),
            mostly_incomplete=is_mostly_incomplete,
            rule=rule_finder.rule(cluster) if has_rule else None,
            traits=[trait._asdict() for trait in traits],
            typical_rows=examples.typical[cluster],
            unusual_rows=examples.unusual[cluster],
        )
        profiles.append(profile._asdict())
    return profiles


class _Incompleteness(NamedTuple):
    shares: Floats  # (k,): of each cluster's rows, those that lack a clustered column
    stands_out: Mask  # (k,)


def _incompleteness(membership: Membership, k: int) -> _Incompleteness:
    """Return how many of each cluster's rows have gaps, and whether that sets it apart."""
    features = membership.features
    weight = membership.rows.weight
    has_gap = np.isnan(features.values).any(axis=1) | (features.codes < 0).any(axis=1)
    weight_with_gaps = np.bincount(membership.label, weight * has_gap, minlength=k)
    cluster_weight = np.bincount(membership.label, weight, minlength=k)
    shares = weight_with_gaps / np.maximum(cluster_weight, 1e-300)
    table_share = weight @ has_gap / weight.sum()
    threshold = max(MOSTLY_INCOMPLETE, table_share + _LEAD_OVER_TABLE)
    return _Incompleteness(shares, stands_out=shares > threshold)


def _spreads(fit: Fit[Any]) -> Floats:
    """Return the root mean square distance of each cluster's members from its centre, as (k,)."""
    numeric_variance = (fit.variance * fit.known_weight).sum(axis=1) / fit.weight
    # A level is a column of ones and zeros, whose variance is p (1 - p).
    level_variance = (fit.model.shares * (1 - fit.model.shares)).sum(axis=1)
    return np.sqrt(numeric_variance + np.maximum(level_variance, 0))


def _description(traits: list[Trait], *, is_mostly_incomplete: bool) -> str:
    """Return the first traits in words, such as "distance high, origin mostly JFK"."""
    phrases = [f"{trait.column} {trait.words}" for trait in traits[:_TRAITS_IN_A_DESCRIPTION]]
    description = ", ".join(phrases) or "much like the whole table"
    if is_mostly_incomplete and " missing" not in description:
        return f"mostly incomplete rows; {description}"
    return description


def flat_table(document: Document) -> dict[str, list[Any]]:
    """Return a model's document as a flat table with a row for each cluster, as `--csv` has it."""
    profiles = document["profiles"]
    columns = {}
    for key in ("cluster", "rows", "share", "spread", "description"):
        columns[key] = [profile[key] for profile in profiles]

    rules = [profile["rule"] for profile in profiles]
    for title, key in (("rule", "where"), ("precision", "precision"), ("recall", "recall")):
        columns[title] = [None if rule is None else rule[key] for rule in rules]
    columns["stability"] = document["stability"]

    for name in document["described"][0]:
        measure = "commonest" if name in document["described_categories"][0] else "mean"
        columns[f"{name} {measure}"] = _of_each_cluster(document["described"], name)

    for name in document["centers"][0]:
        centre_values = _of_each_cluster(document["centers"], name)
        if name in document["categories"][0]:
            rankings = _of_each_cluster(document["categories"], name)
            top_shares = [ranked[0]["share"] if ranked else None for ranked in rankings]
            columns[f"{name} commonest"] = centre_values
            columns[f"{name} share"] = top_shares
        else:
            columns[f"{name} mean"] = centre_values
            columns[f"{name} deviation"] = _of_each_cluster(document["deviations"], name)

    for key, measure in (("described_rates", "rate"), ("described_shares", "share of total")):
        for name in document[key][0]:
            columns[f"{name} {measure}"] = _of_each_cluster(document[key], name)
    return columns


def _of_each_cluster(clusters: list[Document], name: str) -> list[Any]:
    return [cluster[name] for cluster in clusters]
