"""A cube as users hold it."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

from dask_scalable.api.options import PredictOptions
from dask_scalable.api.queries import QueryEngine
from dask_scalable.api.signatures import with_settings
from dask_scalable.notes import Note, warn
from dask_scalable.queries.parsing.measures import normal_form
from dask_scalable.queries.parsing.ranges import Estimate
from dask_scalable.queries.parsing.sql import expression_of
from dask_scalable.sources.storage.locations import Location, Options, Place
from dask_scalable.store import cube_file
from dask_scalable.store.files import CUBE, REPORT, replace_file

if TYPE_CHECKING:
    import pyarrow as pa


class Cube:
    """A small model of a table, which answers aggregate queries. Made by `build_cube` and `load`."""

    def __init__(
        self, content: bytes, name: object = "the cube", notes: list[Note] | None = None
    ) -> None:
        self._parts, self._content = cube_file.from_bytes(content, name), content
        self._notes = self._parts.facts.notes if notes is None else notes
        self._location = str(name) if isinstance(name, Location) else None

    def __repr__(self) -> str:
        return f"<Cube: {self._parts.rows:,} rows in {len(self._parts.fields)} columns, {len(self._content):,} bytes>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Cube, (self._content,)

    def describe(self) -> dict[str, Any]:
        """The document that `dask-scalable show --json` prints."""
        parts, facts = self._parts, self._parts.facts
        kinds = {field.name: field.column.kind for field in parts.fields}
        return {
            "kind": "cube",
            "rows": parts.rows,
            "columns": list(facts.order),
            "column_kinds": {name: kinds[name] for name in facts.order},
            "exact_by": parts.dimension_names,
            "measures": dict(facts.settings.get("measure", ())),
            "bytes": len(self._content),
            "passes": facts.passes,
            "components": len(parts.codes.weight),
            "exact_rows": parts.exact.shape[1],
            "clustered_outliers": facts.clustered_outliers,
            "accuracy": {name: found._asdict() for name, found in facts.accuracy.items()},
            "notes": list(map(str, facts.notes)),
        }

    def save(self, location: Place, *, storage_options: Options = None) -> None:
        """Write the cube's file, atomically."""
        replace_file(Location.of(location, storage_options), CUBE, self._content)

    @with_settings("predict", has_defaults=False)
    def update(
        self,
        source: Any,
        *,
        n_jobs: int | None = None,
        storage_options: Options = None,
        checkpoint: Place | None = None,
        **settings: Unpack[PredictOptions],
    ) -> "Cube":
        """A new cube of the same size, with the rows of `source` too: of files, those not seen before.

        Parameters
        ----------
        {parameters}

        Examples
        --------
        >>> cube = build_cube({"x": [1.0, 2.0, 6.0]})
        >>> cube.update({"x": [7.0]}).estimate("avg", "x").value
        4.0
        """
        from dask_scalable.engine.jobs import RunContext, run_job, update_job
        from dask_scalable.engine.running.control import Control
        from dask_scalable.engine.running.executors import ClusterOptions

        place = None if checkpoint is None else Location.of(checkpoint, storage_options)
        context = RunContext(Control(), storage_options, ClusterOptions(n_jobs=n_jobs), place)
        cube = Cube._of(
            run_job(
                update_job(self._parts, dict(settings), self._location),
                source,
                self._parts,
                context,
            )
        )
        for note in cube._notes:
            warn(note)
        return cube

    @staticmethod
    def _of(parts: Any) -> "Cube":
        """Through its bytes, so that it answers to the last digit as it will when it is loaded."""
        return Cube(cube_file.to_bytes(parts), notes=parts.facts.notes)

    def _repr_html_(self) -> str:
        from dask_scalable.describe.tables import accuracy
        from dask_scalable.ui.pages import rendered

        return rendered(
            "notebook.html", document=self.describe(), accuracy=accuracy(self.describe())
        )

    def report(
        self, location: Place, *, title: str = "Cube", storage_options: Options = None
    ) -> None:
        """Write one HTML file with the cube's accuracy. It shows no row."""
        replace_file(
            Location.of(location, storage_options),
            REPORT,
            self._report(title).encode(errors="replace"),
        )

    def _report(self, title: str) -> str:
        from dask_scalable.ui.report import cube_report

        return cube_report(self.describe(), title)

    def query(self, sql: str, *, verify: Any = None, storage_options: Options = None) -> "pa.Table":
        """The selected columns, then each estimate's 95% interval as NAME_low and NAME_high.

        `verify` is the table itself, which is then read for the true answers, NAME_exact.
        """
        return self._query_engine().table(sql, verify, storage_options)

    def estimate(
        self, function: str, column: str | None = None, *, where: Mapping[str, Any] | None = None
    ) -> Estimate:
        """One "count", "sum" or "avg". `where` gives columns a closed range (low, high), a value or a list of them."""
        return self._query_engine().estimate(function, column, where)

    def _query_engine(self) -> QueryEngine:
        return self._engine

    @cached_property
    def _engine(self) -> QueryEngine:
        parts, declared = self._parts, self._parts.facts.settings.get("measure", ())
        measures = {normal_form(expression_of(text)): name for name, text in declared}
        return QueryEngine(
            parts.density,
            parts.intervals,
            {**parts.facts.reading, "measure": declared},
            None,
            measures,
        )
