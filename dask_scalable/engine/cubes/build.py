"""Building a cube: a pass for a sample, growth on the driver, and a pass that counts every row."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_scalable.engine.cubes.passes import CountPass, SamplePass
from dask_scalable.engine.running.passes import PassOutcome
from dask_scalable.engine.running.runner import Runner
from dask_scalable.engine.running.threads import map_in_threads
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.history import Skipped, SourceFile
from dask_scalable.notes import Note
from dask_scalable.queries.cube.build import CubeBuilder
from dask_scalable.queries.cube.packer import CubePacker
from dask_scalable.queries.cube.parts import CubeMetadata, CubeParts
from dask_scalable.queries.cube.sampling import CubeSurvey
from dask_scalable.schema import Column, Schema
from dask_scalable.selection.importance import check_named_columns, importance_of
from dask_scalable.settings import MIN_GROUP_ROWS, Section, Settings, idle_notes, names_in
from dask_scalable.sources.decoding.column_selection import choose_columns, no_usable_column_error
from dask_scalable.sources.decoding.identifiers import identifiers_among
from dask_scalable.sources.decoding.measures import parse_measures
from dask_scalable.sources.table import Partition, Table
from dask_scalable.store import cube_file
from dask_scalable.summary.vocabulary import Vocabulary

_MAX_COLUMNS = 500
_SAMPLE_ROWS = 500_000
_SAMPLE_VALUES = 10_000_000
_MIN_SAMPLE_ROWS = 100
# The list of files may take a quarter of the bytes beyond these.
_BYTES_BEFORE_A_FILE_LIST = 2000
# An update or a merge builds by these again.
_STORED_SETTINGS = ["size", "measure", "importance", "sample", "seed", "max_categories", "raw_rows"]
# A share of the columns' mean importance.
_MIN_IMPORTANCE = 0.01


class CubeFrame(NamedTuple):
    """All of a cube that does not come from its rows."""

    metadata: CubeMetadata
    packer: CubePacker  # which fits the rest into the bytes that are left


def build_cube_parts(table: Table, settings: Settings, runner: Runner) -> CubeParts:
    """Build a cube of the table's columns, and of the measures computed from them."""
    measures = parse_measures(table, settings.cube.measure)
    schema, notes = choose_columns(table, settings.features, keeps_keys=True)
    if measures:
        inputs = [name for measure in measures for name in measure.columns]
        notes += table.check_columns([name for name in inputs if name not in schema.sources])
    schema = Schema((*schema.columns, *(Column((measure.name,), "number") for measure in measures)))
    if len(schema.columns) > _MAX_COLUMNS:
        raise InputError(
            f"A cube has at most {_MAX_COLUMNS} columns, not {len(schema.columns)}. "
            "Choose with <<columns>>."
        )
    check_named_columns(schema, settings)
    features = Features(schema, Vocabulary(len(schema.categorical)), computed=measures)
    return build_from_features(table, features, settings, notes, runner)


