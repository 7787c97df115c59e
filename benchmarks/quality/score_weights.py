"""Fit the weights of the score that chooses the clusters, on the development sets alone.

It prints them as `dask_scalable/selection/tuning.py` holds them. A weight that is 0 there stays 0.
The objective is the expected agreement with the true groups, if the answer is drawn by the softmax
of the scores: once among all candidates, and once among those with the true K.
"""

import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy
from sklearn.metrics import adjusted_mutual_info_score

import dask_scalable
from benchmarks.markdown import heading, row
from benchmarks.workloads.development import DevelopmentSet, development_sets
from benchmarks.workloads.scenes import NOISE_LABEL
from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.selection import tuning
from dask_scalable.selection.pool import Pool
from dask_scalable.selection.scoring.division import RuleMeter
from dask_scalable.selection.scoring.measures import Measurements
from dask_scalable.selection.scoring.score import Ranking, blend_of, division_bounds, measures_of

# How much each kind of set counts. Tables are what most users have.
_EMPHASIS = {
    "public tables": 1.5,
    "parts of tables": 2.5,
    "classes": 3.0,
    "no groups": 1.2,
    "public shapes": 1.0,
    "public sipu": 0.7,
    "turned": 1.0,
    "scenes": 1.5,
    "nested": 0.5,
    "touching": 1.0,
    "streaks": 0.7,
    "separated": 1.0,
}
# Among many blobs, one too few costs little agreement, but users count them.
_COUNTED_KINDS = ("public sipu", "touching", "separated")
_COST_OF_A_WRONG_K = 0.1
# Dozens of clusters can agree well with a few classes, and still be of no use.
_COST_OF_EXCESS_CLUSTERS = 0.1
_EMPHASIS_OF_A_GIVEN_K = 0.45
_MAX_USABLE_K = 8
_RIDGE = 4e-4
_FOLDS = 3
_SEED = 1000
# A row's id ends in its number in the table.
_ROW_NUMBER_BITS = 32


class Example(NamedTuple):
    """One development set's candidates."""

    kind: str
    name: str
    terms: Floats  # (n_candidates, n_weights)
    merit: Floats  # (n_candidates,) the agreement with the truth, or the worth as a division
    cost: Floats  # (n_candidates,) of a K that users would not want
    has_true_k: Mask  # (n_candidates,)
    agreement: Floats  # (n_candidates, n_candidates)


class _Gathered(Exception):
    """Ends a fit as soon as it has its pool of candidates."""


def fit_score_weights() -> None:
    """Print the weights, and how well they do on sets that they were and were not fitted on."""
    with ProcessPoolExecutor() as processes:
        numbers = range(len(list(development_sets())))
        examples = [each for each in processes.map(example_of, numbers) if each is not None]
    report(examples)


def report(examples: list[Example]) -> Floats:
    """Fit the weights on these examples, print them and their merits, and return them."""
    weights = _fitted_weights(examples)
    held_out = [_fitted_weights([e for e in examples if _fold(e) != n]) for n in range(_FOLDS)]
    heading("The winner's merit", ["kind", "sets", "fitted", "cross-validated", "best candidate"])
    for kind in _EMPHASIS:
        merits = [
            (_merit(each, weights), _merit(each, held_out[_fold(each)]), each.merit.max())
            for each in examples
            if each.kind == kind
        ]
        row(kind, len(merits), *(f"{mean:.3f}" for mean in np.mean(merits, axis=0)))
    print("\nWEIGHTS = {")
    for name, (flat, spread) in zip(tuning.WEIGHTS, weights[:-2].reshape(-1, 2), strict=True):
        print(f'    "{name}": ({flat:.1f}, {spread:.1f}),')
    print(f"}}\nDIVISION_WEIGHTS = ({weights[-2]:.1f}, {weights[-1]:.1f})")
    return weights


def example_of(number: int) -> Example | None:
    """Measure one set's candidates, or return None if it has only one group."""
    entry = list(development_sets())[number]
    table, truth = entry.make(np.random.default_rng([_SEED, number]))
    return example_from(entry, truth, pool_of(table))


def example_from(entry: DevelopmentSet, truth: Ints | None, pool: Pool) -> Example | None:
    """Do as `example_of`, given the set's true groups and its pool of candidates."""
    true_k = 0 if truth is None else len(np.unique(truth[truth != NOISE_LABEL]))
    measured = pool.measured([], map)
    if true_k == 1 or measured is None:
        return None

    rules = RuleMeter(pool.evidence)
    bounds = division_bounds(measured)
    is_searched = bounds > 0.01
    if truth is None:
        is_searched = measured.overlaps.ks <= _MAX_USABLE_K
    quality = np.zeros(len(bounds))
    for candidate in np.flatnonzero(is_searched).tolist():
        quality[candidate] = rules.worst_quality(measured.proposals[candidate].label)
    division = bounds * quality**tuning.RULE_POWER
    terms = np.kron(np.column_stack([measures_of(measured), division]), blend_of(measured))

    if truth is None:
        merit = _worth_as_divisions(measured, quality)
    else:
        merit = _agreements_with(truth, pool, measured)
    ks = measured.overlaps.ks
    cost = _COST_OF_EXCESS_CLUSTERS * np.log(np.maximum(ks / max(true_k, _MAX_USABLE_K), 1.0))
    if entry.kind in _COUNTED_KINDS:
        cost += _COST_OF_A_WRONG_K * (ks != true_k)
    agreement = measured.overlaps.agreement
    return Example(entry.kind, entry.name, terms, merit, cost, ks == true_k, agreement)


