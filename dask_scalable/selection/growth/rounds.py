"""The rounds of growth from one cluster: test the tiles, split, and know when to stop."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Ints, Mask
from dask_scalable.models.mixture.model import Mixture, Prior
from dask_scalable.models.results.selection_log import TileTest
from dask_scalable.selection import tuning
from dask_scalable.selection.growth import splits
from dask_scalable.selection.growth.rare import with_rare_groups
from dask_scalable.selection.growth.resting import ActivePart, PastRound
from dask_scalable.selection.sample import SelectionSample
from dask_scalable.selection.tiles.counts import count_tiles
from dask_scalable.selection.tiles.tiling import Tiler, Tiling
from dask_scalable.selection.tiles.verdicts import TileResults, run_tile_tests, split_seeds
from dask_scalable.settings import SelectionSettings

_NO_COMPONENTS = np.empty(0, np.int64)


class JudgedTiling(NamedTuple):
    """A model's tiles, and the verdict on the rows that were counted in them."""

    tiling: Tiling
    verdict: TileResults


def tile_test(k: int, verdict: TileResults, split: Ints, outcome: str) -> TileTest:
    """Return the log's entry for a test of k clusters, after which those in `split` were split."""
    return TileTest(
        k=k,
        tiles=int(verdict.tiles.sum()),
        failing_tiles=int(verdict.failing.sum()),
        failing_clusters=int(verdict.nominated.sum()),
        split=sorted(split.tolist()),
        outcome=outcome,
    )


class _TestedPart(NamedTuple):
    """A round's tile test."""

    active: ActivePart
    tiling: Tiling  # of the active components
    on_active: TileResults
    on_all: TileResults  # with the earlier verdicts on the components that rest


