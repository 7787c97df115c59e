"""Taking more rows into a model: new files, or the summaries of other models."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.engine.fitting.copies import is_copy
from dask_scalable.engine.fitting.final_geometry import outlier_notes
from dask_scalable.engine.fitting.fit import clustering_of, fit_models, honouring_raw_rows
from dask_scalable.engine.running.executors import one_blas_thread
from dask_scalable.engine.running.passes import Runner
from dask_scalable.engine.scan.scanner import Scanner
from dask_scalable.engine.scan.vector_fit import fit_cells
from dask_scalable.engine.scan.vector_scan import VectorScanner
from dask_scalable.errors import InputError, listed
from dask_scalable.features.space import Space
from dask_scalable.history import (
    History,
    SourceFile,
    TableVersion,
    is_hash,
    share_read,
    versions_of,
)
from dask_scalable.models.clustering import Clustering, Scan
from dask_scalable.models.data_checks import folded_shares, unseen_notes, unseen_shares
from dask_scalable.models.drift import drift_of, drift_of_cells, match_labels
from dask_scalable.models.family import Fit
from dask_scalable.models.fitting import fit_from
from dask_scalable.models.from_cells import fewer_cells
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import Section, Settings, idle_notes, names_in
from dask_scalable.sources.decoding.column_selection import check_has
from dask_scalable.sources.formats.files import NothingReadable
from dask_scalable.sources.opening import file_places_of, list_source, open_table, table_of_files
from dask_scalable.sources.storage.locations import Options
from dask_scalable.sources.table import Table
from dask_scalable.summary.compress import CompressionPolicy
from dask_scalable.summary.summary import Summary, combine

# The clusters that users know stay, unless a fresh search is better by this share of the error, or these nats a column.
_WORTH_A_CHANGE = 0.003


def open_new_rows(
    columns: Sequence[str],
    needed: Sequence[str],
    files: Sequence[SourceFile],
    source: Any,
    storage_options: Options,
    settings: Settings,
    runner: Runner,
    only: Callable[[str], bool] | None,
    pinned: Sequence[TableVersion],
) -> Table | None:
    """The files, and pieces of files, that are not among `files`; None if there are none. Any other source is all new.

    Of the `columns` that are read, a lake table must still have those `needed`.
    """
    notify = runner.control.notify
    if not file_places_of(source):
        return open_table(source, storage_options, settings.reading, columns)
    name, found = list_source(source, storage_options, settings.reading, pinned, files, needed)
    seen = {file.location: file for file in files}
    touched = {
        f.name: f
        for f in found
        if f.name in seen and (seen[f.name].size, seen[f.name].mark) != (f.size, f.mark())
    }
    _check_unchanged(
        [
            n
            for n, f in touched.items()
            if seen[n].size != f.size
            or (is_hash(seen[n].mark) and is_hash(f.mark()) and not f.in_table)
        ]
    )
    # A file whose ETag alone has changed is judged by its footer.
    found = [
        f
        for f in found
        if f.name not in seen or seen[f.name].unread or (f.name in touched and not f.in_table)
    ]
    found = [f for f in found if f.size and (not only or only(f.name))]
    if not found:
        return None
    try:
        table = table_of_files(name, found, settings.reading, runner.spread, columns)
    except NothingReadable as problem:
        for note in problem.skipped:
            notify(note)
        return None
    wanted, copies, by_digest = dict[str, Sequence[int] | None](), [], _by_digest(files)
    _check_unchanged(
        [
            f.location
            for f in table.files
            if f.location in seen and f.digest != seen[f.location].digest
        ]
    )
    listing = {file.name: file for file in found}
    for file in table.files:
        alike = sorted(
            by_digest.get(file.digest, ()), key=lambda old: old.location != file.location
        )
        same = next(
            (old for old in alike if is_copy(listing[file.location], file, old, storage_options)),
            None,
        )
        if same is None or same.unread:
            wanted[file.location] = same and same.unread
        elif same.location != file.location:
            copies.append(f"{file.location} (as {same.location})")
    if copies:
        notify(Note.of("copies", listed(copies, 3)))
    table.keep(wanted)
    return table if wanted else None


def _check_unchanged(changed: Sequence[str]) -> None:
    if changed:
        raise InputError(
            f"Changed since the model read it: {listed(changed, 5)}. Old rows cannot be taken out again: fit anew, or "
            "give only the new files."
        )


def _by_digest(files: Sequence[SourceFile]) -> dict[str, list[SourceFile]]:
    found: dict[str, list[SourceFile]] = {}
    for file in files:
        found.setdefault(file.digest, []).append(file)
    return found


def updated(
    base: Clustering, table: Table | None, settings: Settings, runner: Runner
) -> Clustering:
    if table is None:
        runner.control.log("There are no new rows, so the model stays as it was.")
        return base
    schema, old = base.scan.columns, base.scan
    # A described column, such as an outcome, may not be known yet for new rows.
    lacking = [
        c.name
        for c in schema.columns
        if c.source not in table.schema.names and c not in old.schema.columns
    ]
    notes = check_has(table, schema.without(lacking)) + [
        Note.of("absent_column", n, columns=[n], files=[table.name]) for n in lacking
    ]
    # Naming the columns keeps them all, even one that looks like an identifier in the new rows alone.
    named = settings.adjusted(
        init=None, exclude=(), columns=tuple(column.source for column in schema.columns)
    )
    is_coarse, before = old.stored.has_cell_per_cluster, old.stored.reweighted(settings.job.decay)
    if not (table.files or old.files or schema.key):
        # Rows of both would have the same numbers.
        before = before.without_ids()
    scanner = (
        VectorScanner(table, schema, named, runner, before)
        if is_coarse
        else Scanner(table, schema, named, runner, before.geometry)
    )
    state, scanned, _ = scanner.scan([*notes, *idle_notes(settings, names_in(Section.STOPPING))])
    new, files = scanned.stored, scanned.files
    rows = new.rows if is_coarse else before.rows + new.rows
    if rows == before.rows:
        for note in scanned.history.skipped:
            runner.control.notify(note)
        return updated(base, None, settings, runner)
    if not is_coarse:
        unseen = unseen_notes(schema, unseen_shares(old.stored, new), folded_shares(old.stored))
        scanned = replace(scanned, notes=(*scanned.notes, *unseen))
    kept = files_after(old.files, files)
    runner.control.begin("Fitting")
    summaries = [new] if is_coarse else [before, new.reweighted(settings.job.recent_weight)]
    stop, share = scanned.history.stop or old.history.stop, share_read(rows, kept)
    if stop is not None:
        is_in_files = bool(files) and bool(old.files)
        stop = (
            None
            if is_in_files and share == 1
            else stop._replace(share=share if is_in_files else None)
        )
    tried = {file.location for file in files}.union(
        *(note.files for note in scanned.history.skipped)
    )
    skipped = [
        *(note for note in old.history.skipped if tried.isdisjoint(note.files)),
        *scanned.history.skipped,
    ]
    scan = replace(
        scanned, files=tuple(kept), history=replace(scanned.history, stop=stop, skipped=skipped)
    )
    return _joined(
        base,
        summaries,
        scan,
        state.settings.adjusted(
            columns=settings.features.columns, exclude=settings.features.exclude
        ),
        len(files),
    )


def files_after(old: Sequence[SourceFile], new: Sequence[SourceFile]) -> list[SourceFile]:
    """A file that was read on replaces its earlier record."""
    begun, kept = _by_digest([file for file in old if file.unread]), dict.fromkeys(old)
    for file in new:
        for earlier in filter(file.has_content_of, begun.get(file.digest, ())):
            kept.pop(earlier, None)
            file = file._replace(passed_over=file.passed_over + earlier.passed_over)
        kept[file] = None
    return list(kept)


def check_disjoint(
    parts: Sequence[tuple[Sequence[SourceFile], bytes]], names: Sequence[str]
) -> None:
    """Each has its files, or if its rows were in memory, some content by which it is known."""
    files, wholes = dict[str, list[tuple[SourceFile, str]]](), dict[bytes, str]()
    versions: dict[str, TableVersion] = {}
    for (own_files, content), name in zip(parts, names, strict=True):
        for own in versions_of(own_files):
            if versions.setdefault(own.id, own).version != own.version:
                raise InputError(
                    f"{listed(names)} hold different versions of {own.location}, which may have the same rows in other "
                    "files. Fit all with one <<table_version>>, or use update."
                )
        for file in own_files:
            rivals = [
                *files.get(file.location, ()),
                *(r for r in files.get(file.digest, ()) if file.has_content_of(r[0])),
            ]
            for other, holder in rivals if file.rows != 0 else ():
                alias = "" if other.location == file.location else f" (as {other.location})"
                raise InputError(
                    f"{name} and {holder} both hold {file.location}{alias}, whose rows would count twice. Merge models "
                    "of different files, or use update."
                )
        for file in own_files:
            for key in (file.location, file.digest):
                files.setdefault(key, []).append((file, name))
        if (twin := wholes.get(content)) and content and not own_files:
            raise InputError(
                f"{name} and {twin} hold the same rows, which would count twice. Give each once."
            )
        wholes[content] = name


def _content(summary: Summary) -> bytes:
    cells = summary.cells
    return (
        cells.mean.tobytes() + cells.weight.tobytes() + summary.origin.tobytes()
        if cells.mean.size
        else b""
    )


def merged(models: Sequence[Clustering], names: Sequence[str]) -> Clustering:
    """With the settings, columns and cluster numbers of the first."""
    check_disjoint([(model.scan.files, _content(model.scan.summary)) for model in models], names)
    base = models[0]
    if len({model.settings.model.metric for model in models}) > 1:
        raise InputError(f"{listed(names)} differ in <<metric>>. Fit all with the same.")
    summaries = [
        _aligned(model, base.scan.columns, name, names[0])
        for model, name in zip(models, names, strict=True)
    ]
    every = tuple(file for model in models for file in model.scan.files)
    stop = next(
        (
            model.scan.history.stop._replace(share=None)
            for model in models
            if model.scan.history.stop
        ),
        None,
    )
    history = History(
        stop=stop, skipped=[text for model in models for text in model.scan.history.skipped]
    )
    scan = Scan(
        base.scan.columns,
        summaries[0],
        every,
        tuple(n for model in models for n in model.scan.notes if n.is_lasting),
        history,
    )
    # Rows that one model's owner left out stay out.
    settings = (
        base.settings.adjusted(raw_rows="drop")
        if any(m.settings.job.raw_rows == "drop" for m in models)
        else base.settings
    )
    return _joined(
        base, summaries, scan, settings, len(every) - len(base.scan.files), rescales=True
    )


def _aligned(model: Clustering, schema: Schema, name: str, first: str) -> Summary:
    """The model's summary, with its columns in the order of `schema`."""
    own = model.scan.columns
    if odd := sorted(
        {(c.name, c.kind) for c in own.columns} ^ {(c.name, c.kind) for c in schema.columns}
    ):
        raise InputError(
            f"{name} and {first} differ in their columns: {listed(f'{column} ({kind})' for column, kind in odd)}. "
            "Fit both with the same <<columns>> and <<categorical>>."
        )
    summary = model.scan.stored.keeping(*own.positions_of(schema))
    return (
        summary
        if (own.key, own.captions) == (schema.key, schema.captions)
        and (own.key or model.scan.files or name == first)
        else summary.without_ids()
    )


