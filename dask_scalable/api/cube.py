"""Building a cube, and asking it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from dask_scalable.api.answers import Answerer
from dask_scalable.cube.parts import CubeParts
from dask_scalable.query.ranges import Estimate
from dask_scalable.settings import Settings
from dask_scalable.sources.locations import Location, Options, Place
from dask_scalable.store import cube_file
from dask_scalable.store.files import CUBE, check_replaceable, write_file

if TYPE_CHECKING:
    import pyarrow as pa


class Cube:
    """A small model of a table's density, which answers COUNT, SUM and AVG. Made by `build_cube` and `load`."""

    def __init__(self, parts: CubeParts, content: bytes | None = None) -> None:
        self._parts, self._content = parts, content or cube_file.to_bytes(parts)

    def __repr__(self) -> str:
        return f"<Cube: {self._parts.rows:,} rows in {len(self._parts.fields)} columns, {len(self._content):,} bytes>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _of_bytes, (self._content,)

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
            "notes": list(facts.notes),
        }

    def save(self, location: Place, *, storage_options: Options = None) -> None:
        """Write the cube's file, atomically."""
        place = Location.of(location, storage_options)
        check_replaceable(place, CUBE)
        write_file(place, self._content)

    def query(self, sql: str, *, verify: Any = None, storage_options: Options = None) -> "pa.Table":
        """The selected columns, then each estimate's 95% interval as NAME_low and NAME_high.

        `verify` is the table itself, which is then read for the true answers, NAME_exact.
        """
        return self._answerer().table(sql, verify, storage_options)

    def estimate(self, function: str, column: str | None = None, *, where: Mapping[str, Any] | None = None) -> Estimate:
        """One "count", "sum" or "avg". `where` gives columns a closed range (low, high), a value or a list of them."""
        return self._answerer().estimate(function, column, where)

    def _answerer(self) -> Answerer:
        return Answerer(self._parts.density, self._parts.intervals)


def _of_bytes(content: bytes) -> Cube:
    return Cube(cube_file.from_bytes(content, "the cube"), content)


def build_cube(source: Any, *, storage_options: Options = None, **settings: Any) -> Cube:
    """Build a cube, as `dask-scalable cube` does, on the current Dask client if there is one.

    `source` is as for `fit`, and `settings` are the command's options: `build_cube("flights.parquet", size="50kB")`.
    """
    from dask_scalable.engine.cube import cube_of
    from dask_scalable.engine.passes import running
    from dask_scalable.sources.memory import open_table

    checked = Settings.for_cube(settings)
    table = open_table(source, storage_options)
    with running() as runner:
        return Cube(cube_of(table, checked, runner))
