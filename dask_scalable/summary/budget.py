"""How large the summary and the buffers may be, from the settings and the table's width alone."""

from dataclasses import dataclass, replace

from dask_scalable.errors import InputError
from dask_scalable.settings import LARGE_K, Settings

_MB = 10**6
# K-means at a given K is as good on the smaller number, and faster.
_DEFAULT_CELLS, _CELLS_FOR_KMEANS = 8192, 4096
_CELLS_PER_CLUSTER = 64
# Summaries held at once: the state, two rounds in flight, the merge tree's inputs and the fit's copies.
_SUMMARIES_ON_THE_DRIVER = 12
_SUMMARIES_IN_A_TASK = 4
_FULL_SCATTER_COLUMNS, _MOST_FULL_COLUMNS = 64, 1024
_LEVEL_BYTES, _FEWEST_LEVELS = 12, 16
# Threads, the silhouette's distances, and what allocators hold back.
_OVERHEAD_BYTES = 20 * _MB


@dataclass(frozen=True)
class Budget:
    cells: int
    sample: int
    categories: int  # named levels in one column
    full_scatter: bool
    batch_rows: int  # decoded at a time
    buffer_rows: int  # held for secondary compression
    prefetch_bytes: int  # the largest row group that is fetched whole instead of streamed
    tasks: int | None  # how many may run at once in one process

    @staticmethod
    def of(settings: Settings, numeric: int, categorical: int, page_bytes: int = 0) -> "Budget":
        """`page_bytes` is what the file reader holds however few rows it is asked for."""
        if settings.model.has_full_covariance and numeric > _MOST_FULL_COLUMNS:
            raise InputError(
                f"Full covariance takes at most {_MOST_FULL_COLUMNS:,} columns, not {numeric:,}. Use "
                "<<covariance=diag>>."
            )
        shape = _Shape(settings, numeric, categorical, page_bytes)
        if settings.scan.memory is None:
            return shape.sized(256 * _MB)
        memory = settings.scan.memory
        while (budget := shape.within(memory)) is None:
            memory = (memory * 9 // 8 // _MB + 1) * _MB
        if memory > settings.scan.memory:
            raise InputError(
                f"<<memory={settings.scan.memory / _MB:g}MB>> is too little for this table and K. "
                f"Give {memory // _MB}MB, or ask for fewer columns, clusters or cells."
            )
        return budget


class _Shape:
    """What a row and a cell of one table cost."""

    def __init__(self, settings: Settings, numeric: int, categorical: int, page_bytes: int) -> None:
        self._settings, self._categorical, self._page_bytes = settings, categorical, page_bytes
        self._full = settings.model.has_full_covariance and numeric <= _FULL_SCATTER_COLUMNS
        self._row_bytes = 8 * numeric + 4 * categorical + 24
        # A decoded row also exists as Arrow, projected, in sorting scratch, and as sparse counts.
        self._working_row_bytes = 4 * self._row_bytes + (
            400 + 32 * categorical if categorical else 100
        )
        self._cell_bytes = (
            24 * numeric
            + 48
            + 8 * numeric**2 * self._full
            + _LEVEL_BYTES * _FEWEST_LEVELS * categorical
        )

    def sized(self, room: int) -> Budget:
        """With a summary of about `room` bytes at most, unless K or the settings ask for more."""
        settings, k = self._settings, self._settings.model.planned_k
        cells = settings.scan.cells or max(
            min(max(_DEFAULT_CELLS, _CELLS_PER_CLUSTER * k), room // 2 // self._cell_bytes), 8 * k
        )
        sample = min(
            8 * cells, max(12 * _MB // self._row_bytes, cells), room // 2 // self._row_bytes
        )
        if settings.model.k and settings.model.algorithm == ("kmeans",) and not settings.scan.cells:
            cells = min(cells, max(_CELLS_FOR_KMEANS, _CELLS_PER_CLUSTER * k))
            if min(settings.model.k) >= LARGE_K and not self._categorical:
                # Steps among neighbours are cheap, so sampled rows are worth more than cells.
                cells = min(cells, _CELLS_PER_CLUSTER // 4 * k)
                sample = min(
                    12 * cells,
                    max(32 * _MB // self._row_bytes, cells),
                    room // 2 // self._row_bytes,
                )
        return Budget(
            cells=cells,
            sample=sample if settings.scan.sample is None else settings.scan.sample,
            categories=settings.features.max_categories,
            full_scatter=self._full,
            batch_rows=min(max(16 * _MB // self._row_bytes, 4096), 2**17),
            buffer_rows=max(48 * _MB // self._row_bytes, 2 * cells),
            prefetch_bytes=256 * _MB,
            tasks=None,
        )

    def within(self, memory: int) -> Budget | None:
        """None if not even one task fits. Where the readers' pages leave enough, two are made to fit."""
        readers = 2 if 3 * self._page_bytes < memory else 1
        spare = max(memory - readers * self._page_bytes - _OVERHEAD_BYTES, 0)
        room = spare // 32
        budget = self.sized(room)
        summary_bytes = budget.cells * self._cell_bytes + budget.sample * self._row_bytes
        level_bytes = _LEVEL_BYTES * budget.cells * self._categorical
        more_levels = min(max(room - summary_bytes, 0) // max(level_bytes, 1), budget.categories)
        summary_bytes += more_levels * level_bytes
        budget = replace(
            budget,
            categories=min(budget.categories, _FEWEST_LEVELS + more_levels),
            batch_rows=max(min(budget.batch_rows, spare // 24 // self._working_row_bytes), 256),
            buffer_rows=max(min(budget.buffer_rows, spare // 10 // self._working_row_bytes), 256),
            prefetch_bytes=min(budget.prefetch_bytes, spare // 32),
        )
        task_bytes = (
            budget.batch_rows + budget.buffer_rows
        ) * self._working_row_bytes + budget.prefetch_bytes
        task_bytes += self._page_bytes + _SUMMARIES_IN_A_TASK * summary_bytes
        tasks = (memory - _OVERHEAD_BYTES - _SUMMARIES_ON_THE_DRIVER * summary_bytes) // task_bytes
        return replace(budget, tasks=tasks) if tasks >= 1 else None
