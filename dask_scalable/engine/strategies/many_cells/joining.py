"""A model's clusters on the joint summary of an update or a merge."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.engine.strategies.base import Joining
from dask_scalable.engine.strategies.many_cells.final_geometry import outlier_notes
from dask_scalable.engine.strategies.many_cells.fitting import ManyCellsDraft
from dask_scalable.models.family import Fit
from dask_scalable.models.fitting import fit_from
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.results.drift import match_labels, measure_drift
from dask_scalable.models.results.selection_log import SelectionLog
from dask_scalable.notes import Note
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.summary import combine

# The clusters that users know stay, unless a fresh search is better by this share of the error,
# or by these nats a column.
_WORTH_A_CHANGE = 0.003
# The base's weights stay, and so these still hold.
_NOTES_ON_WEIGHTS = ("not_clustered", "flags", "near_copies")


def joined(joining: Joining) -> Clustering:
    """Move the base's models to the joint rows, unless a fresh fit is clearly better."""
    base = joining.base
    policy = CompressionPolicy.without_scan(joining.settings, joining.scan.columns)
    fresh = ManyCellsDraft(_joint_scan(joining, policy), joining.settings, policy)
    moved = [
        fit_from(fresh.data, fit.candidate, fit.model.in_space(base.space, fresh.space))
        for fit in base.fits
    ]

    fits = moved
    predecessors = list(base.fits)
    chosen = base.chosen
    reason = base.reason
    selection_log = base.selection
    decision = None if fresh.selector is None else fresh.selector.decision
    if decision is None or decision.log is None:
        # A fresh choice may have other runners-up than the base, or fewer.
        fits = [*map(_better, moved, fresh.fits), *moved[len(fresh.fits) :]]
    elif _has_more_groups(decision.log, base):
        fits = fresh.fits
        if decision.winner is not None:
            predecessors = [base.fit] * len(fits)
            chosen = decision.winner
        reason = decision.reason or reason
        selection_log = decision.log

    fits = [
        match_labels(fit, old.model, base.space, fresh.data)
        for fit, old in zip(fits, predecessors, strict=True)
    ]
    result = fresh.finished(fits, passes=1, notes=())
    result = replace(result, chosen=chosen, reason=reason, selection=selection_log)
    new_rows = combine([part.without_owners(full_scatter=False) for part in joining.summaries[1:]])
    return replace(result, drift=measure_drift(base, new_rows, joining.n_new_files, result))


def _has_more_groups(fresh: SelectionLog, base: Clustering) -> bool:
    """Tell whether a chosen K is to change: only for more groups, and clear ones."""
    is_runner_up = base.settings.model.is_auto and base.chosen > 0
    return fresh.clear and fresh.k > len(base.fit.model) and not is_runner_up


def _joint_scan(joining: Joining, policy: CompressionPolicy) -> Scan:
    """Return the scan with the merged summary, and the notes that hold for that."""
    parts = [part for part in joining.summaries if part.rows]
    has_full_scatter = all(part.cells.cross is not None for part in parts)
    summary = policy.merge(*(part.without_owners(full_scatter=has_full_scatter) for part in parts))

    notes = list(joining.scan.notes)
    wanted = replace(policy, geometry=summary.geometry).geometry_for_summary(summary)
    would_tame_others = dict(wanted.log_scales).keys() != dict(summary.geometry.log_scales).keys()
    if joining.may_rescale:
        summary = summary.with_geometry(wanted)
    elif would_tame_others and Note.of("other_scales") not in notes:
        notes.append(Note.of("other_scales"))

    scan = replace(joining.scan, full_summary=summary)
    notes += [note for note in joining.base.scan.notes if note.code in _NOTES_ON_WEIGHTS]
    notes += outlier_notes(scan, joining.settings.model)
    return replace(scan, notes=tuple(notes))


def _better(moved: Fit[Any], fresh: Fit[Any]) -> Fit[Any]:
    """Return the `fresh` fit if it is worth the change, and else the known clusters, `moved`."""
    # Clusters that users know do not change their kind.
    if _kind_of(fresh) != _kind_of(moved):
        return moved
    if len(fresh.model) > len(moved.model) or fresh.family.gain(fresh, moved) > _WORTH_A_CHANGE:
        return fresh
    return moved


def _kind_of(fit: Fit[Any]) -> str:
    """Return the name that people see, which tells the family and the shape of covariances."""
    unit_scale = np.ones(fit.model.means.shape[1])
    return str(fit.family.describe(fit, unit_scale)["name"])
