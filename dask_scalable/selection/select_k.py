"""Choosing K from a summary, and thinking again when the whole table's tiles disagree."""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.errors import InputError, flag, suggestion
from dask_scalable.models.family import Candidate, Fit
from dask_scalable.models.fitting import fit_from
from dask_scalable.models.mixture import Mixture
from dask_scalable.models.mixture_search import merge_down
from dask_scalable.models.selection_log import Merge, RunnerUp, SelectionLog
from dask_scalable.models.training import TrainingSet
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.selection.clarity import are_clear, coarse_division, runners_up
from dask_scalable.selection.counts import TableCounts
from dask_scalable.selection.groups import group_components
from dask_scalable.selection.growth_rounds import MixtureGrower, tile_test
from dask_scalable.selection.rare import enriched, outlier_distances
from dask_scalable.selection.sample import draw_selection_samples
from dask_scalable.selection.tile_arithmetic import noise_alone_fails
from dask_scalable.selection.tile_tests import TileResults, run_tile_tests, split_seeds
from dask_scalable.selection.tiling import Tiler, Tiling
from dask_scalable.settings import Settings

# Beyond this, a full covariance has more parameters than a small cluster has rows.
_FULL_COVARIANCE_COLUMNS = 8


def importance_of(schema: Schema, settings: Settings) -> Floats:
    """For numeric, then categorical columns."""
    given = dict(settings.importance)
    for name in given:
        if name not in schema.names:
            raise InputError(
                f"<<importance>>: the model has no column {name!r}. {suggestion(name, schema.names)}", column=name
            )
    return np.array([given.get(column.name, 1.0) for column in schema.numeric + schema.categorical])


