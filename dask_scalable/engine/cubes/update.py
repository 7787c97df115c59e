"""Taking more rows into a cube: new files, or other cubes."""

from collections.abc import Sequence
from typing import Any

from dask_scalable.engine.cubes.build import cube_of_features, facts_and_packer
from dask_scalable.engine.fitting.update import check_disjoint, files_after
from dask_scalable.engine.running.passes import Runner
from dask_scalable.errors import InputError, listed
from dask_scalable.features.features import Features
from dask_scalable.history import SourceFile
from dask_scalable.notes import Note
from dask_scalable.queries.cube.merging import merged_cube
from dask_scalable.queries.cube.parts import CubeParts
from dask_scalable.queries.parsing.measures import normal_form
from dask_scalable.queries.parsing.sql import expression_of
from dask_scalable.settings import SETTINGS_OF, Settings
from dask_scalable.sources.decoding.column_selection import check_has
from dask_scalable.sources.decoding.measures import measures_of
from dask_scalable.sources.table import Table


def _settings_of(cube: CubeParts, name: object) -> Settings:
    if cube.subtotals is None:
        raise InputError(
            f"{name} has format version 1, which lacks the totals and the list of files that this takes. "
            "Build it anew with cube."
        )
    return Settings.of({**cube.facts.reading, **cube.facts.settings})


def update_settings(base: CubeParts, given: dict[str, Any], location: str | None) -> Settings:
    """Files are read as they were before."""
    for name in given.keys() - SETTINGS_OF["predict"]:
        raise InputError(
            f"<<{name}>> is no setting for the update of a cube, which counts every row once. Leave it out."
        )
    settings = _settings_of(base, location or "The cube")
    if base.facts.files is None:
        raise InputError(
            f"{location or 'The cube'} had no room for the list of its files, so it cannot tell which are new. Build "
            "a cube of the new files and merge the two, or build anew with a larger <<size>>."
        )
    return settings.with_given(dict.fromkeys(["sql", "unreadable", "table_version"]) | given)


def updated_cube(
    base: CubeParts, table: Table | None, settings: Settings, runner: Runner
) -> CubeParts:
    """The new rows get a cube of their own first. It is larger, so that it has all that the old one has."""
    if table is not None:
        schema, measures = base.schema, measures_of(table, settings.cube.measure)
        notes = check_has(table, schema.without(dict(settings.cube.measure)))
        own = settings.adjusted(
            size=2 * settings.cube.size + 20_000,
            raw_rows="keep",
            columns=tuple(schema.sources),
        )
        try:
            new = cube_of_features(
                table,
                Features(schema, base.fields.vocabulary, computed=measures),
                own,
                notes,
                runner,
            )
        except InputError as problem:
            if problem.code != "no_rows":
                raise
        else:
            runner.control.begin("Merging")
            files = files_after(
                base.facts.files or (), table.files if new.facts.files is None else new.facts.files
            )
            return _joined([base, new], settings, files)
    runner.control.log("There are no new rows, so the cube stays as it was.")
    return base


def merged_cubes(cubes: Sequence[CubeParts], names: Sequence[str]) -> CubeParts:
    """With the settings and the size of the first."""
    every = [_settings_of(cube, name) for cube, name in zip(cubes, names, strict=True)]

    def columns(cube: CubeParts, settings: Settings) -> dict[tuple[str, Any], str]:
        texts = dict(settings.cube.measure)
        kinds = {
            field.name: field.column.kind + " (loose)" * (field.column.stored == "loose")
            for field in cube.fields
        }
        return {
            (
                name,
                normal_form(expression_of(texts[name])) if name in texts else kind,
            ): f"{name} ({texts.get(name, kind)})"
            for name, kind in kinds.items()
        }

    first = columns(cubes[0], every[0])
    for own, name in zip(map(columns, cubes, every), names, strict=True):
        if odd := sorted((first | own)[key] for key in first.keys() ^ own.keys()):
            raise InputError(
                f"{name} and {names[0]} differ in their columns: {listed(odd)}. Build both with the same <<columns>>, "
                "<<categorical>> and <<measure>>."
            )
    contents = [
        b"".join(part.tobytes() for part in (cube.exact, *cube.codes[1:])) for cube in cubes
    ]
    check_disjoint(
        [(cube.facts.files or (), own) for cube, own in zip(cubes, contents, strict=True)], names
    )
    settings = (
        every[0].adjusted(raw_rows="drop")
        if any(own.job.raw_rows == "drop" for own in every)
        else every[0]
    )
    is_listed = all(cube.facts.files is not None for cube in cubes)
    return _joined(
        cubes,
        settings,
        [file for cube in cubes for file in cube.facts.files or ()] if is_listed else None,
    )


def _joined(
    cubes: Sequence[CubeParts], settings: Settings, files: Sequence[SourceFile] | None
) -> CubeParts:
    by_text = {str(note): note for cube in cubes for note in cube.facts.notes if note.is_lasting}
    notes: list[Note] = list(by_text.values())
    facts, packer = facts_and_packer(cubes[0].schema, settings, notes, files)
    sampled, rows = (
        sum(cube.facts.sampled or cube.rows for cube in cubes),
        sum(cube.rows for cube in cubes),
    )
    facts = facts._replace(
        passes=max(cube.facts.passes for cube in cubes),
        sampled=sampled * (sampled < rows),
        is_merged=True,
    )
    return merged_cube(cubes, facts, settings.cube, packer)