class MixtureGrower:
    """Grows a mixture on the `evidence`, from one component to at most `most`.

    Attributes
    ----------
    model
        The mixture so far.
    rounds
        Each round's test, and what came of it.
    stopped
        Why the growth ended, as a clause. It is empty until then.
    """

    def __init__(
        self,
        evidence: SelectionSample,
        prior: Prior,
        tiler: Tiler,
        settings: SelectionSettings,
        most: int,
        seed: int,
    ) -> None:
        self.model = evidence.moments(np.zeros(len(evidence.rows), np.int64), prior)
        self.rounds: list[TileTest] = []
        self.stopped = ""

        self._evidence = evidence
        self._tiler = tiler
        self._settings = settings
        self._max_components = most
        self._random = np.random.default_rng([seed, 4])
        self._may_rearrange = settings.seeks_groups
        self._has_rearranging_paid = False
        self._past_round: PastRound | None = None  # None if no component may rest

    def grow(self) -> None:
        """Run rounds until one tries every component, and adds none."""
        while not self.stopped:
            self._run_round()

    def test(self, evidence: SelectionSample, label: Ints, model: Mixture) -> JudgedTiling:
        """Test whether each of the model's components fits the rows that `label` gives it."""
        tiling, is_fair = self._tiler.tile(evidence.rows, label, model)
        fair = np.flatnonzero(is_fair)
        counts = count_tiles(tiling, evidence.rows.take(fair), label[fair], self._random)
        return JudgedTiling(tiling, run_tile_tests(tiling, counts, self._settings))

    def split(self, seeds: Mixture, nominated: Mask) -> Ints:
        """Make one round's splits, and return the components that were split.

        Each component has one of the `seeds`, and an entry in `nominated`.
        """
        step = self._split(self._evidence, self.model, seeds, nominated)
        self.model = step.model
        return step.split

    def add_rare_groups(self, evidence: SelectionSample) -> bool:
        """Give each rare group in the `evidence` a component, and tell whether there were any."""
        k = len(self.model)
        self.model = with_rare_groups(evidence, self.model, self._room, self._random)
        return len(self.model) > k

    @property
    def _room(self) -> int:
        """The number of components that may still be added."""
        return max(self._max_components - len(self.model), 0)

    def _run_round(self) -> None:
        """Test the tiles, and then split, or else rearrange, or else stop."""
        model = self.model
        k = len(model)
        tested = self._test_active_part()
        verdict = tested.on_all
        if self._only_parts_values(verdict):
            self.rounds.append(tile_test(k, verdict, _NO_COMPONENTS, "stopped"))
            self.stopped = (
                "its many clusters still fail their tiles, and splits only part repeated values"
            )
            return

        self.model, split, promising = self._split_active_part(tested)
        # For density every component has to fit in the end, so none rests.
        if self._settings.seeks_groups:
            self._past_round = PastRound(model, verdict, np.union1d(split, promising))

        if len(self.model) > k:
            outcome = f"split {len(split)}"
        elif self._is_worth_rearranging(k) and self._rearrange(k):
            outcome = f"rearranged into {len(self.model)}"
        elif len(tested.active.model) < k:
            # Cuts are partly random, so the round is repeated with the components that rested.
            self._past_round = None
            return
        else:
            outcome = "stopped"
            self.stopped = self._reason_to_stop(verdict)
        self.rounds.append(tile_test(k, verdict, split, outcome))

    def _test_active_part(self) -> _TestedPart:
        """Test the components that do not rest. If none of those has a row, test all."""
        label = self.model.draw_labels(self._evidence.points, self._random)
        whole = ActivePart(np.arange(len(self.model)), self.model, self._evidence, label)
        if self._past_round is not None:
            resting = self._past_round.resting_in(self.model)
            if resting.is_resting.any() and not resting.is_resting[label].all():
                active = whole.without(resting.is_resting)
                tiling, verdict = self.test(active.evidence, active.label, active.model)
                return _TestedPart(active, tiling, verdict, resting.verdict_on_all(verdict))
        tiling, verdict = self.test(self._evidence, label, self.model)
        return _TestedPart(whole, tiling, verdict, verdict)

    def _split_active_part(self, tested: _TestedPart) -> splits.Step:
        """Split among the active components, and return that as a step of the whole mixture."""
        if not self._room or len(self.rounds) >= tuning.MAX_ROUNDS:
            return splits.Step(self.model, _NO_COMPONENTS, _NO_COMPONENTS)
        active = tested.active
        seeds = split_seeds(tested.tiling, tested.on_active, active.model)
        step = self._split(active.evidence, active.model, seeds, self._nominate(tested.on_active))
        model = active.replaced_in(self.model, step.model)
        if len(step.split) and len(active.model) < len(self.model):
            # One step on all rows lets the resting components adapt to their new neighbours.
            model = splits.settle(self._evidence.points, model, 1, tuning.EM_TOLERANCE)
        return splits.Step(model, active.components[step.split], active.components[step.promising])

    def _split(
        self, evidence: SelectionSample, model: Mixture, seeds: Mixture, nominated: Mask
    ) -> splits.Step:
        """Split components of the `model`, by the settings' rule."""
        if self._settings.tile_rule != "patent":
            step = splits.split_if_better(
                evidence,
                model,
                seeds,
                nominated,
                room=self._room,
                at_valleys=self._settings.seeks_groups,
                random=self._random,
            )
        elif nominated.any():
            step = splits.added_outright(evidence.points, model, seeds, nominated, self._room)
        else:
            return splits.Step(model, _NO_COMPONENTS, _NO_COMPONENTS)
        return step._replace(model=splits.normalised(step.model))

    def _nominate(self, verdict: TileResults) -> Mask:
        """Tell which components may be split even if that shows no valley."""
        if not self._settings.seeks_groups:
            return verdict.nominated
        if self._is_late or len(self.model) >= tuning.MAX_BLIND_COMPONENTS:
            return np.zeros_like(verdict.nominated)
        if not self.model.is_full:
            # Diagonal components get no benefit of the doubt, since any tilt would split them.
            return verdict.nominated
        min_weight = tuning.MIN_TILES_TO_BE_TESTABLE * self._settings.rows_per_tile
        return verdict.nominated | (verdict.weight < min_weight)

    @property
    def _is_late(self) -> bool:
        """Whether the rounds for splits without a valley are over."""
        return len(self.rounds) >= tuning.MAX_BLIND_ROUNDS

    def _only_parts_values(self, verdict: TileResults) -> bool:
        """Tell whether the growth is lost in the valleys between categories or whole numbers."""
        if not (self._settings.seeks_groups and self._is_late):
            return False
        evidence = self._evidence
        is_discrete = evidence.rows.codes.shape[1] > 0 or evidence.resolution.step.any()
        failing_share = verdict.weight[verdict.nominated].sum() / verdict.weight.sum()
        return bool(
            is_discrete
            and len(self.model) >= tuning.ENDLESS_GROWTH_COMPONENTS
            and failing_share > tuning.ENDLESS_GROWTH_FAILING_SHARE
        )

    def _is_worth_rearranging(self, k: int) -> bool:
        """Tell whether groups may hide in the mixture, which began the round with k components."""
        if not self._may_rearrange or k >= min(self._max_components, tuning.MAX_BLIND_COMPONENTS):
            return False
        if self._has_rearranging_paid or len(self.model) < tuning.FEW_COMPONENTS:
            return True
        # Many groups in many columns can look like one Gaussian from every side.
        return not self._is_crisp()

    def _is_crisp(self) -> bool:
        """Tell whether the components hardly overlap."""
        probability = self.model.classify(self._evidence.points).probability
        return bool(probability.mean() >= tuning.MIN_CRISP_PROBABILITY)

    def _rearrange(self, k: int) -> bool:
        """Try to improve on the round's k components by K-means, and tell whether that worked."""
        room = self._max_components - k
        better = splits.rearranged(self._evidence.points, self.model, room, self._random)
        if better is None:
            self._may_rearrange = False
            return False
        self.model = better
        has_grown_much = len(better) - k >= tuning.MIN_GAIN_TO_REARRANGE_AGAIN
        # Diagonal components that overlap may only trace a tilt, which pays without end.
        has_found_groups = better.is_full or self._is_crisp()
        self._has_rearranging_paid = has_grown_much and has_found_groups and not self._is_late
        # A small model may have a ring to break first, and a grid after it.
        self._may_rearrange = self._has_rearranging_paid or k < tuning.FEW_COMPONENTS
        return True

    def _reason_to_stop(self, verdict: TileResults) -> str:
        if not verdict.nominated.any():
            return "every cluster passes its tiles"
        if not self._room:
            return "the limit on size was reached"
        if len(self.rounds) >= tuning.MAX_ROUNDS:
            return f"{tuning.MAX_ROUNDS} rounds were spent"
        if self._settings.seeks_groups:
            return "no further split shows a valley or pays"
        return "no further split pays"