def build_from_features(
    table: Table, features: Features, settings: Settings, notes: list[Note], runner: Runner
) -> CubeParts:
    """Build a cube of these features. The categories that they have already stay named."""
    schema = features.schema
    partitions = table.partitions(len(schema.columns))
    sample, skipped = _sampled(table, partitions, features, settings, runner)
    notes = [*notes, *skipped.tally_notes, *table.skipped, *skipped.piece_notes]
    notes += idle_notes(settings, names_in(Section.CSV), is_text=table.is_text)

    if identifiers := identifiers_among(schema, settings.features, sample.n_rows, sample.totals):
        notes.append(Note.of("left_out", "as identifiers", columns=sorted(identifiers)))
        kept = schema.without(identifiers)
        if not kept.columns:
            raise no_usable_column_error(table.name, notes)
        _, categorical_positions = schema.positions_of(kept)
        sample = sample.with_categorical_columns(categorical_positions.tolist())
        schema = kept

    frame = cube_frame(schema, settings, notes, _with_unread_pieces(table.files, skipped))
    metadata = frame.metadata._replace(passes=1 + runner.n_false_starts)
    builder = CubeBuilder(sample, schema, metadata, frame.packer)
    if (cube := builder.store_whole_table()) is not None:
        return cube

    runner.control.begin("Growing the mixture")
    counter = builder.prepare_second_pass(
        map_in_threads, is_rereadable=isinstance(partitions, list)
    )
    if not isinstance(partitions, list):
        # A stream cannot be read again.
        return builder.finish_from_sample(counter)

    features = replace(features, schema=schema, vocabulary=sample.vocabulary)
    partitions = [partition.without_pieces(skipped.piece_keys) for partition in partitions]
    for _ in range(settings.cube.refine):
        job = CountPass(features, counter.for_refining(), settings.cube.seed)
        counter = counter.refitted(runner.run_pass("Refining", job, partitions).value)
    job = CountPass(features, counter, settings.cube.seed)
    counts = runner.run_pass("Counting", job, partitions).value
    runner.control.begin("Calibrating")
    return builder.finish(counter, counts, passes=metadata.passes + settings.cube.refine + 1)


def cube_frame(
    schema: Schema, settings: Settings, notes: list[Note], files: Sequence[SourceFile] | None
) -> CubeFrame:
    """Return a cube's metadata, with the list of its `files` if there is room for that."""
    size = settings.cube.size
    max_list_bytes = (size - _BYTES_BEFORE_A_FILE_LIST) // 4
    list_bytes = len(cube_file.files_bytes(files))
    if files and list_bytes > max_list_bytes:
        needed_kb = (4 * list_bytes + _BYTES_BEFORE_A_FILE_LIST) // 1000 + 1
        notes = [*notes, Note.of("files_not_recorded", len(files), needed_kb)]
        files = None
        list_bytes = 0
    # The list has a least allowance, so that a cube does not depend on where a few files lie.
    room = size - max(list_bytes, min(size // 100, max_list_bytes))

    importance = importance_of(schema, settings.selection)
    importance = np.maximum(importance / (importance.mean() or 1.0), _MIN_IMPORTANCE)
    metadata = CubeMetadata(
        column_names=schema.names,
        passes=1,
        notes=notes,
        reading=settings.reading_keywords(),
        settings=settings.non_default(_STORED_SETTINGS),
        files=None if files is None else tuple(files),
    )
    return CubeFrame(metadata, CubePacker(room, settings.cube, importance, cube_file))


def _sampled(
    table: Table,
    partitions: Iterable[Partition],
    features: Features,
    settings: Settings,
    runner: Runner,
) -> PassOutcome[CubeSurvey]:
    """Make the first pass, and fold the categories that the cube will not name."""
    cube = settings.cube
    usual_rows = min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(features.schema.columns))
    n_sampled = max(settings.scan.sample or usual_rows, _MIN_SAMPLE_ROWS)
    rate = min(n_sampled / max(table.n_rows, 1), 1.0) if table.has_exact_row_counts else 1.0
    job = SamplePass(replace(features, kept_categories=cube.max_categories), cube, rate, n_sampled)
    skips_damage = settings.reading.unreadable == "skip"
    sample, skipped = runner.run_pass("Sampling", job, partitions, skips_damage=skips_damage)
    if not len(sample.sample):
        raise table.no_rows_error()
    min_category_rows = MIN_GROUP_ROWS if cube.raw_rows == "drop" else 0
    sample = sample.folded(
        cube.max_categories, min_rows=min_category_rows, always_named=features.vocabulary
    )
    return PassOutcome(sample, skipped)


def _with_unread_pieces(files: Sequence[SourceFile], skipped: Skipped) -> list[SourceFile]:
    """Return the files, each with the numbers of its pieces that were skipped."""
    records = []
    for file in files:
        unread = sorted(number for name, number in skipped.piece_keys if name == file.location)
        records.append(file._replace(unread=tuple(unread)))
    return records
