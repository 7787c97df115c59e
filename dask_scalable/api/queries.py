"""Answering queries: what models and cubes share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.formatting import count_with_noun
from dask_scalable.queries.estimation.answer import Answer, answer_query
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.estimates import Intervals
from dask_scalable.queries.parsing.measures import Measures
from dask_scalable.queries.parsing.ranges import Estimate, query_of
from dask_scalable.queries.parsing.sql import parse_query
from dask_scalable.settings import Settings
from dask_scalable.sources.storage.locations import StorageOptions

if TYPE_CHECKING:
    import pyarrow as pa

    from dask_scalable.engine.running.runner import Runner
    from dask_scalable.models.results.clustering import Clustering

# A mean row weight that is this near to 1 differs from it only by rounding.
_WEIGHT_TOLERANCE = 1e-9


class QueryEngine(NamedTuple):
    """Parses queries, and answers them from the density of a model or of a cube."""

    density: Density
    intervals: Intervals
    reading: Mapping[str, Any]  # the settings that the table was read with
    clustering: "Clustering | None" = None  # only for a model
    measures: Measures | None = None  # only for a cube

    def answer(self, sql: str) -> Answer:
        """Return the estimates and their intervals, reading no data."""
        query = parse_query(sql, self.density, self.measures)
        return answer_query(query, self.density, self.intervals)

    def verified_answer(
        self, sql: str, source: Any, storage_options: StorageOptions, runner: "Runner"
    ) -> Answer:
        """Return the estimates together with the true answers, for which `source` is read."""
        from dask_scalable.engine.cubes.verify import true_answers
        from dask_scalable.sources.opening import open_table
        from dask_scalable.sources.recognition import is_database

        query = parse_query(sql, self.density, self.measures)
        reading = dict(self.reading)
        if not is_database(source):
            # The statement that fetched the rows from a database does not apply to this source.
            reading["sql"] = None
        settings = Settings.of(reading)
        table = open_table(source, storage_options, settings.reading, spread=runner.spread)
        truth = true_answers(table, query, self.density, self.clustering, runner, settings)
        return answer_query(query, self.density, self.intervals, truth)

    def table(self, sql: str, verify: Any, storage_options: StorageOptions) -> "pa.Table":
        """Return the answer as an Arrow table, with true answers if `verify` is a source."""
        if verify is None:
            return _as_arrow_table(self.answer(sql))
        from dask_scalable.engine.running.runner import running

        with running(source=verify) as runner:
            result = self.verified_answer(sql, verify, storage_options, runner)
        return _as_arrow_table(result)

    def estimate(
        self, function: str, column: str | None, where: Mapping[str, Any] | None
    ) -> Estimate:
        """Return one aggregate with its interval. A sum over no rows is 0 here, and not null."""
        query = query_of(function, column, where or {}, self.density.fields)
        result = answer_query(query, self.density, self.intervals)
        value, low, high = (_only_number(values) for values in result.columns.values())
        if value is None and function == "sum":
            return Estimate(0.0, low or 0.0, high or 0.0)
        return Estimate(value, low, high)

    def notes(self, result: Answer) -> list[str]:
        """Return notes on where the rows are not simply the table's, or the answer is in doubt."""
        notes = []
        if where := self.reading.get("where"):
            notes.append(f"Only rows that met <<where>> are counted: {where}")
        if result.n_undecided:
            notes.append(
                "HAVING goes by the estimates. The intervals leave it open for "
                f"{count_with_noun(result.n_undecided, 'group')}."
            )
        if self.clustering is not None:
            notes += _notes_on_doubted_estimates(result)
            notes += _notes_on_rows(self.clustering)
        return notes


def _only_number(values: Floats) -> float | None:
    """Return the value of a column of one row, with None for NaN."""
    return None if np.isnan(values[0]) else float(values[0])


def _as_arrow_table(result: Answer) -> "pa.Table":
    """Return the answer's columns as a table, in which NaN has become null."""
    import pyarrow as pa

    # All numbers are converted at once, since each conversion has a fixed cost.
    numeric = [values for values in result.columns.values() if isinstance(values, np.ndarray)]
    all_numbers = pa.array(np.concatenate([np.zeros(0), *numeric]), from_pandas=True)
    arrays = []
    start = 0
    for values in result.columns.values():
        if isinstance(values, list):
            arrays.append(pa.array(values))
        else:
            arrays.append(all_numbers.slice(start, len(values)))
            start += len(values)
    return pa.Table.from_arrays(arrays, list(result.columns))


def _notes_on_doubted_estimates(result: Answer) -> list[str]:
    """Return a note for each count, sum or mean that lies at an end of its interval."""
    notes = []
    for name, (low_name, high_name, *_) in result.estimates.items():
        if name not in result.totals:
            continue
        values = result.columns[name]
        low = result.columns[low_name]
        high = result.columns[high_name]
        is_at_an_end = (values == low) | (values == high)
        if ((low < high) & is_at_an_end & (values != 0)).any():
            notes.append(
                f"An estimate of {name} at an end of its interval is one that the sample doubts. "
                "A cube does better."
            )
    return notes


def _notes_on_rows(clustering: "Clustering") -> list[str]:
    """Return a note for each way in which the model's rows differ from the table's."""
    scan = clustering.scan
    notes = []
    if clustering.settings.job.raw_rows == "drop":
        notes.append(
            "This model hides single rows among others, so one extreme row can spoil a group's "
            "SUM and AVG."
        )
    if scan.history.stop is not None:
        notes.append("The scan ended early, so only the rows that it read are counted.")
    mean_row_weight = scan.summary.whole.weight[0] / scan.summary.rows
    if scan.schema.weight is not None:
        notes.append(f"Each row counts as many times as its {scan.schema.weight!r} says.")
    elif abs(mean_row_weight - 1) > _WEIGHT_TOLERANCE:
        notes.append(
            "Rows count by their weight, which <<decay>> or <<recent_weight>> has changed."
        )
    if n_dropped := scan.summary.totals.n_dropped:
        notes.append(f"The {n_dropped:,} incomplete rows that the fit dropped are not counted.")
    return notes
