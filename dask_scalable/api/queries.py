"""Answering queries: what models and cubes share."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dask_scalable.formatting import counted
from dask_scalable.queries.estimation.answer import Answer, answer
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.estimates import Intervals
from dask_scalable.queries.parsing.measures import Measures
from dask_scalable.queries.parsing.ranges import Estimate, query_of
from dask_scalable.queries.parsing.sql import parse
from dask_scalable.settings import Settings
from dask_scalable.sources.storage.locations import Options

if TYPE_CHECKING:
    import pyarrow as pa

    from dask_scalable.engine.running.passes import Runner
    from dask_scalable.models.clustering import Clustering


class QueryEngine(NamedTuple):
    density: Density
    intervals: Intervals
    reading: Mapping[str, Any]  # the settings that the table was read with
    clustering: "Clustering | None" = None
    measures: Measures | None = None

    def answer(self, sql: str) -> Answer:
        return answer(parse(sql, self.density, self.measures), self.density, self.intervals)

    def verified(self, sql: str, source: Any, storage_options: Options, runner: "Runner") -> Answer:
        from dask_scalable.engine.cubes.verify import true_answers
        from dask_scalable.sources.opening import is_database, open_table

        query = parse(sql, self.density, self.measures)
        settings = Settings.of(
            {**self.reading, "sql": self.reading.get("sql") if is_database(source) else None}
        )
        table = open_table(source, storage_options, settings.reading, spread=runner.spread)
        truth = true_answers(table, query, self.density, self.clustering, runner, settings)
        return answer(query, self.density, self.intervals, truth)

    def notes(self, found: Answer) -> list[str]:
        """Where the model's rows are not simply the table's, or its answer is in doubt."""
        notes = (
            [f"Only rows that met <<where>> are counted: {where}"]
            if (where := self.reading.get("where"))
            else []
        )
        if found.undecided:
            notes.append(
                f"HAVING goes by the estimates. The intervals leave it open for {counted(found.undecided, 'group')}."
            )
        if self.clustering is None:
            return notes
        scan = self.clustering.scan
        for name, ends in found.estimates.items():
            value, low, high = (found.columns[own] for own in (name, *ends[:2]))
            if (
                name in found.totals
                and ((low < high) & ((value == low) | (value == high)) & (value != 0)).any()
            ):
                notes.append(
                    f"An estimate of {name} at an end of its interval is one that the sample doubts. A cube does "
                    f"better."
                )
        if self.clustering.settings.job.raw_rows == "drop":
            notes.append(
                "This model hides single rows among others, so one extreme row can spoil a group's SUM and AVG."
            )
        if scan.history.stop is not None:
            notes.append("The scan ended early, so only the rows that it read are counted.")
        if scan.schema.weight is not None:
            notes.append(f"Each row counts as many times as its {scan.schema.weight!r} says.")
        elif abs(scan.summary.whole.weight[0] / scan.summary.rows - 1) > 1e-9:
            notes.append(
                "Rows count by their weight, which <<decay>> or <<recent_weight>> has changed."
            )
        if dropped := scan.summary.totals.set_aside[0]:
            notes.append(f"The {dropped:,} incomplete rows that the fit dropped are not counted.")
        return notes

    def table(self, sql: str, verify: Any, storage_options: Options) -> "pa.Table":
        import pyarrow as pa

        if verify is None:
            columns = self.answer(sql).columns
        else:
            from dask_scalable.engine.running.passes import running

            with running(source=verify) as runner:
                columns = self.verified(sql, verify, storage_options, runner).columns
        # One conversion for all numbers, since each has a fixed cost.
        lines = [values for values in columns.values() if isinstance(values, np.ndarray)]
        numbers, rows = (
            pa.array(np.concatenate([np.zeros(0), *lines]), from_pandas=True),
            len(lines[0]) if lines else 0,
        )
        starts = itertools.count(0, rows)
        arrays = [
            pa.array(v) if isinstance(v, list) else numbers.slice(next(starts), rows)
            for v in columns.values()
        ]
        return pa.Table.from_arrays(arrays, list(columns))

    def estimate(
        self, function: str, column: str | None, where: Mapping[str, Any] | None
    ) -> Estimate:
        found = answer(
            query_of(function, column, where or {}, self.density.fields),
            self.density,
            self.intervals,
        )
        value, low, high = (
            None if np.isnan(line[0]) else float(line[0]) for line in found.columns.values()
        )
        return (
            Estimate(0.0, low or 0.0, high or 0.0)
            if value is None and function == "sum"
            else Estimate(value, low, high)
        )