def largest_k(settings: Settings, numeric: int, levels: int) -> tuple[int, str]:
    """The cap on K, and the option that sets it."""
    full = settings.has_full_covariance
    size = 8 * (1 + numeric + (numeric * (numeric + 1) // 2 if full else numeric) + levels)
    if settings.model_size is None or settings.model_size // size >= settings.max_k:
        return settings.max_k, "max_k"
    if settings.model_size < size:
        raise InputError(f"<<model_size={settings.model_size}>> is less than one cluster needs. Give {size} or more.")
    return settings.model_size // size, "model_size"


class KSelector:
    """`fits` are the models at the K chosen so far, one for each algorithm, and `record` tells how it came about."""

    def __init__(self, data: TrainingSet, schema: Schema, settings: Settings) -> None:
        self._data, self._settings, self._random = data, settings, np.random.default_rng([settings.seed, 3])
        d, self.record = len(schema.numeric), SelectionLog(settings.aim, settings.tile_rule)
        self._most, self._limit = largest_k(settings, d, len(data.space.vocabulary))
        self._for_groups = settings.aim == "groups" and settings.tile_rule == "telling"
        few, self._evidence = draw_selection_samples(data.summary, data.space, self._random)
        resolution = few.resolution

        covariance = settings.covariance if settings.has_mixture else "diag"
        if self._for_groups:
            covariance = "full" if 0 < d <= _FULL_COVARIANCE_COLUMNS else "diag"
        variance = data.prior.variance + resolution.variance
        self._prior = replace(data.prior, covariance=covariance, variance=variance, pseudo_weight=0.5)
        # Groups may each take several components.
        evidence, most = (few, 2 * self._most + 16) if self._for_groups else (self._evidence, self._most)
        tiler = Tiler(settings, importance_of(schema, settings), resolution)
        self._grower = MixtureGrower(evidence, self._prior, tiler, settings, most, self.record)
        self._grower.grow()
        if self._for_groups:
            self._grower.add_rare_groups(self._evidence)
        self.fits = self._concluded()

    @property
    def has_seen_every_row(self) -> bool:
        return self._data.summary.is_lossless and len(self._evidence.rows) == self._data.summary.rows

    def _concluded(self) -> list[Fit]:
        record, model = self.record, self._grower.model
        record.components, record.runners_up, record.notes, record.clear = len(model), [], [], True
        if self._for_groups:
            start = self._groups()
        else:
            start, record.capped = model, len(model) >= self._most and record.rounds[-1].failing_clusters > 0
            record.why = f"the mixture grew until {record.stopped}"
            for test in record.rounds[-3:-1][::-1]:
                record.runners_up.append(RunnerUp(test.k, f"{test.failing_clusters} of its clusters fail their tiles"))
        self._warn()
        record.k = len(start)
        return [self._finished(algorithm, start) for algorithm in self._settings.algorithm]

    def _finished(self, algorithm: str, start: Mixture) -> Fit:
        candidate, whole = Candidate(algorithm, len(start), 0), self._data.summary.whole
        fit, begun = fit_from(self._data, candidate, start), candidate.family.start_from(self._data, start)
        if len(fit.weight) == len(start) and (fit.weight / whole.weight < 4 * np.sort(start.weights)[::-1]).all():
            return fit
        # A rare group's centre wandered off: the cells hide its rows among others, but the evidence has them.
        points = self._evidence.exact_points
        share = points.weight / points.weight.sum()
        seen = begun.measure(points._replace(weight=share * whole.weight, rows=share * whole.rows))
        return Fit.of(
            candidate, begun, seen, "summary", 1, move=candidate.family.gaussians(begun) is None
        ).largest_first()

    def _groups(self) -> Mixture:
        """The groups among the components, or a coarse division where they are not clear."""
        record, evidence = self.record, self._evidence
        grouping = group_components(evidence, self._grower.model)
        record.merges = [Merge(a, b, found.depth) for a, b, found in grouping.merges]
        label, groups = grouping.label, evidence.moments(grouping.label, self._prior)
        verdict = self._grower.test(evidence, label, groups)[1]
        record.clear = are_clear(grouping, groups, verdict, evidence)
        if record.clear:
            record.why = "valleys or categories part each group from its neighbours"
            record.why = record.why if len(groups) > 1 else "the table is one cloud, and passes its tiles"
            record.runners_up = runners_up(grouping, groups)
        elif len(groups) == 1:
            record.why = "no valley parts the table"
            record.runners_up = runners_up(grouping, groups)
            record.notes.append(Note.of("one_cloud"))
        else:
            centres, record.runners_up = coarse_division(self._data, self._most, self._random)
            label, record.why = (
                centres.assign(evidence.points)[0],
                "more clusters lower the error little: it is the elbow",
            )
            record.runners_up.append(RunnerUp(len(groups), "that many lumps were found, but they run into each other"))
            record.notes.append(Note.of("division", len(centres)))
        start = evidence.moments(label, replace(self._data.prior, pseudo_weight=0.5))
        record.capped = len(start) > self._most
        if record.capped:
            record.why, record.runners_up = (
                "it is the limit",
                [RunnerUp(len(start), f"it is more than {flag(self._limit)} allows")],
            )
        return merge_down(start, self._most)

    def _warn(self) -> None:
        settings, notes = self._settings, self.record.notes
        if self.record.capped:
            notes.append(Note.of("capped", self._most, self._limit))
        tiles = settings.rows_per_tile, len(self._evidence.rows), settings.tile_accuracy, settings.tile_percentage
        if noise_alone_fails(*tiles):
            effect = (
                "K is then too large"
                if settings.tile_rule == "patent"
                else "Only significant errors count, so the accuracy is not reached"
            )
            notes.append(Note.of("noisy_tiles", settings.rows_per_tile, settings.tile_accuracy, effect))

    def tiling(self) -> Tiling:
        """Tiles of the first fitted model, to be counted on the whole table."""
        model, evidence = self.fits[0].model, self._evidence
        self._label = model.draw_labels(evidence.exact_points, self._random)
        self._reference = evidence.moments(self._label, self._prior, len(model))
        if (model := self.fits[0].family.gaussians(model)) is not None and not self._for_groups:
            blur = np.diag(evidence.resolution.variance) if model.is_full else evidence.resolution.variance
            self._reference = replace(model, covariances=model.covariances + blur)
        self._tiling, self._on_the_sample = self._grower.test(evidence, self._label, self._reference)
        return self._tiling

    def reconsider(self, table_counts: TableCounts) -> bool:
        """Take in the whole table's census of the last `tiling`. Returns whether `fits` changed."""
        verdict, k = run_tile_tests(self._tiling, table_counts.counts, self._settings), self.record.k
        before, fits = replace(self.record), self.fits
        split, rare = self._split_newly_failing(verdict), False
        if self._for_groups and self.record.clear and not self.record.capped and self._tiling.variances.size:
            distance = outlier_distances(
                self._evidence.exact, self._label, self._tiling.axes.mean, self._tiling.variances
            )
            weight = float(table_counts.counts.weight.sum())
            self._evidence = enriched(self._evidence, distance, table_counts.far, weight, self._data.space)
            rare = self._grower.add_rare_groups(self._evidence)
        if len(split) or rare:
            self.fits = self._concluded()
        changed = self.record.k != k
        if not changed:
            vars(self.record).update(vars(before))
            self.fits = fits
        outcome = f"K became {self.record.k}" if changed else "K stands"
        self.record.confirmations.append(tile_test(k, verdict, split if changed else split[:0], outcome))
        return changed

    def _split_newly_failing(self, verdict: TileResults) -> Ints:
        """Try again where the whole table shows a misfit that the sample did not. Returns the clusters split."""
        news = verdict.nominated & ~self._on_the_sample.nominated if self._for_groups else verdict.nominated
        if not news.any() or not self.record.clear or self.record.capped:
            return np.empty(0, np.int64)
        # Each component of the grown mixture answers for the cluster that has most of its rows.
        model, clusters = self._grower.model, len(news)
        shared = self._grower.model.classify(self._evidence.points)[0] * clusters + self._label
        cluster = np.bincount(shared, minlength=len(model) * clusters).reshape(len(model), clusters).argmax(axis=1)
        seeds = replace(split_seeds(self._tiling, verdict, self._reference).take(cluster), prior=self._prior)
        return np.unique(cluster[self._grower.split(seeds, news[cluster])])
