"""Building a cube, and asking it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from dask_scalable.api.queries import QueryEngine
from dask_scalable.notes import Note
from dask_scalable.query.ranges import Estimate
from dask_scalable.sources.locations import Location, Options, Place
from dask_scalable.store import cube_file
from dask_scalable.store.files import CUBE, REPORT, replace_file

if TYPE_CHECKING:
    import pyarrow as pa


class Cube:
    """A small model of a table's density, which answers COUNT, SUM and AVG. Made by `build_cube` and `load`."""

    def __init__(self, content: bytes, name: object = "the cube", notes: list[Note] | None = None) -> None:
        self._parts, self._content = cube_file.from_bytes(content, name), content
        self._notes = self._parts.facts.notes if notes is None else notes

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

    def _repr_html_(self) -> str:
        from dask_scalable.describe.tables import accuracy
        from dask_scalable.ui.pages import rendered

        return rendered("notebook.html", document=self.describe(), accuracy=accuracy(self.describe()))

    def report(self, location: Place, *, title: str = "Cube", storage_options: Options = None) -> None:
        """Write one HTML file with the cube's accuracy. It shows no row."""
        replace_file(Location.of(location, storage_options), REPORT, self._report(title).encode(errors="replace"))

    def _report(self, title: str) -> str:
        from dask_scalable.ui.report import cube_report

        return cube_report(self.describe(), title)

    def query(self, sql: str, *, verify: Any = None, storage_options: Options = None) -> "pa.Table":
        """The selected columns, then each estimate's 95% interval as NAME_low and NAME_high.

        `verify` is the table itself, which is then read for the true answers, NAME_exact.
        """
        return self._query_engine().table(sql, verify, storage_options)

    def estimate(self, function: str, column: str | None = None, *, where: Mapping[str, Any] | None = None) -> Estimate:
        """One "count", "sum" or "avg". `where` gives columns a closed range (low, high), a value or a list of them."""
        return self._query_engine().estimate(function, column, where)

    def _query_engine(self) -> QueryEngine:
        return QueryEngine(self._parts.density, self._parts.intervals, self._parts.facts.reading)
