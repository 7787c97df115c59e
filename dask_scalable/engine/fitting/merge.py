"""Joining models of different rows into one."""

from collections.abc import Sequence
from dataclasses import replace

from dask_scalable.engine.fitting.sharing import as_it_may_be_saved
from dask_scalable.engine.holdings.records import Holding, check_disjoint
from dask_scalable.engine.strategies.base import Joining
from dask_scalable.engine.strategies.choice import strategy_of
from dask_scalable.errors import InputError, join_names
from dask_scalable.history import History
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.schema import Ruler, Schema
from dask_scalable.summary.summary import Summary


def merge_clusterings(models: Sequence[Clustering], names: Sequence[str]) -> Clustering:
    """Return a model of all rows, with the settings, columns and cluster numbers of the first."""
    base = _with_shared_rulers(models, names)
    named = list(zip(models, names, strict=True))
    check_disjoint(
        [Holding(name, model.scan.files, _fingerprint(model.scan.summary)) for model, name in named]
    )
    if len({model.settings.model.metric for model in models}) > 1:
        raise InputError(f"{join_names(names)} differ in <<metric>>. Fit all with the same.")
    summaries = [_aligned(model.scan, base.scan.columns, name, names[0]) for model, name in named]

    settings = base.settings
    # Rows that one model's owner left out stay out.
    if any(model.settings.job.raw_rows == "drop" for model in models):
        settings = settings.adjusted(raw_rows="drop")
    scan = _joint_record([model.scan for model in (base, *models[1:])])
    n_new_files = len(scan.files) - len(base.scan.files)
    return join_rows(Joining(base, summaries, scan, settings, n_new_files, may_rescale=True))


def join_rows(joining: Joining) -> Clustering:
    """Return the base's models on the joint rows: the last step of an update and of a merge."""
    base = joining.base
    lasting_notes = [note for note in base.scan.notes if note.is_lasting]
    notes = tuple(dict.fromkeys([*lasting_notes, *joining.scan.notes]))
    joining = joining._replace(
        scan=replace(joining.scan, notes=notes),
        # These held for one run only.
        settings=joining.settings.adjusted(refine=None, decay=None, recent_weight=None, init=None),
    )
    return as_it_may_be_saved(strategy_of(base.scan.full_summary).join(joining))


def _with_shared_rulers(models: Sequence[Clustering], names: Sequence[str]) -> Clustering:
    """Return the first model, less any unused ruler that another lacks. Refuse one that is used."""
    base = models[0]
    unshared = []
    for model, name in zip(models[1:], names[1:], strict=True):
        present = {_identity_of(ruler) for ruler in model.scan.columns.rulers}
        for ruler in base.scan.columns.rulers:
            if _identity_of(ruler) in present:
                continue
            if ruler in base.scan.schema.rulers:
                raise InputError(
                    f"{name} and {names[0]} differ in how they measure "
                    f"{join_names(column.name for column in ruler.columns)}. Fit both anew, with "
                    "the same <<cyclic>> and <<coordinates>>, and the same ordered levels."
                )
            unshared.append(ruler)
    if not unshared:
        return base
    kept = base.scan.columns.without_rulers(unshared)
    summary = base.scan.full_summary.select_columns(*base.scan.columns.positions_of(kept))
    return replace(base, scan=replace(base.scan, columns=kept, full_summary=summary))


def _identity_of(ruler: Ruler) -> tuple[object, ...]:
    """Return all that a ruler's stand-ins depend on, whatever types its columns are stored in."""
    return (ruler.kind, ruler.period, ruler.levels, *(column.name for column in ruler.columns))


def _joint_record(scans: Sequence[Scan]) -> Scan:
    """Return the first scan, with the files, lasting notes and omissions of all."""
    stops = [scan.history.stop for scan in scans if scan.history.stop]
    history = History(
        stop=stops[0]._replace(share=None) if stops else None,
        skipped=[note for scan in scans for note in scan.history.skipped],
    )
    return replace(
        scans[0],
        files=tuple(file for scan in scans for file in scan.files),
        notes=tuple(note for scan in scans for note in scan.notes if note.is_lasting),
        history=history,
    )


def _fingerprint(summary: Summary) -> bytes:
    """Return bytes by which a summary of the same rows is known again; none without numbers."""
    cells = summary.cells
    if not cells.mean.size:
        return b""
    return cells.mean.tobytes() + cells.weight.tobytes() + summary.origin.tobytes()


def _aligned(scan: Scan, schema: Schema, name: str, first_name: str) -> Summary:
    """Return the scan's summary, with its columns in the order of the first model's `schema`."""
    columns = {(column.name, column.kind) for column in scan.columns.in_table.columns}
    wanted = {(column.name, column.kind) for column in schema.in_table.columns}
    if differing := sorted(columns ^ wanted):
        shown = join_names(f"{column} ({kind})" for column, kind in differing)
        raise InputError(
            f"{name} and {first_name} differ in their columns: {shown}. "
            "Fit both with the same <<columns>> and <<categorical>>."
        )
    summary = scan.full_summary.select_columns(*scan.columns.positions_of(schema))

    names_rows_alike = (scan.columns.key, scan.columns.captions) == (schema.key, schema.captions)
    # Plain row numbers would clash with the first model's.
    has_distinct_ids = scan.columns.key or scan.files or name == first_name
    return summary if names_rows_alike and has_distinct_ids else summary.without_ids()
