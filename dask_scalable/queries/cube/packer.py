"""Fitting the parts of a cube into its size.

The parts are the exact rows (outliers), the marginals, the subtotals and the mixture. `Codes` are
the mixture rounded to whole numbers, the more coarsely the fewer bytes. The factors and the
accuracy come from calibration, which needs the finished mixture.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError
from dask_scalable.queries.cube.budget import SubtotalsBudget, without_small_groups
from dask_scalable.queries.cube.cell_counting import CellCounter
from dask_scalable.queries.cube.codes import Codes
from dask_scalable.queries.cube.mixture import Components, empty_codes
from dask_scalable.queries.cube.parts import CubeParts
from dask_scalable.queries.cube.scoring import Scorer
from dask_scalable.queries.estimation.subtotals import Subtotals
from dask_scalable.queries.fields import Fields
from dask_scalable.settings import MIN_GROUP_ROWS, CubeSettings

_EXACT_ROWS_SHARE = 0.02  # of a cube's bytes
_BYTES_PER_EXACT_VALUE = 4
# Kept free for the factors and the accuracy, which are only known once the cube is rounded. A cube
# with dimensions has more factors.
_SPARE_BYTES = 200
_SPARE_BYTES_FOR_DIMENSIONS = 300
_MARGIN_BYTES = 8
# The roundings of the mixture that are tried, finest first.
_COARSENESS = [round(1.06**power, 3) for power in range(-12, 16)]


class CubeFormat(Protocol):
    """The cube file, on which every size is measured and never estimated."""

    def to_bytes(self, cube: CubeParts) -> bytes:
        """Return the whole file."""

    def from_bytes(self, content: bytes, name: object) -> CubeParts:
        """Read a file, which messages call `name`."""

    def codes_bytes(self, codes: Codes) -> bytes:
        """Return the section that holds the mixture."""

    def subtotals_bytes(self, subtotals: Subtotals, fields: Fields) -> bytes:
        """Return the section that holds the subtotals."""


@dataclass(frozen=True)
class CubePacker:
    """Shares out a cube's bytes. The mixture gets what the other parts leave."""

    size: int  # the size that was asked for, less what the list of files takes
    settings: CubeSettings
    importance: Floats  # (n_fields,), with mean 1
    file_format: CubeFormat

    @property
    def hides_rows(self) -> bool:
        """Whether the cube must not tell of single rows."""
        return self.settings.raw_rows == "drop"

    def max_exact_rows(self, n_rows: int, n_fields: int) -> int:
        """Return how many outliers may be kept as they are: at most one row in a hundred."""
        if self.hides_rows:
            return 0
        affordable = int(_EXACT_ROWS_SHARE * self.size / _BYTES_PER_EXACT_VALUE / n_fields)
        return min(affordable, n_rows // 100)

    def can_store_whole(self, cube: CubeParts) -> bool:
        """Return whether this cube of exact rows alone is allowed, and fits."""
        if self.hides_rows or any(field.is_folded for field in cube.fields):
            return False
        is_worth_measuring = cube.exact_rows.size < 4 * self.size
        return is_worth_measuring and self._size_of(cube) <= self.size

    def plan_counting(self, counter: CellCounter, expected: Subtotals) -> CellCounter:
        """Return a counter of only those tables that will fit, if they turn out as `expected`."""
        kept = self._trimmed(expected, counter.fields, self.size)
        return self._subtotals_budget(counter.fields, self.size).planned(counter, kept)

    def trim_subtotals(self, cube: CubeParts) -> CubeParts:
        """Return the cube with as much of its subtotals as their share holds.

        The share is smaller where the other parts leave little.
        """
        assert cube.subtotals is not None
        bare_cube = replace(
            cube, subtotals=Subtotals.empty(len(cube.fields)), codes=cube.codes.without_components()
        )
        free_bytes = self.size - self._size_of(bare_cube) - _SPARE_BYTES
        # The subtotals take up to two thirds of the size given, so this keeps them within the rest.
        size = min(self.size, int(1.4 * free_bytes) - 4 * _SPARE_BYTES_FOR_DIMENSIONS)
        return replace(cube, subtotals=self._trimmed(cube.subtotals, cube.fields, size))

    def fullness_gauge(
        self, cube: CubeParts, components: Components, scorer: Scorer
    ) -> Callable[[Components], float]:
        """Return a function that tells what share of the bytes left by `cube` a mixture would take.

        The least mixture, which is the first of `components` alone, must fit and is not counted.
        """
        least_codes = components.take(np.arange(1)).as_codes(scorer)
        least_bytes = self._size_of_codes(least_codes)
        other_bytes = self._size_of(replace(cube, codes=least_codes.without_components()))
        room = self._size_before_calibration(cube) - other_bytes - least_bytes
        if room < 0:
            raise self._too_small(missing_bytes=-room)

        def fullness(mixture: Components) -> float:
            further_bytes = self._size_of_codes(mixture.as_codes(scorer)) - least_bytes
            return max(further_bytes, 1) / max(room, 1)

        return fullness

    def with_mixture(self, cube: CubeParts, components: Components, scorer: Scorer) -> CubeParts:
        """Round the components into the bytes left, and return the cube as it will be loaded.

        It goes through its file, so that calibration measures the answers that users will get.
        """
        if self.hides_rows:
            min_rows = min(MIN_GROUP_ROWS, components.rows.max())
            components = components.take(np.flatnonzero(components.rows >= min_rows))
        no_codes = empty_codes(scorer)
        other_bytes = self._size_of(replace(cube, codes=no_codes)) - self._size_of_codes(no_codes)
        room = self._size_before_calibration(cube) - other_bytes - _MARGIN_BYTES

        codes = self._codes_within(room, components, scorer)
        content = self.file_format.to_bytes(replace(cube, codes=codes))
        return replace(self.file_format.from_bytes(content, "the new cube"), metadata=cube.metadata)

    def check_size(self, cube: CubeParts) -> None:
        """Raise `InputError` if the finished cube is too large after all."""
        excess = self._size_of(cube) - self.size
        if excess > 0:
            raise self._too_small(missing_bytes=excess)

    def _codes_within(self, room: int, components: Components, scorer: Scorer) -> Codes:
        """Return the finest codes that fit. While none do, the lightest components are dropped."""

        def fits(coarseness: float) -> bool:
            return self._size_of_codes(components.as_codes(scorer, coarseness)) <= room

        while True:
            finest = bisect_left(_COARSENESS, True, key=fits)
            if finest < len(_COARSENESS):
                return components.as_codes(scorer, _COARSENESS[finest])
            if len(components) == 1:
                return components.as_codes(scorer, _COARSENESS[-1])
            heaviest = np.argsort(-components.rows)[: len(components) * 3 // 4]
            components = components.take(np.sort(heaviest))

    def _trimmed(self, subtotals: Subtotals, fields: Fields, size: int) -> Subtotals:
        """Return the subtotals that a cube of `size` bytes can afford and is allowed to keep."""
        if self.hides_rows:
            subtotals = without_small_groups(subtotals)
        return self._subtotals_budget(fields, size).trimmed(subtotals)

    def _subtotals_budget(self, fields: Fields, size: int) -> SubtotalsBudget:
        """Return the chooser of subtotals, which measures them as the file would hold them."""

        def size_of(subtotals: Subtotals) -> int:
            return len(self.file_format.subtotals_bytes(subtotals, fields))

        return SubtotalsBudget(size, self.importance, size_of)

    def _size_before_calibration(self, cube: CubeParts) -> int:
        """Return the most bytes that the cube may have while it lacks its factors and accuracy."""
        size = self.size - _SPARE_BYTES
        if cube.subtotals is not None and cube.subtotals.one_way:
            size -= _SPARE_BYTES_FOR_DIMENSIONS
        return size

    def _size_of(self, cube: CubeParts) -> int:
        """Return the bytes of the cube's file, without its list of files."""
        return len(
            self.file_format.to_bytes(replace(cube, metadata=cube.metadata._replace(files=None)))
        )

    def _size_of_codes(self, codes: Codes) -> int:
        return len(self.file_format.codes_bytes(codes))

    def _too_small(self, missing_bytes: int) -> InputError:
        """Return the error that suggests half as much again as the cube would need."""
        needed = self.settings.size + missing_bytes
        suggested_kilobytes = needed * 3 // 2000 + 1
        return InputError(
            f"<<size={self.settings.size}>> is too little for these columns. "
            f"Give {suggested_kilobytes}kB or more, or fewer <<columns>> or <<max_categories>>."
        )
