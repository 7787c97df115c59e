"""Building a cube: a pass for a sample, growth on the driver, and a pass that counts every row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dask_scalable.cube.build import Builder
from dask_scalable.cube.counting import CubeCounts, RowCounter
from dask_scalable.cube.parts import CubeParts
from dask_scalable.cube.sampling import CubeSample
from dask_scalable.engine.passes import Runner, map_on_driver
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.selection.select_k import check_named_columns, importance_of
from dask_scalable.settings import CSV, MIN_GROUP_ROWS, Settings, names_in
from dask_scalable.sources.column_selection import choose_columns, identifiers_among, no_usable_column
from dask_scalable.sources.decode import decode
from dask_scalable.sources.table import Partition, Table
from dask_scalable.store import cube_file

MOST_COLUMNS = 500
_SAMPLE_ROWS, _SAMPLE_VALUES, _FEWEST_SAMPLED = 500_000, 10_000_000, 100


@dataclass(frozen=True)
class SamplePass:
    features: Features
    settings: Settings
    rate: float
    most: int

    def chunk(self, number: int, partition: Partition) -> CubeSample:
        random, parts = np.random.default_rng([self.settings.seed, 6, number]), list[CubeSample]()
        for decoded in decode(partition, self.features):
            parts.append(
                CubeSample.of(decoded.rows, decoded.vocabulary, self.rate, random, parts[-1] if parts else None)
            )
            parts = [CubeSample.merged(parts, self.most)] if len(parts) > 16 else parts
        return replace(CubeSample.merged(parts, self.most), totals=decoded.totals)

    def combine(self, values: Sequence[CubeSample]) -> CubeSample:
        return CubeSample.merged(values, self.most).folded(4 * self.settings.max_categories)


@dataclass(frozen=True)
class CountPass:
    schema: Schema
    counter: RowCounter

    def chunk(self, number: int, partition: Partition) -> CubeCounts:
        scorer, counted = self.counter.scorer, list[CubeCounts]()
        for decoded in decode(partition, Features(self.schema, scorer.vocabulary)):
            part = self.counter.count(scorer.values(decoded.rows), counted[0].components if counted else None)
            counted = [self.combine([*counted, part])]
        return counted[0]

    def combine(self, values: Sequence[CubeCounts]) -> CubeCounts:
        return self.counter.merged(values)


def cube_of(table: Table, settings: Settings, runner: Runner) -> CubeParts:
    schema, notes = choose_columns(table, settings, keeps_keys=True)
    if len(schema.columns) > MOST_COLUMNS:
        raise InputError(
            f"A cube has at most {MOST_COLUMNS} columns, not {len(schema.columns)}. Choose with <<columns>>."
        )
    check_named_columns(schema, settings)
    partitions, control = table.partitions(len(schema.columns)), runner.control
    wanted = max(settings.sample or min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(schema.columns)), _FEWEST_SAMPLED)
    sample = SamplePass(
        Features.for_first_pass(schema, "marginalise", settings.max_categories),
        settings,
        wanted / max(table.rows, 1) if table.is_exact else 1.0,
        wanted,
    )
    survey, losses = runner.over("Sampling", sample, partitions, skip=settings.unreadable == "skip")
    if not len(survey.sample):
        raise table.no_rows()
    notes += [*losses.notes, *table.skipped, *losses.pieces, *settings.idle(names_in(CSV), table.is_text)]
    survey = survey.folded(settings.max_categories, MIN_GROUP_ROWS if settings.raw_rows == "drop" else 0)
    if names := identifiers_among(schema, settings, survey.rows, survey.totals):
        notes.append(Note.of("left_out", "as identifiers", columns=sorted(names)))
        survey, schema = survey.keeping(schema.positions_of(schema.without(names))[1].tolist()), schema.without(names)
        if not schema.columns:
            raise no_usable_column(table.name, notes)
    builder = Builder(survey, schema, settings, importance_of(schema, settings), notes, cube_file)
    if (cube := builder.whole_table()) is not None:
        return cube

    control.begin("Growing the mixture")
    counter = builder.grown(partial(map_on_driver, most_tasks=None))
    if not isinstance(partitions, list):
        return builder.finished_on_the_sample(counter)
    skipped = losses.keys
    partitions = [partition.without(skipped) for partition in partitions]
    for _ in range(settings.refine):
        counter = counter.moved(runner.over("Refining", CountPass(schema, replace(counter, probes=())), partitions)[0])
    counted = runner.over("Counting", CountPass(schema, counter), partitions)[0]
    control.begin("Calibrating")
    return builder.finished(counter, counted, 2 + settings.refine)
