"""The pool of candidates: every proposer's offers, measured alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import MapInThreads
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.training import TrainingSet
from dask_scalable.selection import tuning
from dask_scalable.selection.evidence.evidence import Evidence
from dask_scalable.selection.graph import NeighbourGraph
from dask_scalable.selection.proposal import Proposal
from dask_scalable.selection.proposers.density_peaks import propose_density_peaks
from dask_scalable.selection.proposers.graph_cuts import propose_graph_cuts
from dask_scalable.selection.proposers.kmeans import propose_kmeans, search_centres
from dask_scalable.selection.proposers.mixtures import propose_mixtures
from dask_scalable.selection.proposers.valleys import (
    ValleyGroups,
    propose_merged_groups,
    propose_valley_groups,
)
from dask_scalable.selection.scoring.measures import Measurements

_GRAPH_STREAM = 11
_MODELS_STREAM = 12


class _GraphOffers(NamedTuple):
    graph: NeighbourGraph
    proposals: list[Proposal]


@dataclass(frozen=True)
class Pool:
    """The candidates for some evidence."""

    evidence: Evidence
    graph: NeighbourGraph
    groups: ValleyGroups
    offers: list[Proposal]  # of all proposers but the valleys

    @staticmethod
    def gather(
        data: TrainingSet,
        evidence: Evidence,
        find_groups: Callable[[], ValleyGroups],
        wanted_ks: Sequence[int],
        in_threads: MapInThreads,
    ) -> "Pool":
        """Run the proposers side by side, at the usual values of K and at the `wanted_ks`.

        Some measures compare candidates, so all are needed even if only one K may be chosen.
        """
        seed = data.settings.seed
        n_rows = len(evidence.weight)
        largest_k = max(len(evidence.table_rows) // tuning.MIN_ROWS_PER_CLUSTER, 2)
        ks = [k for k in tuning.PROPOSED_K if k <= min(largest_k, n_rows)]
        extra_ks = [k for k in wanted_ks if 1 < k <= min(n_rows, tuning.MAX_PROPOSED_K)]
        # Each start may end in another local optimum, which matters most if there is only one K.
        n_starts = max(tuning.STARTS_AT_A_GIVEN_K // max(len(extra_ks), 1), 1)
        model_ks = sorted([*ks, *extra_ks * n_starts])

        tasks: list[Callable[[], Any]] = [
            find_groups,
            partial(_offers_of_graph, evidence, [*ks, *extra_ks], seed),
            *(partial(_offers_of_models, evidence, model_ks, part, seed) for part in range(2)),
            # While the mixture still grows, a free core makes the points for the final fit.
            lambda: data.fine,
        ]
        groups, (graph, cuts), *models, _ = in_threads(lambda task: task(), tasks)
        return Pool(evidence, graph, groups, offers=[*models[0], *models[1], *cuts])

    def with_models(self, models: Sequence[ClusterModel]) -> "Pool":
        """Return the pool with further K-means candidates, which are in the table's own space."""
        evidence = self.evidence
        points = evidence.scored_table_points
        offers = [Proposal.of("kmeans", model.label(points), evidence.weight) for model in models]
        return replace(self, offers=[*self.offers, *offers])

    def measured(self, wanted_ks: Sequence[int], in_threads: MapInThreads) -> Measurements | None:
        """Measure the candidates that have two clusters or more, or return None without any."""
        of_valleys = propose_valley_groups(self.evidence, self.groups)
        merged = [
            propose_merged_groups(self.evidence, self.groups, k)
            for k in wanted_ks
            if k < len(self.groups)
        ]
        proposals = [each for each in (of_valleys, *merged, *self.offers) if each.k > 1]
        if not proposals:
            return None
        gaussian_share = self.groups.gaussian_share if of_valleys.k > 1 else 0.0
        return Measurements.of(self.evidence, self.graph, proposals, gaussian_share, in_threads)


def _offers_of_graph(evidence: Evidence, ks: Sequence[int], seed: int) -> _GraphOffers:
    graph = NeighbourGraph.of(evidence, np.random.default_rng([seed, _GRAPH_STREAM]))
    cuts = propose_graph_cuts(graph, ks, tuning.MAX_PROPOSED_K)
    return _GraphOffers(graph, cuts + propose_density_peaks(graph))


def _offers_of_models(
    evidence: Evidence, ks: Sequence[int], half: int, seed: int
) -> list[Proposal]:
    """Return K-means, and the mixtures that start from it, at every other K from number `half`."""
    random = np.random.default_rng([seed, _MODELS_STREAM, half])
    centres = search_centres(evidence, ks[half::2], random)
    return [
        *propose_kmeans(evidence, centres),
        *propose_mixtures(evidence, centres, "diag"),
        *propose_mixtures(evidence, centres, "full"),
    ]
