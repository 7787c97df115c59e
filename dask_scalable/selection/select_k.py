"""Choosing K from a summary, and thinking again when the whole table's tiles disagree."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.errors import InputError, flag_of_setting
from dask_scalable.models.family import Fit
from dask_scalable.models.min_share import without_small_clusters
from dask_scalable.models.mixture.merges import merge_down
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.models.results.selection_log import Merge, RunnerUp, SelectionLog
from dask_scalable.models.training import TrainingSet
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.selection.clarity import are_clear, coarse_division, is_weakly_parted, runners_up
from dask_scalable.selection.clumps import originals
from dask_scalable.selection.division import is_one_gaussian, needs_division
from dask_scalable.selection.final_fit import (
    CUT_ACROSS,
    agreement,
    fit_clear_groups,
    fit_division,
    fit_groups,
)
from dask_scalable.selection.growth.merging import Grouping, group_components
from dask_scalable.selection.growth.rare import enriched
from dask_scalable.selection.growth.rounds import MixtureGrower, tile_test
from dask_scalable.selection.importance import importance_of
from dask_scalable.selection.sample import Resolution, SelectionSample, draw_selection_samples
from dask_scalable.selection.shapes import has_shapes, reshaped, spread
from dask_scalable.selection.tiles.arithmetic import noise_alone_fails
from dask_scalable.selection.tiles.counts import TableCounts
from dask_scalable.selection.tiles.far_rows import outlier_distances
from dask_scalable.selection.tiles.tiling import Tiler, Tiling
from dask_scalable.selection.tiles.verdicts import TileResults, run_tile_tests, split_seeds
from dask_scalable.settings import SelectionSettings

# Beyond this, a full covariance has more parameters than a small cluster has rows.
_FULL_COVARIANCE_COLUMNS = 8
# Fewer rows always show somewhat fewer groups. Only a fall by this factor shows that the many were
# clumps.
_CLUMPS_IN_A_GROUP = 3


def largest_k(
    settings: SelectionSettings, numeric: int, levels: int, full: bool
) -> tuple[int, str]:
    """The cap on K, and the option that sets it."""
    size = 8 * (1 + numeric + (numeric * (numeric + 1) // 2 if full else numeric) + levels)
    if settings.model_size is None or settings.model_size // size >= settings.max_k:
        return settings.max_k, "max_k"
    if settings.model_size < size:
        raise InputError(
            f"<<model_size={settings.model_size}>> is less than one cluster needs. "
            f"Give {size} or more."
        )
    return settings.model_size // size, "model_size"


class KSelector:
    """`fits` are the models at the K chosen so far, and `record` tells why; `reason` says why that
    family.
    """

    def __init__(self, data: TrainingSet, schema: Schema, settings: SelectionSettings) -> None:
        self._data, self._settings, self._random = (
            data,
            settings,
            np.random.default_rng([data.settings.seed, 3]),
        )
        d, self.record = len(schema.numeric), SelectionLog(settings.aim, settings.tile_rule)
        self._most, self._limit = largest_k(
            settings, d, len(data.space.vocabulary), data.settings.has_full_covariance
        )
        self._for_groups = settings.seeks_groups
        few, self._evidence = draw_selection_samples(data.summary, data.space, self._random)
        resolution, self._is_auto = few.resolution, data.settings.is_auto and self._for_groups

        covariance = data.settings.covariance if data.settings.has_mixture else "diag"
        if self._for_groups:
            covariance = "full" if 0 < d <= _FULL_COVARIANCE_COLUMNS else "diag"
        variance = data.prior.variance + resolution.variance
        self._prior = replace(
            data.prior, covariance=covariance, variance=variance, pseudo_weight=0.5, shrinkage=None
        )
        # Groups may each take several components.
        self._most_components = 2 * self._most + 16
        evidence, most = (
            (few, self._most_components) if self._for_groups else (self._evidence, self._most)
        )
        self._tiler, self._is_clumped = (
            Tiler(settings, importance_of(schema, settings), resolution),
            False,
        )
        self._grower = MixtureGrower(
            evidence, self._prior, self._tiler, settings, most, data.settings.seed
        )
        self._grower.grow()
        self.record.rounds = self._grower.rounds
        self.record.stopped = self._grower.stopped
        if self._for_groups:
            self._grower.add_rare_groups(self._evidence)
        self.fits, self.reason = self._concluded()

    @property
    def wants_confirmation(self) -> bool:
        """Whether the whole table's tiles could change anything.

        Clumps and divisions would all fail theirs.
        """
        has_seen_all = (
            self._data.summary.is_lossless and len(self._evidence.rows) == self._data.summary.rows
        )
        return not (has_seen_all or self._is_clumped or (self._is_auto and not self.record.clear))

    def _concluded(self) -> tuple[list[Fit[Any]], str]:
        record, model, reason = self.record, self._grower.model, ""
        record.components = len(model)
        record.runners_up = []
        record.notes = []
        record.clear = True
        record.capped = False
        if not self._for_groups:
            record.capped = len(model) >= self._most and record.rounds[-1].failing_clusters > 0
            record.why = f"the mixture grew until {record.stopped}"
            for test in record.rounds[-3:-1][::-1]:
                record.runners_up.append(
                    RunnerUp(test.k, f"{test.failing_clusters} of its clusters fail their tiles")
                )
            fits = self._of_each_family(model)
        elif self._is_auto:
            fit, reason = self._of_the_best_family(*self._groups())
            fits = [fit]
        else:
            label = self._groups()[0]
            record.clear &= not (
                label.max() == 0 and self._most > 1 and self._data.space.log_scale.any()
            )
            fits = self._of_each_family(self._start(label if record.clear else self._elbow(label)))
            if (
                record.clear
                and not record.capped
                and agreement(fits[0].model, self._evidence, label) < CUT_ACROSS
            ):
                record.notes.append(Note.of("cut_groups"))
        self._warn()
        fits = [without_small_clusters(self._data, fit, keeps_k=False) for fit in fits]
        record.k = len(fits[0].model)
        record.notes = [
            Note.of("division", record.k) if note.code == "division" else note
            for note in record.notes
        ]
        record.notes += [Note.of("one_cloud")] * (
            self._is_auto and record.k == 1 and record.clear and not record.capped
        )
        return fits, reason

    def _of_each_family(self, start: Mixture) -> list[Fit[Any]]:
        return [
            fit_groups(self._data, self._evidence, algorithm, start)
            for algorithm in self._data.settings.families
        ]

    def _of_the_best_family(self, label: Ints, is_shaped: bool) -> tuple[Fit[Any], str]:
        record, data, evidence = self.record, self._data, self._evidence
        groups = evidence.moments(label, replace(data.prior, pseudo_weight=0.5, shrinkage=None))
        if (
            self._most > 1
            and not (is_shaped and record.clear)
            and needs_division(evidence, label, groups, record.clear, data.space)
        ):
            fit, reason = fit_division(data, evidence, label, groups, self._most, self._random)
            record.why, record.clear = (
                "it gives distinct clusters, none of them huge or tiny",
                False,
            )
            record.runners_up = [
                RunnerUp(
                    len(groups),
                    "the table has no valley, but one Gaussian does not fit it"
                    if len(groups) == 1
                    else "that many dense regions were found, but they are not clear groups",
                )
            ] * (len(groups) != len(fit.model))
            record.notes = [Note.of("division", len(fit.model))]
            return fit, reason
        if not record.clear:
            record.clear, record.why = True, "one Gaussian fits the table"
        start = self._start(label)
        if record.capped:
            return fit_groups(data, evidence, "kmeans", start), ""
        return fit_clear_groups(data, evidence, label, start, is_shaped)

    def _groups(self) -> tuple[Ints, bool]:
        """(each sampled row's group, whether those were found by their shapes)."""
        record, evidence = self.record, self._evidence
        grouping, groups, record.clear = self._grouped(evidence, self._grower)
        record.merges = [Merge(a, b, found.depth) for a, b, found in grouping.merges]
        if (
            self._is_auto
            and has_shapes(evidence.exact)
            and (label := self._shapes(grouping.label)) is not None
        ):
            return label, True
        if self._is_auto and record.clear and len(groups) == 2 and is_weakly_parted(grouping):
            # Few rows pass their tiles whatever their shape, and chance makes shallow valleys among
            # them.
            halves = (
                evidence.rows.take(np.flatnonzero(grouping.label == group)) for group in range(2)
            )
            record.clear = all(
                is_one_gaussian(rows, self._data.space, self._prior) for rows in halves
            )
        record.why = "each group is separated from its neighbours by a valley or by its categories"
        record.why = (
            record.why if len(groups) > 1 else "the table has no valley, and passes the tile test"
        )
        record.runners_up = runners_up(grouping, groups)
        return grouping.label, False

    def _grouped(
        self, evidence: SelectionSample, grower: MixtureGrower
    ) -> tuple[Grouping, Mixture, bool]:
        """(the grown components, merged; the groups' moments; whether they are clear)."""
        grouping = group_components(evidence, grower.model)
        groups = evidence.moments(grouping.label, self._prior)
        return (
            grouping,
            groups,
            are_clear(grouping, groups, grower.test(evidence, grouping.label, groups)[1], evidence),
        )

    def _shapes(self, label: Ints) -> Ints | None:
        """Other groups, if the mixture's are clumps of copies, or pieces of shapes."""
        rows, record, space, k = (
            self._evidence.exact,
            self.record,
            self._data.space,
            int(label.max()) + 1,
        )
        random = np.random.default_rng([self._data.settings.seed, 5])
        # Only then may the table's own units mean more than the scaled ones.
        unit = (
            np.ones(len(space.scale))
            if space.log_scale.any() or self._data.settings.column_weights
            else space.scale
        )
        if (few := originals(self._evidence.rows, label, random)) is not None:
            evidence = SelectionSample.of(
                few, Resolution(np.zeros(len(space.scale))), space, random
            )
            grower = MixtureGrower(
                evidence,
                self._prior,
                self._tiler,
                self._settings,
                self._most_components,
                self._data.settings.seed,
            )
            grower.grow()
            grouping, _, clear = self._grouped(evidence, grower)
            shaped = reshaped(few, grouping.label, unit, random)
            found, clear = (grouping.label, clear) if shaped is None else (shaped, True)
            # Clumps that form no groups are the groups, unless they are too many to be told.
            if k > self._most or (clear and 1 < found.max() + 1 <= k / _CLUMPS_IN_A_GROUP):
                self._is_clumped, record.clear = True, clear
                record.why = (
                    f"the rows are near copies of about {len(few):,}, which form that many groups"
                )
                return spread(few.values, found, rows)
        if (shaped := reshaped(rows, label, unit, random)) is not None:
            record.clear, record.why = (
                True,
                "each group is separated from its neighbours by nearly empty space",
            )
        return shaped

    def _elbow(self, label: Ints) -> Ints:
        """For a given algorithm, where the groups are not clear."""
        record, lumps = self.record, int(label.max()) + 1
        is_plain = not self._data.space.log_scale.any()
        if lumps == 1 and (
            self._most == 1
            or (is_plain and is_one_gaussian(self._evidence.rows, self._data.space, self._prior))
        ):
            record.why = "the table has no valley"
            return label
        centres, record.runners_up = coarse_division(self._data, self._most, self._random)
        record.why = "more clusters lower the error little: it is the elbow"
        record.notes = [Note.of("division", len(centres))]
        record.runners_up += [
            RunnerUp(lumps, "that many dense regions were found, but they run into each other")
        ] * (lumps > 1)
        return centres.label(self._evidence.points)

    def _start(self, label: Ints) -> Mixture:
        """The groups' moments, merged down to the cap."""
        start = self._evidence.moments(
            label, replace(self._data.prior, pseudo_weight=0.5, shrinkage=None)
        )
        if len(start) > self._most:
            self.record.capped, self.record.why = True, "it is the limit"
            self.record.runners_up = [
                RunnerUp(len(start), f"it is more than {flag_of_setting(self._limit)} allows")
            ]
        return merge_down(start, self._most)

    def _warn(self) -> None:
        settings, notes = self._settings, self.record.notes
        if self.record.capped:
            notes.append(Note.of("capped", self._most, self._limit))
        tiles = (
            settings.rows_per_tile,
            len(self._evidence.rows),
            settings.tile_accuracy,
            settings.tile_percentage,
        )
        if noise_alone_fails(*tiles):
            effect = (
                "K is then too large"
                if settings.tile_rule == "patent"
                else "Only significant errors count, so the accuracy is not reached"
            )
            notes.append(
                Note.of("noisy_tiles", settings.rows_per_tile, settings.tile_accuracy, effect)
            )

    def tiling(self) -> Tiling:
        """Tiles of the first fitted model, to be counted on the whole table."""
        model, evidence = self.fits[0].model, self._evidence
        self._label = model.draw_labels(evidence.exact_points, self._random)
        self._reference = evidence.moments(self._label, self._prior, len(model))
        if (model := self.fits[0].family.gaussians(model)) is not None and not self._for_groups:
            blur = (
                np.diag(evidence.resolution.variance)
                if model.is_full
                else evidence.resolution.variance
            )
            self._reference = replace(model, covariances=model.covariances + blur)
        self._tiling, self._on_the_sample = self._grower.test(
            evidence, self._label, self._reference
        )
        return self._tiling

    def reconsider(self, table_counts: TableCounts) -> bool:
        """Take in the whole table's counts for the last `tiling`.

        Returns whether `fits` changed.
        """
        verdict, k = (
            run_tile_tests(self._tiling, table_counts.counts, self._settings),
            self.record.k,
        )
        before, kept = replace(self.record), (self.fits, self.reason)
        split, rare = self._split_newly_failing(verdict), False
        if (
            self._for_groups
            and self.record.clear
            and not self.record.capped
            and self._tiling.variances.size
        ):
            distance = outlier_distances(
                self._evidence.exact, self._label, self._tiling.axes.mean, self._tiling.variances
            )
            weight = float(table_counts.counts.weight.sum())
            self._evidence = enriched(
                self._evidence, distance, table_counts.far, weight, self._data.space
            )
            rare = self._grower.add_rare_groups(self._evidence)
        if len(split) or rare:
            self.fits, self.reason = self._concluded()
        changed = self.record.k != k
        if not changed:
            vars(self.record).update(vars(before))
            self.fits, self.reason = kept
        outcome = f"K became {self.record.k}" if changed else "K stands"
        self.record.confirmations.append(
            tile_test(k, verdict, split if changed else split[:0], outcome)
        )
        return changed

    def _split_newly_failing(self, verdict: TileResults) -> Ints:
        """Try again where the whole table shows a misfit that the sample did not.

        Returns the clusters split.
        """
        news = (
            verdict.nominated & ~self._on_the_sample.nominated
            if self._for_groups
            else verdict.nominated
        )
        if not news.any() or not self.record.clear or self.record.capped:
            return np.empty(0, np.int64)
        # Each component of the grown mixture answers for the cluster that has most of its rows.
        model, clusters = self._grower.model, len(news)
        shared = self._grower.model.classify(self._evidence.points)[0] * clusters + self._label
        cluster = (
            np.bincount(shared, minlength=len(model) * clusters)
            .reshape(len(model), clusters)
            .argmax(axis=1)
        )
        seeds = replace(
            split_seeds(self._tiling, verdict, self._reference).take(cluster), prior=self._prior
        )
        return np.unique(cluster[self._grower.split(seeds, news[cluster])])
