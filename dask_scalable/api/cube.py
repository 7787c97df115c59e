"""A cube as users hold it."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack, cast

from dask_scalable.api.options import PredictOptions
from dask_scalable.api.queries import QueryEngine
from dask_scalable.api.signatures import with_settings
from dask_scalable.notes import Note, warn
from dask_scalable.queries.parsing.measures import normal_form
from dask_scalable.queries.parsing.ranges import Estimate
from dask_scalable.queries.parsing.sql import parse_expression
from dask_scalable.sources.storage.locations import Location, Place, StorageOptions
from dask_scalable.store import cube_file
from dask_scalable.store.files import CUBE, REPORT, replace_file
from dask_scalable.store.lineage import Lineage

if TYPE_CHECKING:
    import pyarrow as pa

    from dask_scalable.queries.cube.parts import CubeParts


# Users' pickles name `dask_scalable.api.cube.Cube` and call it with the file's content, so the
# class keeps its module, its name and its first argument.
class Cube:
    """A small model of a table, which answers aggregate queries.

    `build_cube` and `load` make one.
    """

    def __init__(
        self, content: bytes, name: object = "the cube", notes: list[Note] | None = None
    ) -> None:
        self._parts = cube_file.from_bytes(content, name)
        self._content = content
        self._notes = self._parts.metadata.notes if notes is None else notes
        self._location = str(name) if isinstance(name, Location) else None
        self._lineage = Lineage()

    @staticmethod
    def _from_parts(parts: "CubeParts") -> "Cube":
        """Make a cube through its bytes, so that it answers to the last digit as a loaded one."""
        return Cube(cube_file.to_bytes(parts), notes=parts.metadata.notes)

    def __repr__(self) -> str:
        return (
            f"<Cube: {self._parts.n_rows:,} rows in {len(self._parts.fields)} columns, "
            f"{len(self._content):,} bytes>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Cube, (self._content,)

    def describe(self) -> dict[str, Any]:
        """Return the document that `dask-scalable show --json` prints."""
        parts = self._parts
        metadata = parts.metadata
        kind_of = {field.name: field.column.kind for field in parts.fields}
        return {
            "kind": "cube",
            "rows": parts.n_rows,
            "columns": list(metadata.column_names),
            "column_kinds": {name: kind_of[name] for name in metadata.column_names},
            "exact_by": parts.dimension_names,
            "measures": dict(metadata.settings.get("measure", ())),
            "bytes": len(self._content),
            "passes": metadata.passes,
            "components": len(parts.codes.weight),
            "exact_rows": parts.exact_rows.shape[1],
            "clustered_outliers": metadata.clustered_outliers,
            "accuracy": {name: accuracy._asdict() for name, accuracy in metadata.accuracy.items()},
            "notes": [str(note) for note in metadata.notes],
        }

    def save(self, location: Place, *, storage_options: StorageOptions = None) -> None:
        """Write the cube's file, atomically.

        If this cube comes from that very file, and another job has replaced it since, this raises
        `Failure` and leaves the file as it is.
        """
        self._lineage.save(Location.of(location, storage_options), CUBE, self._content)

    # Like predict, the update of a cube takes only the settings that say how to read a source.
    @with_settings("predict", show_defaults=False)
    def update(
        self,
        source: Any,
        *,
        n_jobs: int | None = None,
        storage_options: StorageOptions = None,
        checkpoint: Place | None = None,
        **settings: Unpack[PredictOptions],
    ) -> "Cube":
        """Return a new cube of the same size, with the rows of `source` too.

        Of files, only those not seen before are read.

        Parameters
        ----------
        {parameters}

        Examples
        --------
        >>> cube = build_cube({"x": [1.0, 2.0, 6.0]})
        >>> cube.update({"x": [7.0]}).estimate("avg", "x").value
        4.0
        """
        from dask_scalable.api.model import python_run_context
        from dask_scalable.engine.jobs import run_job, update_job

        context = python_run_context(n_jobs, storage_options, checkpoint)
        job = update_job(self._parts, dict(settings), self._location)
        parts = cast("CubeParts", run_job(job, source, self._parts, context))
        cube = Cube._from_parts(parts)
        cube._lineage = self._lineage
        for note in cube._notes:
            warn(note)
        return cube

    def _repr_html_(self) -> str:
        from dask_scalable.describe.tables import accuracy_table
        from dask_scalable.ui.pages import render_template

        document = self.describe()
        return render_template(
            "notebook.html", document=document, accuracy=accuracy_table(document)
        )

    def report(
        self, location: Place, *, title: str = "Cube", storage_options: StorageOptions = None
    ) -> None:
        """Write one HTML file with the cube's accuracy. It shows no row."""
        target = Location.of(location, storage_options)
        replace_file(target, REPORT, self._report_html(title).encode(errors="replace"))

    def _report_html(self, title: str) -> str:
        from dask_scalable.ui.report import cube_report

        return cube_report(self.describe(), title)

    def query(
        self, sql: str, *, verify: Any = None, storage_options: StorageOptions = None
    ) -> "pa.Table":
        """Answer an aggregate query in SQL, without the data.

        The result has the selected columns, and then each estimate's 95% interval as NAME_low and
        NAME_high. `verify` is the table itself, which is then read for the true answers,
        NAME_exact.
        """
        return self._query_engine().table(sql, verify, storage_options)

    def estimate(
        self, function: str, column: str | None = None, *, where: Mapping[str, Any] | None = None
    ) -> Estimate:
        """Estimate one "count", "sum" or "avg", with its 95% interval.

        `where` gives columns a closed range (low, high), a value or a list of them.
        """
        return self._query_engine().estimate(function, column, where)

    def _query_engine(self) -> QueryEngine:
        """Return the engine. It is a method as in `Model`, so that callers can take either."""
        return self._cached_query_engine

    @cached_property
    def _cached_query_engine(self) -> QueryEngine:
        parts = self._parts
        measures = parts.metadata.settings.get("measure", ())
        name_of_expression = {normal_form(parse_expression(sql)): name for name, sql in measures}
        reading = {**parts.metadata.reading, "measure": measures}
        return QueryEngine(parts.density, parts.intervals, reading, measures=name_of_expression)
