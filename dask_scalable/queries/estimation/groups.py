"""The groups of an answer: their labels, their subtotals under ROLLUP, and their order.

A grouping is one list of keys; ROLLUP makes several, the finest first. A split holds the groups
that the keys on one column make, and a group is one set of each split.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.queries.estimation.formulas import GroupValues
from dask_scalable.queries.estimation.lines import ESTIMATE
from dask_scalable.queries.request import (
    GroupTotals,
    Output,
    Query,
    RequestId,
    Split,
    count_groups,
)

_FINEST_GROUPING = 0


def label_places(splits: Sequence[Split], n_keys: int, groups: Ints) -> Ints:
    """Return the place of each of `groups` in each key's labels: (n_keys, n_groups).

    It is -1 for a key that is rolled up, and so is in none of the splits.
    """
    labels = np.full((n_keys, len(groups)), -1)
    if not len(groups) or not splits:
        return labels
    sets_by_split = np.unravel_index(groups, [len(split.sets) for split in splits])
    for split, set_numbers in zip(splits, sets_by_split, strict=True):
        labels[split.keys] = np.array(split.labels)[set_numbers].T
    return labels


def rolled_up_totals(
    query: Query, totals: Mapping[RequestId, GroupTotals]
) -> dict[RequestId, GroupTotals]:
    """Return the totals of a ROLLUP's coarser groupings as sums over its finest.

    Each grouping is scaled to agree with other subtotals of the cube, so they would not add up
    otherwise. Totals that are exact stay as they are.
    """
    finest_labels = _labels_of_grouping(query, _FINEST_GROUPING)
    rolled_up = {}
    for request_id, coarse in totals.items():
        finest = totals.get(request_id._replace(grouping=_FINEST_GROUPING))
        if request_id.grouping == _FINEST_GROUPING or finest is None:
            continue
        parents = _parent_groups(query, request_id.grouping, finest_labels)
        summed_rows = np.bincount(parents, finest.rows, len(coarse.rows))
        summed_total = np.bincount(parents, finest.total, len(coarse.total))
        rolled_up[request_id] = coarse._replace(
            rows=np.where(coarse.is_exact.rows, coarse.rows, summed_rows),
            total=np.where(coarse.is_exact.total, coarse.total, summed_total),
        )
    return rolled_up


def sort_groups(query: Query, groups: GroupValues) -> Ints:
    """Return the groups' numbers by ORDER BY and then by key, each subtotal after its groups."""
    if not query.keys:
        return np.arange(1)
    sort_keys: list[np.ndarray] = []
    for order in query.order:
        values = _sort_values(query, groups, order.by)
        is_null = np.isnan(values)
        sort_keys.append(~is_null if order.nulls_first else is_null)
        sort_keys.append(np.nan_to_num(-values if order.descending else values))
    sort_keys.extend(np.where(groups.labels < 0, np.inf, groups.labels))
    # lexsort takes the most important key last.
    return np.lexsort(sort_keys[::-1])


def _sort_values(query: Query, groups: GroupValues, output: Output) -> Floats:
    """Return a number to sort each group by, or NaN for null: (n_groups,)."""
    if not isinstance(output, int):
        return groups.evaluate(output)[ESTIMATE]
    labels = query.keys[output].labels
    ranks = [np.nan if label is None else place for place, label in enumerate(labels)]
    # A key that is rolled up has place -1, and so gets the NaN at the end.
    return np.array([*ranks, np.nan])[groups.labels[output]]


def _labels_of_grouping(query: Query, grouping: int) -> Ints:
    """Return `label_places` for all groups of a grouping, empty ones too."""
    splits = query.splits[grouping]
    return label_places(splits, len(query.keys), np.arange(count_groups(splits)))


def _parent_groups(query: Query, grouping: int, finest_labels: Ints) -> Ints:
    """Return, for each of the finest groups, the group of a coarser grouping that holds it."""
    keys = list(query.groupings[grouping])
    coarse_labels = _labels_of_grouping(query, grouping)[keys].T.tolist()
    group_of_labels = {tuple(labels): group for group, labels in enumerate(coarse_labels)}
    parents = [group_of_labels[tuple(labels)] for labels in finest_labels[keys].T.tolist()]
    return np.array(parents, np.int64)
