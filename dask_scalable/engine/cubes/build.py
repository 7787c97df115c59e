"""Building a cube: a pass for a sample, growth on the driver, and a pass that counts every row."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dask_scalable.engine.running.passes import Runner, in_threads
from dask_scalable.engine.running.slices import by_slice
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.history import SourceFile
from dask_scalable.notes import Note
from dask_scalable.queries.cube.build import Builder
from dask_scalable.queries.cube.counting import CubeCounts, RowCounter
from dask_scalable.queries.cube.finish import Packer
from dask_scalable.queries.cube.parts import CubeMetadata, CubeParts
from dask_scalable.queries.cube.sampling import CubeSample
from dask_scalable.schema import Column, Schema
from dask_scalable.selection.importance import check_named_columns, importance_of
from dask_scalable.settings import MIN_GROUP_ROWS, Section, Settings, idle_notes, names_in
from dask_scalable.sources.decoding.column_selection import (
    choose_columns,
    identifiers_among,
    no_usable_column,
)
from dask_scalable.sources.decoding.decode import Decoded, decode
from dask_scalable.sources.decoding.measures import measures_of
from dask_scalable.sources.table import Partition, Table
from dask_scalable.store import cube_file
from dask_scalable.summary.vocabulary import Vocabulary

MOST_COLUMNS, _FEWEST_BYTES_FOR_A_LIST = 500, 2000
_SAMPLE_ROWS, _SAMPLE_VALUES, _FEWEST_SAMPLED = 500_000, 10_000_000, 100
# Each batch costs some work for every column, table and component.
_BATCH_VALUES = 2_000_000


@dataclass(frozen=True)
class SamplePass:
    features: Features
    settings: Settings
    rate: float
    most: int

    def chunk(self, number: int, partition: Partition) -> CubeSample:
        def of_slice(place: int, batches: Iterable[Decoded]) -> CubeSample:
            random, parts = (
                np.random.default_rng([self.settings.model.seed, 6, number, place]),
                list[CubeSample](),
            )
            for decoded in batches:
                before = parts[-1] if parts else None
                parts.append(
                    CubeSample.of(decoded.rows, decoded.vocabulary, self.rate, random, before)
                )
                parts = [CubeSample.merged(parts, self.most)] if len(parts) > 16 else parts
            return replace(CubeSample.merged(parts, self.most), totals=decoded.totals)

        slices = by_slice(
            partition, decode(partition, self.features, batch_values=_BATCH_VALUES), of_slice
        )
        # Each slice has the totals of all before it.
        return reduce(
            lambda a, b: replace(CubeSample.merged([a, b], self.most), totals=b.totals), slices
        )

    def combine(self, values: Sequence[CubeSample]) -> CubeSample:
        return CubeSample.merged(values, self.most).folded(
            4 * self.settings.features.max_categories, kept=self.features.vocabulary
        )


@dataclass(frozen=True)
class CountPass:
    features: Features
    counter: RowCounter

    def chunk(self, number: int, partition: Partition) -> CubeCounts:
        batches = decode(partition, self.features, batch_values=_BATCH_VALUES)
        return reduce(
            lambda *both: self.combine(both), by_slice(partition, batches, self._of_slice)
        )

    def _of_slice(self, _: int, batches: Iterable[Decoded]) -> CubeCounts:
        scorer, counted = self.counter.scorer, list[CubeCounts]()
        for decoded in batches:
            part = self.counter.count(scorer.values(decoded.rows), counted[0] if counted else None)
            counted = [self.combine([*counted, part])]
        return counted[0]

    def combine(self, values: Sequence[CubeCounts]) -> CubeCounts:
        return self.counter.merged(values)


def cube_of(table: Table, settings: Settings, runner: Runner) -> CubeParts:
    measures = measures_of(table, settings.cube.measure)
    schema, notes = choose_columns(table, settings.features, keeps_keys=True)
    notes += (
        table.check(
            [name for own in measures for name in own.columns if name not in schema.sources]
        )
        if measures
        else []
    )
    schema = Schema((*schema.columns, *(Column((own.name,), "number") for own in measures)))
    if len(schema.columns) > MOST_COLUMNS:
        raise InputError(
            f"A cube has at most {MOST_COLUMNS} columns, not {len(schema.columns)}. Choose with <<columns>>."
        )
    check_named_columns(schema, settings)
    features = Features(schema, Vocabulary(len(schema.categorical)), computed=measures)
    return cube_of_features(table, features, settings, notes, runner)


def cube_of_features(
    table: Table, features: Features, settings: Settings, notes: list[Note], runner: Runner
) -> CubeParts:
    """The categories that `features` has stay named."""
    schema, control = features.schema, runner.control
    partitions = table.partitions(len(schema.columns))
    wanted = max(
        settings.scan.sample or min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(schema.columns)),
        _FEWEST_SAMPLED,
    )
    rate = wanted / max(table.rows, 1) if table.is_exact else 1.0
    sample = SamplePass(
        replace(features, kept_categories=settings.features.max_categories), settings, rate, wanted
    )
    survey, losses = runner.over(
        "Sampling", sample, partitions, skip=settings.reading.unreadable == "skip"
    )
    if not len(survey.sample):
        raise table.no_rows()
    notes = [
        *notes,
        *losses.notes,
        *table.skipped,
        *losses.pieces,
        *idle_notes(settings, names_in(Section.CSV), is_text=table.is_text),
    ]
    survey = survey.folded(
        settings.features.max_categories,
        MIN_GROUP_ROWS * (settings.job.raw_rows == "drop"),
        features.vocabulary,
    )
    if names := identifiers_among(schema, settings.features, survey.rows, survey.totals):
        notes.append(Note.of("left_out", "as identifiers", columns=sorted(names)))
        survey, schema = (
            survey.keeping(schema.positions_of(schema.without(names))[1].tolist()),
            schema.without(names),
        )
        if not schema.columns:
            raise no_usable_column(table.name, notes)
    files = [
        file._replace(unread=tuple(sorted(n for name, n in losses.keys if name == file.location)))
        for file in table.files
    ]
    facts, packer = facts_and_packer(schema, settings, notes, files)
    builder = Builder(survey, schema, facts, packer)
    if (cube := builder.whole_table()) is not None:
        return cube

    control.begin("Growing the mixture")
    counter = builder.grown(in_threads, isinstance(partitions, list))
    if not isinstance(partitions, list):
        return builder.finished_on_the_sample(counter)
    skipped, features = losses.keys, replace(features, schema=schema, vocabulary=survey.vocabulary)
    partitions = [partition.without(skipped) for partition in partitions]
    for _ in range(settings.job.refine):
        counter = counter.moved(
            runner.over("Refining", CountPass(features, counter.for_the_mixture()), partitions)[0]
        )
    counted = runner.over("Counting", CountPass(features, counter), partitions)[0]
    control.begin("Calibrating")
    return builder.finished(counter, counted, 2 + settings.job.refine)


def facts_and_packer(
    schema: Schema, settings: Settings, notes: list[Note], files: Sequence[SourceFile] | None
) -> tuple[CubeMetadata, Packer]:
    """The list of files has a least allowance, so that a cube does not depend on where a few files lie."""
    listing, most = (
        len(cube_file.files_bytes(files)),
        (settings.cube.size - _FEWEST_BYTES_FOR_A_LIST) // 4,
    )
    if files is not None and listing > most:
        if files:
            notes = [
                *notes,
                Note.of(
                    "files_not_recorded",
                    len(files),
                    (4 * listing + _FEWEST_BYTES_FOR_A_LIST) // 1000 + 1,
                ),
            ]
        files, listing = (None, 0) if files else (files, listing)
    size = settings.cube.size - max(listing, min(settings.cube.size // 100, most))
    importance = importance_of(schema, settings.selection)
    importance = np.maximum(importance / (importance.mean() or 1.0), 0.01)
    own = settings.non_default(
        ["size", "measure", "importance", "sample", "seed", "max_categories", "raw_rows"]
    )
    facts = CubeMetadata(
        schema.names,
        1,
        notes,
        settings.reading_keywords(),
        settings=own,
        files=None if files is None else tuple(files),
    )
    return facts, Packer(size, settings.cube, importance, cube_file)
