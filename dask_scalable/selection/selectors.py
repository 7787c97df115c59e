"""The three ways to choose: the best candidate at any K, the best at a given K, or a density."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.compare import Silhouette
from dask_scalable.models.family import Fit
from dask_scalable.models.min_share import too_small, without_small_clusters
from dask_scalable.models.results.selection_log import Merge, RunnerUp, SelectionLog
from dask_scalable.notes import Note
from dask_scalable.selection import reasons, tuning
from dask_scalable.selection.answers import Contest, Solution, is_one_cloud, valley_rows
from dask_scalable.selection.final_fit import ONE_CENTRE, ExplainedFit, LabelledRows
from dask_scalable.selection.pool import Pool
from dask_scalable.selection.proposers.valleys import ValleyGroups
from dask_scalable.selection.scoring.overlaps import Overlaps
from dask_scalable.selection.selector import Decision, SelectionTask, Selector
from dask_scalable.summary.summary import compact_labels

_DRAWN_LABELS_STREAM = 15


def choose_k(task: SelectionTask) -> Selector:
    """Choose K, and the family unless the settings name it."""
    return GroupSelector(task) if task.settings.seeks_groups else DensitySelector(task)


def choose_family(task: SelectionTask, plain_fits: list[Fit[Any]]) -> Selector | None:
    """Choose the family at a given K, or return None if K is too large for any but K-means."""
    if min(task.data.settings.k) > tuning.MAX_PROPOSED_K:
        return None
    return FamilySelector(task, plain_fits)


class _PoolSelector(Selector):
    """Ranks a pool of candidates by the score."""

    _pool: Pool | None = None
    _contest: Contest | None = None  # None if the answer does not hang on the score

    @property
    def _seeks_groups(self) -> bool:
        return True

    def stability(self, model: ClusterModel) -> Floats | None:
        """Estimate it from the candidates that came close."""
        return None if self._contest is None else self._contest.stability(model)

    def _gather(self, wanted_ks: list[int]) -> Pool:
        """Return the pool. After a pass over the table, only the valleys' groups are new."""
        if self._pool is None:
            in_threads = self._task.in_threads
            self._pool = Pool.gather(
                self._data, self._evidence, self._find_groups, wanted_ks, in_threads
            )
        else:
            groups = ValleyGroups.of(self._evidence, self._grower)
            self._pool = replace(self._pool, evidence=self._evidence, groups=groups)
        return self._pool

    def _find_groups(self) -> ValleyGroups:
        self._grower.grow()
        self._grower.add_rare_groups(self._evidence.all_rows)
        return ValleyGroups.of(self._evidence, self._grower)

    def _simplest_fits(self, answers: list[Solution]) -> list[ExplainedFit]:
        """Fit the answers side by side, each by the simplest family that gives it."""
        return list(self._task.in_threads(Solution.simplest_fit, answers))

    def _agreement(self, fits: list[Fit[Any]]) -> Floats:
        """Return how far each two fitted models agree on the scored rows."""
        evidence = self._evidence
        points = evidence.scored_table_points
        labels = [compact_labels(fit.model.label(points)) for fit in fits]
        return Overlaps.of(labels, evidence.weight).agreement

    def _still_different(self, fits: list[Fit[Any]]) -> list[int]:
        """Return the positions of the first fit, and of others that fitting has not made alike."""
        agreement = self._agreement(fits)
        kept = [0]
        for position, fit in enumerate(fits[1:], start=1):
            if len(fit.model) > 1 and agreement[position, kept].max() < tuning.STILL_DIFFERENT:
                kept.append(position)
        return kept


