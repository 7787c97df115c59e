"""How large the summary and the buffers may be, from the settings and the table's width alone."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from dask_scalable.errors import InputError
from dask_scalable.settings import LARGE_K, ModelSettings, ScanSettings

_MB = 10**6
_DEFAULT_CELLS = 8192
# K-means at a given K is as good on fewer cells, and faster.
_CELLS_FOR_KMEANS = 4096
_CELLS_PER_CLUSTER = 64
# Summaries held at once: the state, two rounds in flight, the merge tree's inputs and the copies
# that a fit makes.
_SUMMARIES_ON_THE_DRIVER = 12
_SUMMARIES_IN_A_TASK = 4
# Up to this width, cells keep the full scatter matrix for a mixture with full covariances.
_MAX_FULL_SCATTER_COLUMNS = 64
_MAX_FULL_COVARIANCE_COLUMNS = 1024
_BYTES_PER_LEVEL = 12
_MIN_LEVELS = 16
# Threads, the silhouette's distances, and what allocators hold back.
_OVERHEAD_BYTES = 20 * _MB

# The sizes without a bound on memory.
_USUAL_SUMMARY_BYTES = 256 * _MB
_BATCH_BYTES = 16 * _MB
_BUFFER_BYTES = 48 * _MB
_PREFETCH_BYTES = 256 * _MB
_MIN_BATCH_ROWS = 4096
_MAX_BATCH_ROWS = 2**17
# Of a batch and of the buffer, however low the bound is.
_MIN_ROWS_IF_BOUNDED = 256


class TableWidth(NamedTuple):
    """What a budget must know of a table."""

    n_numeric: int
    n_categorical: int
    max_categories: int
    page_bytes: int = 0  # what the file reader holds, however few rows it is asked for


@dataclass(frozen=True)
class Budget:
    """The sizes of a scan's summary and buffers."""

    cells: int
    sample: int  # rows
    categories: int  # named levels in one column
    full_scatter: bool
    batch_rows: int  # decoded at a time
    buffer_rows: int  # held for secondary compression
    prefetch_bytes: int  # the largest row group that is fetched whole instead of streamed
    tasks: int | None  # how many may run at once in one process; None without a bound on memory

    @staticmethod
    def of(scan: ScanSettings, model: ModelSettings, width: TableWidth) -> "Budget":
        """Return the usual sizes, or the largest that keep within `scan.memory`."""
        if model.has_full_covariance and width.n_numeric > _MAX_FULL_COVARIANCE_COLUMNS:
            raise InputError(
                f"Full covariance takes at most {_MAX_FULL_COVARIANCE_COLUMNS:,} columns, not "
                f"{width.n_numeric:,}. Use <<covariance=diag>>."
            )
        sizer = _BudgetSizer(scan, model, width)
        if scan.memory is None:
            return sizer.for_summary_bytes(_USUAL_SUMMARY_BYTES)
        budget = sizer.within(scan.memory)
        if budget is None:
            raise InputError(
                f"<<memory={scan.memory / _MB:g}MB>> is too little for this table and K. Give "
                f"{sizer.enough_memory(scan.memory) // _MB}MB, or ask for fewer columns, "
                "clusters or cells."
            )
        return budget


