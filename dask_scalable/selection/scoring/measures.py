"""The measures that the score is made of. Each sees only a candidate's labels, not its proposer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, MapInThreads
from dask_scalable.selection import tuning
from dask_scalable.selection.evidence.evidence import Evidence
from dask_scalable.selection.graph import NeighbourGraph
from dask_scalable.selection.proposal import Proposal
from dask_scalable.selection.scoring.borders import Borders
from dask_scalable.selection.scoring.compactness import Compactness, CompactnessMeter
from dask_scalable.selection.scoring.overlaps import Overlaps

_CANDIDATES_PER_TASK = 8


@dataclass(frozen=True)
class Measurements:
    """What was measured of each of some candidates. All arrays are (n_candidates,).

    The first candidate is that of the valleys, if `gaussian_share` of its rows is above zero.
    """

    proposals: Sequence[Proposal]
    borders: list[Borders]
    compactness: list[Compactness]
    overlaps: Overlaps
    gaussian_share: float
    dimension: float  # of the rows, locally

    @staticmethod
    def of(
        evidence: Evidence,
        graph: NeighbourGraph,
        proposals: Sequence[Proposal],
        gaussian_share: float,
        in_threads: MapInThreads,
    ) -> "Measurements":
        """Measure candidates that have two clusters or more."""
        meter = CompactnessMeter(evidence, graph.values)
        labels = [proposal.label for proposal in proposals]

        def measure_some(start: int) -> list[tuple[Borders, Compactness]]:
            batch = labels[start : start + _CANDIDATES_PER_TASK]
            return [(Borders.of(graph, label), meter.measure(label)) for label in batch]

        batches = in_threads(measure_some, range(0, len(labels), _CANDIDATES_PER_TASK))
        measured = [pair for batch in batches for pair in batch]
        return Measurements(
            proposals=proposals,
            borders=[borders for borders, _ in measured],
            compactness=[compactness for _, compactness in measured],
            overlaps=Overlaps.of(labels, evidence.weight),
            gaussian_share=gaussian_share,
            dimension=graph.dimension,
        )

    def by_name(self) -> dict[str, Floats]:
        """Return each measure of `tuning.WEIGHTS` for every candidate."""
        compactness = Compactness(*np.array(self.compactness).T)
        ks = self.overlaps.ks
        every_prominence = np.concatenate([borders.prominence for borders in self.borders])
        sizes = [borders.share for borders in self.borders]
        return {
            "isolation": np.array([_isolation(borders) for borders in self.borders]),
            "prominence": np.array([b.share @ b.prominence for b in self.borders]),
            "prominent information": self._prominent_information,
            "hidden peak": self.overlaps.highest_inside(every_prominence),
            "tile tests": self.gaussian_share * self.overlaps.agreement[0] ** tuning.TILE_POWER,
            "likelihood": _nearness_to_the_best(compactness.likelihood),
            "tilted likelihood": _nearness_to_the_best(compactness.tilted_likelihood),
            "likelihood at its K": _nearness_at_each_k(compactness.detailed_likelihood, ks),
            "silhouette": compactness.silhouette,
            "support": self._support(),
            "information": self._information,
            "smallest": np.array([np.log(shares.min() * len(shares)) for shares in sizes]),
            "giant": np.array([max(shares.max() - 0.5, 0.0) for shares in sizes]),
            "many": np.log(np.maximum(ks / tuning.MANY_CLUSTERS, 1.0)) * (1 - self.clarity),
        }

    @cached_property
    def clarity(self) -> Floats:
        """How much of what the labels tell lies in dense cores that are apart, from 0 to 1.

        A few crumbs beside a giant tell too little to be clear.
        """
        return self._prominent_information / np.maximum(self._information, tuning.MIN_INFORMATION)

    @cached_property
    def _information(self) -> Floats:
        """The entropy of the labels."""
        return np.array([scipy.special.entr(borders.share).sum() for borders in self.borders])

    @cached_property
    def _prominent_information(self) -> Floats:
        """The same, counting each cluster only as far as it stands out."""
        return np.array([scipy.special.entr(b.share) @ b.prominence for b in self.borders])

    def _support(self) -> Floats:
        """Return the mean agreement with the most similar candidate of each other proposer."""
        proposer = np.array([proposal.proposer for proposal in self.proposals])
        names = np.unique(proposer)
        nearest = [self.overlaps.agreement[:, proposer == name].max(axis=1) for name in names]
        # A candidate's own proposer agrees fully, by that very candidate.
        return (np.sum(nearest, axis=0) - 1) / max(len(names) - 1, 1)


def _isolation(borders: Borders) -> float:
    return float(-np.log(borders.conductance + tuning.LEAST_CONDUCTANCE).mean())


def _nearness_to_the_best(likelihood: Any) -> Floats:
    """Put likelihoods on a scale that does not hang on the number of columns."""
    return -np.log(likelihood.max() - likelihood + tuning.LEAST_LIKELIHOOD_GAP)


def _nearness_at_each_k(likelihood: Any, ks: Ints) -> Floats:
    """Do the same among the candidates of each K, which all pay the same penalty."""
    best_at_its_k = np.array([likelihood[ks == k].max() for k in ks])
    return -np.log(best_at_its_k - likelihood + tuning.LEAST_GAP_AT_ONE_K)