class GroupSelector(_PoolSelector):
    """Chooses the groups that a person would name, or else a division."""

    def _decide(self) -> Decision:
        limit = self._limit.k
        is_low_limit = limit < tuning.MAX_PROPOSED_K
        pool = self._gather([limit] if is_low_limit else [])
        measured = pool.measured([limit], self._task.in_threads)
        self._contest = None
        every_k = range(len(self._evidence.weight) + 1)
        contest = Contest.among(self._data, pool, measured, every_k)
        if contest is None or self._is_one_cloud(contest):
            return self._of_one_cloud(pool)

        # What the table would get without a limit tells whether the limit matters.
        unlimited = contest.answer(contest.winner, max_k=len(self._evidence.table_rows))
        is_capped = unlimited.is_clear and unlimited.k > limit
        if is_capped or contest.measured.overlaps.ks.max() > limit:
            at_the_limit = Contest.among(self._data, pool, measured, [limit]) if is_capped else None
            contest = at_the_limit or Contest.among(self._data, pool, measured, range(limit + 1))
        if contest is None:
            return self._of_answers([self._one_cluster()], "it is the limit", is_capped=True)

        self._contest = contest
        candidates = [contest.winner]
        if self._data.settings.is_auto:
            candidates += contest.ranking.runners_up(contest.winner)
        answers = [contest.answer(candidate, limit) for candidate in candidates]
        if is_capped:
            answers[0] = answers[0]._replace(is_clear=True)
        why = "it is the limit" if is_capped else reasons.why_k(contest, answers[0])
        return self._of_answers(answers, why, is_capped=is_capped)

    def _is_one_cloud(self, contest: Contest) -> bool:
        """Let the tiles decide, unless the winner shows clear groups that they have missed."""
        winner = contest.winner
        is_finer = contest.measured.proposals[winner].k > len(contest.pool.groups)
        has_rows = len(self._evidence.table_rows) >= tuning.MIN_ROWS_TO_DIVIDE
        if has_rows and is_finer and contest.measured.clarity[winner] >= tuning.BEYOND_DOUBT:
            return False
        return is_one_cloud(self._data, contest.pool)

    def _of_one_cloud(self, pool: Pool) -> Decision:
        """Return the valleys' groups: a Gaussian, and any small ones beside it."""
        if len(pool.groups) > self._limit.k:
            return self._of_answers([self._one_cluster()], "it is the limit", is_capped=True)
        answer = Solution(valley_rows(self._data, pool), cut_share=0.0, is_clear=True)
        return self._of_answers([answer], reasons.why_one_cloud(answer), is_capped=False)

    def _one_cluster(self) -> Solution:
        rows = self._evidence.table_rows.part(0, tuning.SCORED_ROWS)
        labelled = LabelledRows(self._data, rows, np.zeros(len(rows), np.int64))
        return Solution(labelled, cut_share=0.0, is_clear=True)

    def _of_answers(self, answers: list[Solution], why: str, *, is_capped: bool) -> Decision:
        """Fit the best answer, which is the first, and any runners-up."""
        data = self._data
        best = answers[0]
        reason = ""
        if data.settings.is_auto:
            explained = self._simplest_fits(answers)
            fits = [fit for fit, _ in explained]
            reason = explained[0].reason if best.k > 1 else ""
        else:
            fits = [best.rows.fit_of_family(algorithm) for algorithm in data.settings.families]
        fits = [without_small_clusters(data, fit, keeps_k=False) for fit in fits]

        log = self._new_log(len(fits[0].model), why, is_clear=best.is_clear, is_capped=is_capped)
        if not data.settings.is_auto:
            cuts_across = best.rows.misplaced(fits[0].model) > tuning.MAX_DRIFT
            if best.is_clear and cuts_across and not is_capped:
                log.notes.append(Note.of("cut_groups"))
            return Decision(fits, winner=None, reason=reason, log=self._completed(log))

        kept = self._still_different(fits)
        fits = [fits[position] for position in kept]
        agreement = self._agreement(fits)[0]
        for number, fit in enumerate(fits[1:], start=1):
            why_not = reasons.why_not(fit, answers[kept[number]], agreement[number])
            log.runners_up.append(RunnerUp(len(fit.model), why_not, model=number))
        return Decision(fits, winner=0, reason=reason, log=self._completed(log))

    def _completed(self, log: SelectionLog) -> SelectionLog:
        """Add the merges of the valleys, and the note on what kind of answer this is."""
        assert self._pool is not None
        merges = [
            Merge(merge.first, merge.second, merge.separation.depth)
            for merge in self._pool.groups.grouping.merges
        ]
        notes = list(log.notes)
        if not log.clear:
            notes.append(Note.of("division", log.k))
        elif log.k == 1 and not log.capped and self._data.settings.is_auto:
            notes.append(Note.of("one_cloud"))
        return replace(log, merges=merges, notes=notes)


