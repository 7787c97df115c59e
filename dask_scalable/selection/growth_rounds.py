"""The rounds of growth from one cluster: test the tiles, split, and know when to stop."""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Ints, Mask
from dask_scalable.models.mixture.model import Mixture, Prior
from dask_scalable.models.results.selection_log import SelectionLog, TileTest
from dask_scalable.selection import splits
from dask_scalable.selection.counts import count_tiles
from dask_scalable.selection.rare import with_rare_groups
from dask_scalable.selection.sample import SelectionSample
from dask_scalable.selection.tile_tests import TileResults, run_tile_tests, split_seeds
from dask_scalable.selection.tiling import Tiler, Tiling
from dask_scalable.settings import SelectionSettings

_MOST_ROUNDS = 40
# For groups, splits without a valley only have to break up lumps of several groups, and then they
# stop.
_BLIND_ROUNDS, _BLIND_COMPONENTS = 9, 160
_TILES_TO_BE_TESTABLE = 8
_MANY, _MISFITS = 64, 0.1  # components, and the share of rows in those that fail


def tile_test(k: int, verdict: TileResults, split: Ints, outcome: str) -> TileTest:
    tiles, failing, clusters = (
        int(part.sum()) for part in (verdict.tiles, verdict.failing, verdict.nominated)
    )
    return TileTest(k, tiles, failing, clusters, sorted(split.tolist()), outcome)


class MixtureGrower:
    """Holds the mixture as it grows to at most `most` components, and writes each round in
    `record`.
    """

    def __init__(
        self,
        evidence: SelectionSample,
        prior: Prior,
        tiler: Tiler,
        settings: SelectionSettings,
        most: int,
        record: SelectionLog,
        seed: int,
    ) -> None:
        self._evidence, self._tiler, self._settings, self._most, self._record = (
            evidence,
            tiler,
            settings,
            most,
            record,
        )
        self._random = np.random.default_rng([seed, 4])
        self._for_groups = settings.seeks_groups
        self.model = evidence.moments(np.zeros(len(evidence.rows), np.int64), prior)

    def test(
        self, evidence: SelectionSample, label: Ints, model: Mixture
    ) -> tuple[Tiling, TileResults]:
        tiling, fair = self._tiler.tile(evidence.rows, label, model)
        picks = np.flatnonzero(fair)
        return tiling, run_tile_tests(
            tiling,
            count_tiles(tiling, evidence.rows.take(picks), label[picks], self._random),
            self._settings,
        )

    def grow(self) -> None:
        rounds, points, may_rearrange = self._record.rounds, self._evidence.points, self._for_groups
        paid = False
        while True:
            model = self.model
            label = model.draw_labels(points, self._random)
            tiling, verdict = self.test(self._evidence, label, model)
            split, outcome = label[:0], ""
            if self._only_parts_values(verdict):
                rounds.append(tile_test(len(model), verdict, split, "stopped"))
                self._record.stopped = (
                    "its many clusters still fail their tiles, and splits only part repeated values"
                )
                return
            if len(model) < self._most and len(rounds) < _MOST_ROUNDS:
                split = self.split(split_seeds(tiling, verdict, model), self._nominated(verdict))
                outcome = f"split {len(split)}" if len(self.model) > len(model) else ""
            if (
                not outcome
                and may_rearrange
                and len(model) < min(self._most, _BLIND_COMPONENTS)
                and (paid or self._is_murky())
            ):
                better = splits.rearranged(
                    points, self.model, self._most - len(model), self._random
                )
                paid = (
                    better is not None
                    and len(better) > len(model) + 2
                    and len(rounds) < _BLIND_ROUNDS
                )
                # A small model may have a ring to break first, and a grid after it.
                may_rearrange = paid or (better is not None and len(model) < 8)
                self.model, outcome = (
                    (better, f"rearranged into {len(better)}") if better else (self.model, "")
                )
            rounds.append(tile_test(len(model), verdict, split, outcome or "stopped"))
            if not outcome:
                self._record.stopped = self._reason_to_stop(verdict)
                return

    def split(self, seeds: Mixture, nominated: Mask) -> Ints:
        """One round's splits. Returns the components that were split."""
        model, room = self.model, max(self._most - len(self.model), 0)
        if self._settings.tile_rule != "patent":
            step = splits.split_if_better(
                self._evidence, model, seeds, nominated, room, self._for_groups, self._random
            )
        elif nominated.any():
            step = splits.added_outright(self._evidence.points, model, seeds, nominated, room)
        else:
            return np.empty(0, np.int64)
        self.model = replace(step.model, weights=step.model.weights / step.model.weights.sum())
        return step.split

    def add_rare_groups(self, evidence: SelectionSample) -> bool:
        """Returns whether there were any."""
        before = len(self.model)
        self.model = with_rare_groups(evidence, self.model, self._most - before, self._random)
        return len(self.model) > before

    def _nominated(self, verdict: TileResults) -> Mask:
        if not self._for_groups:
            return verdict.nominated
        if len(self._record.rounds) >= _BLIND_ROUNDS or len(self.model) >= _BLIND_COMPONENTS:
            return np.zeros(len(self.model), bool)
        # Too few rows fail no tile. Diagonal components get no such benefit of the doubt: any tilt
        # would split them.
        untestable = verdict.weight < _TILES_TO_BE_TESTABLE * self._settings.rows_per_tile
        return verdict.nominated | (untestable & self.model.is_full)

    def _only_parts_values(self, verdict: TileResults) -> bool:
        """Categories and whole numbers have valleys at every scale, so a real table could be split
        without end.
        """
        evidence, is_late = self._evidence, len(self._record.rounds) >= _BLIND_ROUNDS
        is_discrete = evidence.rows.codes.shape[1] or evidence.resolution.step.any()
        misfits = verdict.weight[verdict.nominated].sum() / verdict.weight.sum()
        return bool(
            self._for_groups
            and is_late
            and is_discrete
            and len(self.model) >= _MANY
            and misfits > _MISFITS
        )

    def _is_murky(self) -> bool:
        # Many groups in many columns can look like one Gaussian from every side.
        return bool(
            len(self.model) < 8 or self.model.classify(self._evidence.points)[1].mean() < 0.97
        )

    def _reason_to_stop(self, verdict: TileResults) -> str:
        if not verdict.nominated.any():
            return "every cluster passes its tiles"
        if len(self.model) >= self._most:
            return "the limit on size was reached"
        if len(self._record.rounds) > _MOST_ROUNDS:
            return f"{_MOST_ROUNDS} rounds were spent"
        return (
            "no further split shows a valley or pays"
            if self._for_groups
            else "no further split pays"
        )