class _BudgetSizer:
    """Works out budgets from what a row and a cell of one table cost."""

    def __init__(self, scan: ScanSettings, model: ModelSettings, width: TableWidth) -> None:
        self._scan = scan
        self._model = model
        self._width = width
        self._full_scatter = (
            model.has_full_covariance and width.n_numeric <= _MAX_FULL_SCATTER_COLUMNS
        )
        # A number is a float64 and a code an int32. The rest is for the row's weight, id and such.
        self._row_bytes = 8 * width.n_numeric + 4 * width.n_categorical + 24
        # A decoded row also exists as Arrow, projected, in sorting scratch, and as sparse counts.
        scratch_bytes = 400 + 32 * width.n_categorical if width.n_categorical else 100
        self._working_row_bytes = 4 * self._row_bytes + scratch_bytes
        level_bytes = _BYTES_PER_LEVEL * _MIN_LEVELS * width.n_categorical
        # For each column, a cell has a mean, a scatter and a weight.
        self._cell_bytes = 24 * width.n_numeric + 48 + level_bytes
        if self._full_scatter:
            self._cell_bytes += 8 * width.n_numeric**2

    def for_summary_bytes(self, room: int) -> Budget:
        """Return a budget whose summary takes about `room` bytes, unless K or settings ask more."""
        k = self._model.planned_k
        cells = self._scan.cells
        if cells is None:
            wanted = max(_DEFAULT_CELLS, _CELLS_PER_CLUSTER * k)
            cells = max(min(wanted, room // 2 // self._cell_bytes), 8 * k)
        sample = self._sample_rows(cells, rows_per_cell=8, usual_bytes=12 * _MB, room=room)

        is_kmeans_at_given_k = self._model.k and self._model.algorithm == ("kmeans",)
        if is_kmeans_at_given_k and self._scan.cells is None:
            cells = min(cells, max(_CELLS_FOR_KMEANS, _CELLS_PER_CLUSTER * k))
            if min(self._model.k) >= LARGE_K and not self._width.n_categorical:
                # Steps among neighbours are cheap, so sampled rows are worth more than cells.
                cells = min(cells, _CELLS_PER_CLUSTER // 4 * k)
                sample = self._sample_rows(cells, rows_per_cell=12, usual_bytes=32 * _MB, room=room)

        return Budget(
            cells=cells,
            sample=sample if self._scan.sample is None else self._scan.sample,
            categories=self._width.max_categories,
            full_scatter=self._full_scatter,
            batch_rows=min(max(_BATCH_BYTES // self._row_bytes, _MIN_BATCH_ROWS), _MAX_BATCH_ROWS),
            buffer_rows=max(_BUFFER_BYTES // self._row_bytes, 2 * cells),
            prefetch_bytes=_PREFETCH_BYTES,
            tasks=None,
        )

    def _sample_rows(self, cells: int, *, rows_per_cell: int, usual_bytes: int, room: int) -> int:
        """Return the sample's size: some rows a cell, fewer if rows are wide, in half the room."""
        usual_rows = max(usual_bytes // self._row_bytes, cells)
        return min(rows_per_cell * cells, usual_rows, room // 2 // self._row_bytes)

    def within(self, memory: int) -> Budget | None:
        """Return a budget that keeps a process within `memory`, or None if not one task fits."""
        page_bytes = self._width.page_bytes
        # Where the readers' pages leave enough, two tasks are made to fit.
        n_readers = 2 if 3 * page_bytes < memory else 1
        spare = max(memory - n_readers * page_bytes - _OVERHEAD_BYTES, 0)
        # The bytes for one summary, of which the driver and each task hold several.
        room = spare // 32
        budget = self.for_summary_bytes(room)

        # What the cells and the sample leave of the room goes to further categories.
        summary_bytes = budget.cells * self._cell_bytes + budget.sample * self._row_bytes
        level_bytes = _BYTES_PER_LEVEL * budget.cells * self._width.n_categorical
        extra_levels = min(max(room - summary_bytes, 0) // max(level_bytes, 1), budget.categories)
        summary_bytes += extra_levels * level_bytes

        # A task's batch may take a 24th of the spare memory, and its buffer a tenth.
        batch_rows = min(budget.batch_rows, spare // 24 // self._working_row_bytes)
        buffer_rows = min(budget.buffer_rows, spare // 10 // self._working_row_bytes)
        budget = replace(
            budget,
            categories=min(budget.categories, _MIN_LEVELS + extra_levels),
            batch_rows=max(batch_rows, _MIN_ROWS_IF_BOUNDED),
            buffer_rows=max(buffer_rows, _MIN_ROWS_IF_BOUNDED),
            prefetch_bytes=min(budget.prefetch_bytes, spare // 32),
        )
        task_bytes = (budget.batch_rows + budget.buffer_rows) * self._working_row_bytes
        task_bytes += budget.prefetch_bytes + page_bytes + _SUMMARIES_IN_A_TASK * summary_bytes
        driver_bytes = _OVERHEAD_BYTES + _SUMMARIES_ON_THE_DRIVER * summary_bytes
        n_tasks = (memory - driver_bytes) // task_bytes
        if n_tasks < 1:
            return None
        return replace(budget, tasks=n_tasks)

    def enough_memory(self, too_little: int) -> int:
        """Return the least bound above `too_little` that works, in whole megabytes."""
        failing_mb = too_little // _MB
        working_mb = failing_mb + 1
        while self.within(working_mb * _MB) is None:
            failing_mb = working_mb
            working_mb *= 2
        while working_mb - failing_mb > 1:
            middle_mb = (failing_mb + working_mb) // 2
            if self.within(middle_mb * _MB) is None:
                failing_mb = middle_mb
            else:
                working_mb = middle_mb
        return working_mb * _MB
