"""From the whole table's counts to a cube that fits its size: outliers are set apart, and the rest is rounded."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError
from dask_scalable.kernels.points import Points
from dask_scalable.models import kmeans_search
from dask_scalable.models.kmeans import lloyd
from dask_scalable.queries.cube.budget import planned, within_share, without_small_groups
from dask_scalable.queries.cube.counting import CubeCounts, RowCounter
from dask_scalable.queries.cube.dimensions import CellCounter
from dask_scalable.queries.cube.mixture import Beams, Components
from dask_scalable.queries.cube.parts import Codes, CubeParts
from dask_scalable.queries.cube.scoring import Scorer
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import Subtotals
from dask_scalable.queries.fields import Fields
from dask_scalable.settings import MIN_GROUP_ROWS, CubeSettings

OUTLIERS_IN_A_CLUSTER = 8
_OUTLIERS_SHARE, _BYTES_OF_A_VALUE = 0.02, 4
# For the factors and the accuracy, which are only known once the cube is rounded.
_SPARE_BYTES, _SPARE_FOR_DIMENSIONS = 200, 300
_COARSENESS = [round(1.06**step, 3) for step in range(-12, 16)]


def codes_of(components: Components, scorer: Scorer, coarseness: float = 1.0) -> Codes:
    components = components.take(np.flatnonzero(components.rows > 0.01))
    is_folded = np.array([field.folded for field in scorer.fields])[scorer.level_field]
    return Codes.of(
        components.rows,
        *components.gaussians(len(scorer.knots)),
        components.levels,
        coarseness,
        is_folded,
    )


def marginals_of(scorer: Scorer, bin_rows: list[Floats], bin_sums: list[Floats]) -> list[Marginal]:
    numeric = zip(scorer.fields, scorer.knots, bin_rows, bin_sums, strict=False)
    marginals = [
        Marginal.of_sums(knots, rows[:-1], sums, field.step) for field, knots, rows, sums in numeric
    ]
    categories = zip(scorer.fields[len(marginals) :], bin_rows[len(marginals) :], strict=True)
    return marginals + [Marginal.of_counts(field.points, rows[:-1]) for field, rows in categories]


def set_outliers_apart(
    counter: RowCounter, counted: CubeCounts, most_exact: int, random: np.random.Generator
) -> tuple[Components, list[Marginal], Floats, Subtotals]:
    """(components, marginals, exact rows, subtotals). Outliers that are not exact get components of their own."""
    scorer, components = counter.scorer, counted.components
    exact, rest = (
        np.ascontiguousarray(part) for part in np.split(counted.far, [most_exact], axis=1)
    )
    counter = counter.for_the_mixture()
    gone = counter.count(exact)
    components = components.plus(gone.components, -1)
    if rest.size:
        rows = scorer.scored(rest)
        points = Points.of_values(rows.scores[:, : len(scorer.knots)].astype(np.float64), True)
        k = -(-rest.shape[1] // OUTLIERS_IN_A_CLUSTER)
        label = lloyd(points, kmeans_search.seed(points, k, random), 20, 1e-3).label
        own = Components.zeros(k, rows.scores.shape[1], components.levels.shape[1]).add(
            rows, Beams.hard(label)
        )
        components = components.plus(counter.count(rest).components, -1).joined(own)
    bin_rows = [rows - taken for rows, taken in zip(counted.bin_rows, gone.bin_rows, strict=True)]
    bin_sums = [sums - taken for sums, taken in zip(counted.bin_sums, gone.bin_sums, strict=True)]
    return (
        components,
        marginals_of(scorer, bin_rows, bin_sums),
        exact,
        counter.cells.subtotals(counted.cells.plus(gone.cells, -1)),
    )


class Format(Protocol):
    """Size is measured on the real file, never estimated."""

    def to_bytes(self, cube: CubeParts) -> bytes: ...
    def from_bytes(self, content: bytes, name: object) -> CubeParts: ...
    def codes_bytes(self, codes: Codes) -> bytes: ...
    def subtotals_bytes(self, subtotals: Subtotals, fields: Fields) -> bytes: ...


@dataclass(frozen=True)
class Packer:
    """Shares out a cube's bytes."""

    size: int  # less what the list of files takes
    settings: CubeSettings
    importance: Floats  # of each field, with mean 1
    stored: Format

    @property
    def hides_rows(self) -> bool:
        return self.settings.raw_rows == "drop"

    def most_exact(self, rows: int, columns: int) -> int:
        return min(int(_OUTLIERS_SHARE * self.size / _BYTES_OF_A_VALUE / columns), rows // 100) * (
            not self.hides_rows
        )

    def holds_whole(self, cube: CubeParts) -> bool:
        """Whether this cube of exact rows alone will do."""
        may_fit = (
            not (self.hides_rows or any(f.folded for f in cube.fields))
            and cube.exact.size < 4 * self.size
        )
        return may_fit and self._bytes(cube) <= self.size

    def planned(self, counter: CellCounter, subtotals: Subtotals) -> CellCounter:
        kept = self._affordable(subtotals, counter.fields, self.size)
        return planned(counter, kept, self.importance, self.size, self._size_of(counter.fields))

    def with_subtotals(self, cube: CubeParts) -> CubeParts:
        """With as much of them as their share holds. The share is smaller where the other parts leave little."""
        assert cube.subtotals is not None
        others = self._bytes(
            replace(
                cube,
                subtotals=Subtotals.none(len(cube.fields)),
                codes=cube.codes.without_components(),
            )
        )
        size = min(
            self.size, int(1.4 * (self.size - others - _SPARE_BYTES)) - 4 * _SPARE_FOR_DIMENSIONS
        )
        return replace(cube, subtotals=self._affordable(cube.subtotals, cube.fields, size))

    def fill(
        self, cube: CubeParts, components: Components, scorer: Scorer
    ) -> Callable[[Components], float]:
        """Tells the share that components take of the room that the other parts leave."""
        least = len(self.stored.codes_bytes(one := codes_of(components.take(np.arange(1)), scorer)))
        room = (
            self._limit(cube) - self._bytes(replace(cube, codes=one.without_components())) - least
        )
        if room < 0:
            raise self._too_small(self.settings.size - room)
        return lambda own: (
            max(len(self.stored.codes_bytes(codes_of(own, scorer))) - least, 1) / max(room, 1)
        )

    def with_mixture(self, cube: CubeParts, components: Components, scorer: Scorer) -> CubeParts:
        """At the finest rounding that fits, or if none does, without the lightest. As it will be when it is loaded."""
        if self.hides_rows:
            components = components.take(
                np.flatnonzero(components.rows >= min(MIN_GROUP_ROWS, components.rows.max()))
            )
        none = codes_of(components.take(np.arange(0)), scorer)
        room = (
            self._limit(cube)
            - self._bytes(replace(cube, codes=none))
            + len(self.stored.codes_bytes(none))
            - 8
        )
        while True:
            low, high, best = 0, len(_COARSENESS), None
            while low < high:
                trial = codes_of(components, scorer, _COARSENESS[middle := (low + high) // 2])
                fits = len(self.stored.codes_bytes(trial)) <= room
                low, high, best = (low, middle, trial) if fits else (middle + 1, high, best)
            if best is not None or len(components) == 1:
                loaded = self.stored.from_bytes(
                    self.stored.to_bytes(replace(cube, codes=best or trial)), "the new cube"
                )
                return replace(loaded, facts=cube.facts)
            components = components.take(
                np.sort(np.argsort(-components.rows)[: len(components) * 3 // 4])
            )

    def checked(self, cube: CubeParts) -> CubeParts:
        if self._bytes(cube) > self.size:
            raise self._too_small(self._bytes(cube) + self.settings.size - self.size)
        return cube

    def _affordable(self, subtotals: Subtotals, fields: Fields, size: int) -> Subtotals:
        subtotals = without_small_groups(subtotals) if self.hides_rows else subtotals
        return within_share(subtotals, self.importance, size, self._size_of(fields))

    def _size_of(self, fields: Fields) -> Callable[[Subtotals], int]:
        return lambda subtotals: len(self.stored.subtotals_bytes(subtotals, fields))

    def _limit(self, cube: CubeParts) -> int:
        return (
            self.size
            - _SPARE_BYTES
            - _SPARE_FOR_DIMENSIONS * bool(cube.subtotals and cube.subtotals.one_way)
        )

    def _bytes(self, cube: CubeParts) -> int:
        return len(self.stored.to_bytes(replace(cube, facts=cube.facts._replace(files=None))))

    def _too_small(self, needed: int) -> InputError:
        return InputError(
            f"<<size={self.settings.size}>> is too little for these columns. Give {needed * 3 // 2000 + 1}kB or more, "
            "or fewer <<columns>> or <<max_categories>>."
        )