class FamilySelector(_PoolSelector):
    """Chooses among the candidates that have a given K.

    `plain_fits` are K-means on the whole summary, one for each K. The winner replaces one of them.
    """

    def __init__(self, task: SelectionTask, plain_fits: list[Fit[Any]]) -> None:
        self._plain_fits = plain_fits
        super().__init__(task)

    def _decide(self) -> Decision:
        fits = list(self._plain_fits)
        ks = [fit.candidate.k for fit in fits]
        contenders = self._contenders()
        contending_ks = [fit.candidate.k for fit in contenders]
        pool = self._gather(contending_ks).with_models([fit.model for fit in contenders])
        measured = pool.measured(contending_ks, self._task.in_threads)
        contest = self._contest = Contest.among(self._data, pool, measured, contending_ks)
        if contest is None:
            return Decision(fits, winner=None, reason="", log=None)

        candidates = [contest.winner, *contest.ranking.runners_up(contest.winner)]
        candidate_ks = [contest.measured.proposals[candidate].k for candidate in candidates]
        answers = list(map(contest.answer, candidates, candidate_ks))
        (best, reason), *others = self._simplest_fits(answers)
        winner = ks.index(candidate_ks[0])
        if self._is_usable(best, ks[winner]) and not self._is_bettered(best, fits[winner]):
            fits[winner] = best
        else:
            reason = ONE_CENTRE
        if len(ks) > 1:
            reason += f", and its K scores best of the {len(contenders)} compared"
            return Decision(fits, winner, reason, log=None)

        fits += [fit for fit, _ in others if self._is_usable(fit, ks[0])]
        kept = self._still_different(fits)
        return Decision([fits[position] for position in kept], winner, reason, log=None)

    def _contenders(self) -> list[Fit[Any]]:
        """Return the plain fits whose K may win: all, unless they have too many clusters."""
        fits = [fit for fit in self._plain_fits if fit.candidate.k <= tuning.MAX_PROPOSED_K]
        if sum(fit.candidate.k for fit in fits) <= tuning.MAX_SUM_OF_GIVEN_K:
            return fits
        silhouette = Silhouette(self._data.summary, self._data.space)
        fits.sort(key=lambda fit: -(silhouette.of(fit.model) or -1.0))
        k_so_far = np.cumsum([fit.candidate.k for fit in fits])
        return fits[: np.count_nonzero(k_so_far <= tuning.MAX_SUM_OF_GIVEN_K)]

    def _is_usable(self, fit: Fit[Any], k: int) -> bool:
        return len(fit.model) == k and not too_small(self._data, fit).any()

    def _is_bettered(self, fit: Fit[Any], plain: Fit[Any]) -> bool:
        """Tell whether the `plain` K-means, which had a longer search, is the same but closer."""
        is_closer = fit.candidate == plain.candidate and plain.score <= fit.score
        return is_closer and self._agreement([fit, plain])[0, 1] >= tuning.STILL_DIFFERENT


class DensitySelector(Selector):
    """Takes the grown mixture as it is: for a close fit of the density, or by the patent's rule."""

    @property
    def _seeks_groups(self) -> bool:
        return False

    def _decide(self) -> Decision:
        grower = self._grower
        grower.grow()
        # Drawn labels keep the overlaps between components, which the likeliest would cut off.
        random = np.random.default_rng([self._data.settings.seed, _DRAWN_LABELS_STREAM])
        label = compact_labels(grower.model.draw_labels(self._evidence.all_rows.points, random))
        rows = LabelledRows(self._data, self._evidence.table_rows, label)
        fits = [
            without_small_clusters(self._data, rows.fit_of_family(algorithm), keeps_k=False)
            for algorithm in self._data.settings.families
        ]

        is_capped = len(grower.model) >= self._limit.k and grower.rounds[-1].failing_clusters > 0
        why = f"the mixture grew until {grower.stopped}"
        log = self._new_log(len(fits[0].model), why, is_clear=True, is_capped=is_capped)
        for test in grower.rounds[-2:-4:-1]:
            why_not = f"{test.failing_clusters} of its clusters fail their tiles"
            log.runners_up.append(RunnerUp(test.k, why_not))
        return Decision(fits, winner=None, reason="", log=log)
