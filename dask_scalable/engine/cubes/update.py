"""Taking more rows into a cube: new files, or other cubes."""

from collections.abc import Sequence
from typing import Any

from dask_scalable.engine.cubes.build import build_from_features, cube_frame
from dask_scalable.engine.holdings.records import Holding, check_disjoint, files_after
from dask_scalable.engine.running.runner import Runner
from dask_scalable.errors import InputError, join_names
from dask_scalable.features.features import Features
from dask_scalable.history import SourceFile
from dask_scalable.queries.cube.merging import merge_cube_parts
from dask_scalable.queries.cube.parts import CubeParts
from dask_scalable.queries.parsing.measures import normal_form
from dask_scalable.queries.parsing.sql import parse_expression
from dask_scalable.settings import SETTINGS_OF, Settings
from dask_scalable.sources.decoding.column_selection import check_has_columns
from dask_scalable.sources.decoding.measures import parse_measures
from dask_scalable.sources.table import Table

_FOR_ONE_RUN = ["sql", "unreadable", "table_version"]


def update_settings(base: CubeParts, given: dict[str, Any], location: str | None) -> Settings:
    """Return the settings of a cube's update, in which files are read as they were before."""
    refused = [name for name in given if name not in SETTINGS_OF["predict"]]
    if refused:
        raise InputError(
            f"<<{refused[0]}>> is no setting for the update of a cube, which counts every row "
            "once. Leave it out."
        )
    name = location or "The cube"
    settings = _settings_of(base, name)
    if base.metadata.files is None:
        raise InputError(
            f"{name} had no room for the list of its files, so it cannot tell which are new. Build "
            "a cube of the new files and merge the two, or build anew with a larger <<size>>."
        )
    return settings.with_given(dict.fromkeys(_FOR_ONE_RUN) | given)


def update_cube(
    base: CubeParts, table: Table | None, settings: Settings, runner: Runner
) -> CubeParts:
    """Return the cube with the rows of `table`, which is None if the source has nothing new."""
    new = None if table is None else _cube_of_new_rows(base, table, settings, runner)
    if table is None or new is None:
        runner.control.log("There are no new rows, so the cube stays as it was.")
        return base
    runner.control.begin("Merging")
    new_files = table.files if new.metadata.files is None else new.metadata.files
    return _joined([base, new], settings, files_after(base.metadata.files or (), new_files))


def merge_cubes(cubes: Sequence[CubeParts], names: Sequence[str]) -> CubeParts:
    """Return a cube of all rows, with the settings and the size of the first."""
    named = list(zip(cubes, names, strict=True))
    all_settings = [_settings_of(cube, name) for cube, name in named]
    _check_same_columns(list(map(_columns_of, cubes, all_settings)), names)
    check_disjoint(
        [Holding(name, cube.metadata.files or (), _fingerprint(cube)) for cube, name in named]
    )
    settings = all_settings[0]
    if any(other.cube.raw_rows == "drop" for other in all_settings):
        settings = settings.adjusted(raw_rows="drop")
    files = None
    if all(cube.metadata.files is not None for cube in cubes):
        files = [file for cube in cubes for file in cube.metadata.files or ()]
    return _joined(cubes, settings, files)


def _settings_of(cube: CubeParts, name: str) -> Settings:
    if cube.subtotals is None:
        raise InputError(
            f"{name} has format version 1, which lacks the totals and the list of files that this "
            "takes. Build it anew with cube."
        )
    return Settings.of({**cube.metadata.reading, **cube.metadata.settings})


def _cube_of_new_rows(
    base: CubeParts, table: Table, settings: Settings, runner: Runner
) -> CubeParts | None:
    """Return a cube of the table alone, or None if it has no rows."""
    schema = base.schema
    measures = parse_measures(table, settings.cube.measure)
    notes = check_has_columns(table, schema.without(dict(settings.cube.measure)))
    features = Features(schema, base.fields.vocabulary, computed=measures)
    # Larger, so that it has all the subtotals that the old one has.
    generous = settings.adjusted(
        size=2 * settings.cube.size + 20_000, raw_rows="keep", columns=tuple(schema.sources)
    )
    try:
        return build_from_features(table, features, generous, notes, runner)
    except InputError as problem:
        if problem.code != "no_rows":
            raise
        return None


def _columns_of(cube: CubeParts, settings: Settings) -> dict[Any, str]:
    """Return each column's words for a message, under a key that equal columns share."""
    measures = dict(settings.cube.measure)
    columns: dict[Any, str] = {}
    for field in cube.fields:
        if field.name in measures:
            sql = measures[field.name]
            columns[field.name, normal_form(parse_expression(sql))] = f"{field.name} ({sql})"
            continue
        kind = field.column.kind
        if field.column.stored == "loose":
            kind += " (loose)"
        columns[field.name, kind] = f"{field.name} ({kind})"
    return columns


def _check_same_columns(columns_by_cube: Sequence[dict[Any, str]], names: Sequence[str]) -> None:
    first = columns_by_cube[0]
    for columns, name in zip(columns_by_cube, names, strict=True):
        if differing := sorted((first | columns)[key] for key in first.keys() ^ columns.keys()):
            raise InputError(
                f"{name} and {names[0]} differ in their columns: {join_names(differing)}. "
                "Build both with the same <<columns>>, <<categorical>> and <<measure>>."
            )


def _fingerprint(cube: CubeParts) -> bytes:
    return b"".join(array.tobytes() for array in (cube.exact_rows, *cube.codes[1:]))


def _joined(
    cubes: Sequence[CubeParts], settings: Settings, files: Sequence[SourceFile] | None
) -> CubeParts:
    """Return one cube of all, with their lasting notes, each said once."""
    notes = {str(note): note for cube in cubes for note in cube.metadata.notes if note.is_lasting}
    frame = cube_frame(cubes[0].schema, settings, list(notes.values()), files)
    # A cube that has counted every row says 0.
    n_sampled = sum(cube.metadata.n_sampled or cube.n_rows for cube in cubes)
    n_rows = sum(cube.n_rows for cube in cubes)
    metadata = frame.metadata._replace(
        passes=max(cube.metadata.passes for cube in cubes),
        n_sampled=n_sampled if n_sampled < n_rows else 0,
        is_merged=True,
    )
    return merge_cube_parts(cubes, metadata, frame.packer)
