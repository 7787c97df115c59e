"""Building a cube: a pass for a sample, growth on the driver, and a pass that counts every row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dask_scalable.cube.build import Builder
from dask_scalable.cube.parts import CubeParts
from dask_scalable.cube.recount import Counter, Recount
from dask_scalable.cube.survey import Survey
from dask_scalable.engine.passes import Runner, on_the_driver
from dask_scalable.errors import InputError
from dask_scalable.schema import Schema
from dask_scalable.selection.choose import importance_of
from dask_scalable.settings import CROWD, Settings
from dask_scalable.sources.choice import choose_columns, identifiers_among, left_out_note
from dask_scalable.sources.decode import Decoder, decoded
from dask_scalable.sources.table import Partition, Table
from dask_scalable.store import cube_file
from dask_scalable.summary.vocabulary import Vocabulary

MOST_COLUMNS = 500
_SAMPLE_ROWS, _SAMPLE_VALUES, _FEWEST_SAMPLED = 500_000, 10_000_000, 100


@dataclass(frozen=True)
class Sample:
    schema: Schema
    settings: Settings
    rate: float
    most: int

    def chunk(self, number: int, partition: Partition) -> Survey:
        empty = Vocabulary(len(self.schema.categorical))
        decoder = Decoder(self.schema, empty, room=4 * self.settings.max_categories)
        random, parts = np.random.default_rng([self.settings.seed, 6, number]), list[Survey]()
        for rows in decoded(partition, self.schema, decoder):
            parts.append(Survey.of(rows, decoder.vocabulary, self.rate, random, parts[-1] if parts else None))
            parts = [Survey.merged(parts, self.most)] if len(parts) > 16 else parts
        return replace(Survey.merged(parts, self.most), totals=decoder.totals)

    def combine(self, values: Sequence[Survey]) -> Survey:
        return Survey.merged(values, self.most).folded(4 * self.settings.max_categories)


@dataclass(frozen=True)
class Count:
    schema: Schema
    counter: Counter

    def chunk(self, number: int, partition: Partition) -> Recount:
        scorer, counted = self.counter.scorer, list[Recount]()
        for rows in decoded(partition, self.schema, Decoder(self.schema, scorer.vocabulary)):
            part = self.counter.count(scorer.values(rows), counted[0].components if counted else None)
            counted = [self.combine([*counted, part])]
        return counted[0]

    def combine(self, values: Sequence[Recount]) -> Recount:
        return self.counter.merged(values)


def cube_of(table: Table, settings: Settings, runner: Runner) -> CubeParts:
    schema, notes = choose_columns(table, settings)
    if len(schema.columns) > MOST_COLUMNS:
        raise InputError(
            f"A cube has at most {MOST_COLUMNS} columns, not {len(schema.columns)}. Choose with --columns."
        )
    importance_of(schema, settings)
    partitions, control = table.partitions(len(schema.columns)), runner.control
    wanted = max(settings.sample or min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(schema.columns)), _FEWEST_SAMPLED)
    sample = Sample(schema, settings, wanted / max(table.rows, 1) if table.is_exact else 1.0, wanted)
    survey, losses = runner.over("Sampling", sample, partitions, skip=settings.unreadable == "skip")
    if not len(survey.sample):
        raise table.no_rows()
    notes += [*losses.notes, *(f"Skipped: {why[:200]}" for why in (*table.skipped, *losses.reasons))]
    survey = survey.folded(settings.max_categories, CROWD if settings.raw_rows == "drop" else 0)
    schema, survey = _without_identifiers(table, schema, survey, settings, notes)
    builder = Builder(survey, schema, settings, importance_of(schema, settings), notes, cube_file)
    if (cube := builder.whole_table()) is not None:
        return cube

    control.begin("Growing the mixture")
    counter = builder.grown(partial(on_the_driver, most_tasks=None))
    if not isinstance(partitions, list):
        return builder.finished_on_the_sample(counter)
    skipped = losses.keys
    partitions = [partition.without(skipped) for partition in partitions]
    for _ in range(settings.refine):
        counter = counter.moved(runner.over("Refining", Count(schema, replace(counter, probes=())), partitions)[0])
    counted = runner.over("Counting", Count(schema, counter), partitions)[0]
    control.begin("Calibrating")
    return builder.finished(counter, counted, 2 + settings.refine)


def _without_identifiers(
    table: Table, schema: Schema, survey: Survey, settings: Settings, notes: list[str]
) -> tuple[Schema, Survey]:
    names = identifiers_among(schema, settings, survey.rows, survey.totals)
    if names:
        notes.append(left_out_note(sorted(names), "as identifiers"))
        survey = survey.keeping([j for j, column in enumerate(schema.categorical) if column.name not in names])
        schema = replace(schema, columns=tuple(column for column in schema.columns if column.name not in names))
    if not schema.columns:
        raise InputError(" ".join([f"{table.name} has no usable column.", *notes]))
    return schema, survey
