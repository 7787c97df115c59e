"""What all ways of choosing share: the evidence, the grown mixture, and the check on every row."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, MapInThreads
from dask_scalable.errors import InputError
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.family import Fit
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.models.results.selection_log import SelectionLog, TileTest
from dask_scalable.models.training import TrainingSet
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.selection import tuning
from dask_scalable.selection.evidence.evidence import Evidence, affordable_rows
from dask_scalable.selection.growth.rounds import JudgedTiling, MixtureGrower, tile_test
from dask_scalable.selection.importance import importance_of
from dask_scalable.selection.sample import moments_of
from dask_scalable.selection.tiles.arithmetic import noise_alone_fails
from dask_scalable.selection.tiles.counts import TableCounts, TableTiling
from dask_scalable.selection.tiles.far_rows import outlier_distances
from dask_scalable.selection.tiles.tiling import Tiler
from dask_scalable.selection.tiles.verdicts import TileResults, run_tile_tests, split_seeds
from dask_scalable.settings import SelectionSettings

_TILING_STREAM = 14
_NO_CLUSTERS = np.empty(0, np.int64)


class SizeLimit(NamedTuple):
    """The largest K that may be chosen, and the name of the setting that says so."""

    k: int
    setting: str


def size_limit(
    settings: SelectionSettings, n_numeric: int, n_levels: int, is_full: bool
) -> SizeLimit:
    """Return the lower of `max_k` and what fits into `model_size`."""
    n_spreads = n_numeric * (n_numeric + 1) // 2 if is_full else n_numeric
    cluster_bytes = 8 * (1 + n_numeric + n_spreads + n_levels)
    if settings.model_size is None or settings.model_size // cluster_bytes >= settings.max_k:
        return SizeLimit(settings.max_k, "max_k")
    if settings.model_size < cluster_bytes:
        raise InputError(
            f"<<model_size={settings.model_size}>> is less than one cluster needs. "
            f"Give {cluster_bytes} or more."
        )
    return SizeLimit(settings.model_size // cluster_bytes, "model_size")


@dataclass(frozen=True)
class SelectionTask:
    """What is to be chosen from, and with which means."""

    data: TrainingSet
    schema: Schema
    settings: SelectionSettings
    memory: int | None  # the user's bound, in bytes
    in_threads: MapInThreads


@dataclass(frozen=True)
class Decision:
    """The models that were chosen, and why."""

    fits: list[Fit[Any]]
    # The best among the fits, and why it is of its family. None leaves it to their comparison.
    winner: int | None
    reason: str
    log: SelectionLog | None  # None if K was given


class _SentTiling(NamedTuple):
    """The tiles that the whole table is being counted in, and what the evidence made of them."""

    judged: JudgedTiling
    gaussians: Mixture  # in the view
    label: Ints  # of all rows of the evidence
    table_tiling: TableTiling


class Selector(ABC):
    """Chooses models on a summary, and thinks again if a pass over the whole table disagrees."""

    def __init__(self, task: SelectionTask) -> None:
        data = task.data
        self._task = task
        self._data = data
        self._limit = size_limit(
            task.settings,
            n_numeric=len(task.schema.numeric),
            n_levels=len(data.space.vocabulary),
            is_full=data.settings.has_full_covariance,
        )
        # Tiles for a density, or by the user's importance, must lie along the table's own columns.
        may_flatten = self._seeks_groups and not task.settings.importance
        self._evidence = Evidence.draw(data, affordable_rows(data, task.memory), may_flatten)
        self._grower = self._new_grower()
        self._confirmations: list[TileTest] = []
        self._sent: _SentTiling | None = None
        self.decision = self._decide()

    @property
    @abstractmethod
    def _seeks_groups(self) -> bool:
        """Whether the grown components are to be merged into groups."""

    @abstractmethod
    def _decide(self) -> Decision:
        """Grow the mixture, unless that has been done, and choose the models."""

    def stability(self, model: ClusterModel) -> Floats | None:
        """Estimate how much of each cluster a choice on a resample would give again: (k,)."""
        return None

    @property
    def notes(self) -> list[Note]:
        """What users should know of the evidence."""
        data = self._data
        n_rows = min(self._evidence.n_drawn, len(data.summary.sample))
        n_wanted = min(data.summary.rows, affordable_rows(data, memory=None), tuning.SCORED_ROWS)
        if self._task.memory is not None and n_rows < n_wanted:
            return [Note.of("little_evidence", n_rows)]
        return []

    def _new_grower(self) -> MixtureGrower:
        evidence = self._evidence
        settings = self._task.settings
        if settings.seeks_groups != self._seeks_groups:
            settings = replace(settings, aim="groups", tile_rule="telling")
        rows = evidence.all_rows
        n_numeric = len(evidence.prior.mean)
        if self._seeks_groups:
            n_columns = n_numeric + rows.exact.codes.shape[1]
            n_rows = min(tuning.GROWTH_ROWS, tuning.GROWTH_VALUES // n_columns)
            rows = rows.first(n_rows, evidence.view.own_space)
            covariance = "full" if 0 < n_numeric <= tuning.MAX_TILTED_GROWTH_COLUMNS else "diag"
            # Groups may each take several components.
            largest_k = max([self._limit.k, *self._data.settings.k])
            max_components = 2 * largest_k + tuning.SPARE_COMPONENTS
        else:
            covariance = (
                self._data.settings.covariance if self._data.settings.has_mixture else "diag"
            )
            max_components = self._limit.k
        variance = evidence.prior.variance + rows.resolution.variance
        prior = replace(evidence.prior, covariance=covariance, variance=variance, shrinkage=None)

        importance = np.ones(n_numeric)
        if evidence.view.axes is None:
            importance = importance_of(self._task.schema, settings)
        tiler = Tiler(settings, importance, rows.resolution)
        return MixtureGrower(rows, prior, tiler, settings, max_components, self._data.settings.seed)

    def _new_log(self, k: int, why: str, *, is_clear: bool, is_capped: bool) -> SelectionLog:
        """Return the record of the growth, with this outcome."""
        settings = self._task.settings
        notes = []
        if is_capped:
            notes.append(Note.of("capped", self._limit.k, self._limit.setting))
        n_rows = len(self._evidence.table_rows)
        accuracy = settings.tile_accuracy
        if noise_alone_fails(settings.rows_per_tile, n_rows, accuracy, settings.tile_percentage):
            effect = "Only significant errors count, so the accuracy is not reached"
            if settings.tile_rule == "patent":
                effect = "K is then too large"
            notes.append(Note.of("noisy_tiles", settings.rows_per_tile, accuracy, effect))
        return SelectionLog(
            aim=settings.aim,
            rule=settings.tile_rule,
            k=k,
            why=why,
            clear=is_clear,
            capped=is_capped,
            rounds=list(self._grower.rounds),
            stopped=self._grower.stopped,
            components=len(self._grower.model),
            notes=notes,
        )

    # The check on every row

    @property
    def wants_confirmation(self) -> bool:
        """Whether K was chosen, and on fewer rows than the table has."""
        summary = self._data.summary
        has_seen_all = len(summary.sample) == summary.rows == self._evidence.n_drawn
        return self.decision.log is not None and not has_seen_all

    def tiling(self) -> TableTiling:
        """Return tiles for the first model's clusters, to be counted on the whole table."""
        evidence = self._evidence
        fit = self.decision.fits[0]
        points = self._data.space.points_of_scaled(evidence.table_rows)
        random = np.random.default_rng([self._data.settings.seed, _TILING_STREAM])
        label = fit.model.draw_labels(points, random)

        prior = self._grower.model.prior
        gaussians = evidence.all_rows.moments(label, prior, len(fit.model))
        judged = self._grower.test(evidence.all_rows, label, gaussians)
        table_prior = replace(self._data.prior, covariance="diag", shrinkage=None)
        spreads = moments_of(points, label, table_prior, len(fit.model))
        variances = spreads.variances
        if evidence.view.axes is None:
            variances = gaussians.variances
        table_tiling = TableTiling(judged.tiling, evidence.view, spreads.means, variances)
        self._sent = _SentTiling(judged, gaussians, label, table_tiling)
        return table_tiling

    def reconsider(self, counted: TableCounts) -> bool:
        """Take in the table's counts for the last `tiling`, and tell whether K has changed."""
        sent = self._sent
        before = self.decision
        assert sent is not None
        assert before.log is not None
        verdict = run_tile_tests(sent.judged.tiling, counted.counts, self._task.settings)
        split = _NO_CLUSTERS
        after = before
        if not before.log.capped:
            if before.log.clear:
                split = self._split_newly_failing(sent, verdict)
            has_rare_groups = self._seeks_groups and self._add_rare_groups(sent, counted)
            if len(split) or has_rare_groups:
                after = self._decide()
        assert after.log is not None

        has_changed = after.log.k != before.log.k
        if has_changed:
            test = tile_test(before.log.k, verdict, split, f"K became {after.log.k}")
        else:
            after = before
            test = tile_test(before.log.k, verdict, _NO_CLUSTERS, "K stands")
        self._confirmations.append(test)
        assert after.log is not None
        log = replace(after.log, confirmations=list(self._confirmations))
        self.decision = replace(after, log=log)
        return has_changed

    def _split_newly_failing(self, sent: _SentTiling, verdict: TileResults) -> Ints:
        """Try again where the whole table shows a new misfit, and return the clusters split."""
        is_failing = verdict.nominated
        if self._seeks_groups:
            is_failing = is_failing & ~sent.judged.verdict.nominated
        if not is_failing.any():
            return _NO_CLUSTERS
        # Each component of the grown mixture answers for the cluster that has most of its rows.
        model = self._grower.model
        k = len(is_failing)
        pairs = model.classify(self._evidence.all_rows.points).label * k + sent.label
        cluster = np.bincount(pairs, minlength=len(model) * k).reshape(-1, k).argmax(axis=1)
        seeds = split_seeds(sent.judged.tiling, verdict, sent.gaussians).take(cluster)
        return np.unique(cluster[self._grower.split(seeds, is_failing[cluster])])

    def _add_rare_groups(self, sent: _SentTiling, counted: TableCounts) -> bool:
        """Add the table's furthest rows to the evidence, and tell whether they hold a new group."""
        tiling = sent.table_tiling
        if not tiling.variances.size:
            return False
        evidence = self._evidence
        distance = outlier_distances(
            evidence.table_rows, sent.label, tiling.means, tiling.variances
        )
        is_replaced = distance >= counted.far.distance[-1]
        table_weight = float(counted.counts.weight.sum())
        self._evidence = evidence.with_rows(counted.far.rows, is_replaced, table_weight)
        return self._grower.add_rare_groups(self._evidence.all_rows)