def pool_of(table: Any) -> Pool:
    """Return the candidates that a fit with no options would choose among."""

    def stop(pool: Pool, *_: Any) -> None:
        raise _Gathered(pool)

    with mock.patch.object(Pool, "measured", stop):
        try:
            dask_scalable.fit(table, n_jobs=1)
        except _Gathered as gathered:
            return gathered.args[0]
    raise AssertionError("the fit gathered no candidates")


def _agreements_with(truth: Ints, pool: Pool, measured: Measurements) -> Floats:
    ids = pool.evidence.table_rows.known_ids[pool.evidence.scored_positions]
    # A row that was drawn from a cell's moments has no id, and no true group.
    label = np.where(ids >= 0, truth[np.maximum(ids, 0) % 2**_ROW_NUMBER_BITS], NOISE_LABEL)
    is_scored = label != NOISE_LABEL
    return np.array(
        [
            adjusted_mutual_info_score(label[is_scored], proposal.label[is_scored])
            for proposal in measured.proposals
        ]
    )


def _worth_as_divisions(measured: Measurements, rule_quality: Floats) -> Floats:
    """Judge as a user would: a few segments of fair sizes, better for rules and round shapes."""
    sizes = [borders.share for borders in measured.borders]
    is_usable = [
        3 <= len(each) <= _MAX_USABLE_K and 0.01 <= each.min() <= each.max() <= 0.6
        for each in sizes
    ]
    roundness = [compactness.roundness for compactness in measured.compactness]
    by_rules = np.interp(rule_quality, [0.55, 0.85], [0.4, 1.0])
    return is_usable * by_rules * np.interp(roundness, [0.85, 0.98], [0.5, 1.0])


def _fold(example: Example) -> int:
    return zlib.crc32(example.name.encode()) % _FOLDS


def _merit(example: Example, weights: Floats) -> float:
    return float(example.merit[Ranking(example.terms @ weights, example.agreement).winner])


class _Choices:
    """Many choices among candidates, end to end, with their terms centred and scaled."""

    def __init__(self, examples: list[Example], is_free: Mask) -> None:
        n_of_kind = Counter(example.kind for example in examples)
        terms, merits, emphases = [], [], []
        for example in examples:
            emphasis = _EMPHASIS[example.kind] / n_of_kind[example.kind]
            merit = example.merit - example.cost
            for is_open, share in ((True, 1.0), (example.has_true_k, _EMPHASIS_OF_A_GIVEN_K)):
                picks = np.flatnonzero(np.broadcast_to(is_open, len(merit)))
                if len(picks) > 1:
                    open_terms = example.terms[picks][:, is_free]
                    terms.append(open_terms - open_terms.mean(axis=0))
                    merits.append(merit[picks])
                    emphases.append(share * emphasis)
        sizes = [len(merit) for merit in merits]
        self.unit = np.vstack(terms).std(axis=0)
        self._terms = np.vstack(terms) / self.unit
        self._merit = np.concatenate(merits)
        self._starts = np.cumsum(sizes) - sizes
        self._choice = np.repeat(np.arange(len(sizes)), sizes)
        self._emphasis = np.array(emphases)[self._choice] / sum(emphases)

    def first_loss(self, weights: Floats) -> tuple[float, Floats]:
        """Return the cross-entropy with the best candidates, and its gradient. It is convex."""
        wanted = self._softmax(self._merit / 0.03)
        chance = self._softmax(self._terms @ weights)
        loss = -(self._emphasis * wanted) @ np.log(chance + 1e-300)
        return loss, self._terms.T @ (self._emphasis * (chance - wanted))

    def loss(self, weights: Floats) -> tuple[float, Floats]:
        """Return the ridge penalty less the expected merit, in hundredths, and its gradient."""
        chance = self._softmax(self._terms @ weights)
        expected = np.add.reduceat(chance * self._merit, self._starts)[self._choice]
        loss = _RIDGE * weights @ weights - (self._emphasis * chance) @ self._merit
        slope = self._terms.T @ (self._emphasis * chance * (self._merit - expected))
        return 100 * loss, 100 * (2 * _RIDGE * weights - slope)

    def _softmax(self, scores: Floats) -> Floats:
        odds = np.exp(scores - np.maximum.reduceat(scores, self._starts)[self._choice])
        return odds / np.add.reduceat(odds, self._starts)[self._choice]


def _fitted_weights(examples: list[Example]) -> Floats:
    """Return all weights, with those of a division last: (n_weights,)."""
    is_free = np.append(np.array(list(tuning.WEIGHTS.values())) != 0, [True, True])
    choices = _Choices(examples, is_free)
    scaled = np.zeros(is_free.sum())
    for loss in (choices.first_loss, choices.loss):
        scaled = scipy.optimize.minimize(loss, scaled, jac=True, method="L-BFGS-B").x
    weights = np.zeros(len(is_free))
    weights[is_free] = scaled / choices.unit
    return weights