def _joined(
    base: Clustering,
    summaries: Sequence[Summary],
    scan: Scan,
    settings: Settings,
    new_files: int,
    rescales: bool = False,
) -> Clustering:
    """`summaries` start with the base's own."""
    decay, schema, settings = (
        settings.job.decay,
        scan.columns,
        settings.adjusted(refine=0, decay=1.0, recent_weight=1.0, init=None),
    )
    notes = dict.fromkeys([*(note for note in base.scan.notes if note.is_lasting), *scan.notes])
    if base.scan.stored.has_cell_per_cluster:
        joint = (
            combine([part.unowned(False) for part in summaries])
            if len(summaries) > 1
            else summaries[0]
        )
        with one_blas_thread():
            space, most = Space.of(joint, settings.model.standardises), len(base.scan.stored.cells)
            if len(joint.cells) > max(most, *settings.model.k):
                joint = joint.regrouped(
                    fewer_cells(
                        joint.features,
                        space,
                        max(most, *settings.model.k),
                        settings.model.metric == "cosine",
                    )
                )
        result = fit_cells(replace(scan, stored=joint, notes=tuple(notes)), settings, base)
        return honouring_raw_rows(
            replace(result, drift=drift_of_cells(base, decay, new_files, result))
        )
    policy = CompressionPolicy.on_a_summary(settings, schema)
    is_full = all(part.cells.cross is not None for part in summaries if part.rows)
    parts = [part.unowned(is_full) for part in summaries if part.rows]
    stored = policy.merge(*parts)
    wanted = replace(policy, geometry=stored.geometry).scales_for(stored)
    if rescales:
        stored = stored.with_geometry(wanted)
    elif dict(wanted.log_scales).keys() != dict(stored.geometry.log_scales).keys():
        notes[Note.of("other_scales")] = None
    scan = replace(scan, stored=stored)
    scan = replace(
        scan,
        notes=(
            *notes,
            *(n for n in base.scan.notes if n.code == "not_clustered"),
            *outlier_notes(scan, settings),
        ),
    )
    data, fits, selector, _ = fitted = fit_models(scan, policy)
    record, reason = base.selection, base.reason
    stayed = [
        fit_from(data, fit.candidate, fit.model.in_space(base.space, data.space))
        for fit in base.fits
    ]
    if selector is None:
        fits = list(map(_better, stayed, fits))
    elif selector.record.clear and selector.record.k > len(base.fit.model):
        record, reason = selector.record, selector.reason or reason
    else:
        fits = stayed
    fits = [
        match_labels(fit, old.model, base.space, data)
        for fit, old in zip(fits, base.fits, strict=True)
    ]
    result = clustering_of(scan, policy, fitted._replace(fits=fits), 1)
    result = replace(result, settings=settings, chosen=base.chosen, reason=reason, selection=record)
    new = [part.unowned(False) for part in summaries[1:]]
    return honouring_raw_rows(
        replace(result, drift=drift_of(base, combine(new), new_files, result))
    )


def _better(stayed: Fit[Any], fresh: Fit[Any]) -> Fit[Any]:
    scale = np.ones(fresh.model.means.shape[1])
    # Clusters that users know do not change their family.
    if fresh.family.describe(fresh, scale)["name"] != stayed.family.describe(stayed, scale)["name"]:
        return stayed
    is_better = (
        len(fresh.model) > len(stayed.model) or fresh.family.gain(fresh, stayed) > _WORTH_A_CHANGE
    )
    return fresh if is_better else stayed
