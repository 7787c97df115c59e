"""How large the summary and the buffers may be, from the settings and the table's width alone."""

from dataclasses import dataclass

from dask_scalable.errors import InputError
from dask_scalable.settings import Settings

_MB = 10**6
_DEFAULT_CELLS = 8192
_CELLS_PER_CLUSTER = 64
# Summaries held at once: the state, two rounds in flight, the merge tree's inputs and the fit's copies.
_SUMMARIES_ON_THE_DRIVER = 12
_SUMMARIES_IN_A_TASK = 4
_FULL_SCATTER_COLUMNS = 64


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
        memory, k = settings.memory, max(settings.k)
        full = "em" in settings.algorithm and settings.covariance == "full" and numeric <= _FULL_SCATTER_COLUMNS
        row_bytes = 8 * numeric + 4 * categorical + 24
        # A decoded row also exists as Arrow, projected, in sorting scratch, and as sparse counts.
        working_row_bytes = 4 * row_bytes + (400 + 32 * categorical if categorical else 100)
        room = 256 * _MB if memory is None else memory // (2 * _SUMMARIES_ON_THE_DRIVER)

        cell_bytes = 24 * numeric + 48 + (8 * numeric**2 if full else 0) + 12 * 16 * categorical
        cells = settings.cells or min(max(_DEFAULT_CELLS, _CELLS_PER_CLUSTER * k), room // 2 // cell_bytes)
        cells = max(cells, 2 * k if memory is None else min(8 * k, settings.cells or 8 * k))
        sample = settings.sample
        if sample is None:
            sample = min(8 * cells, max(12 * _MB // row_bytes, cells), room // 2 // row_bytes)
        summary_bytes = cells * cell_bytes + sample * row_bytes
        categories = settings.max_categories

        batch_rows = max(4 * _MB // row_bytes, 4096)
        buffer_rows = max(48 * _MB // row_bytes, 2 * cells)
        if memory is None:
            return Budget(cells, sample, categories, full, min(batch_rows, 65536), buffer_rows, 256 * _MB, None)

        if categorical:
            categories = min(categories, 16 + max(room - summary_bytes, 0) // (12 * cells * categorical))
            summary_bytes += 12 * cells * categorical * max(categories - 16, 0)
        batch_rows = max(min(batch_rows, 65536, memory // 32 // working_row_bytes), 64)
        buffer_rows = max(min(buffer_rows, memory // 10 // working_row_bytes), 64)
        prefetch_bytes = min(memory // 32, 256 * _MB)
        task_bytes = (batch_rows + buffer_rows) * working_row_bytes + prefetch_bytes + page_bytes
        task_bytes += _SUMMARIES_IN_A_TASK * summary_bytes
        tasks = (memory - _SUMMARIES_ON_THE_DRIVER * summary_bytes) // task_bytes
        if tasks < 1:
            least = 5 * (page_bytes + (_SUMMARIES_ON_THE_DRIVER + _SUMMARIES_IN_A_TASK) * cells * cell_bytes)
            least = max(least, 2 * memory, 24 * summary_bytes)
            raise InputError(
                f"--memory {memory / _MB:g}MB is too little for K={k} on {numeric + categorical} columns of these "
                f"files. Give {-(-least // _MB)}MB, or ask for fewer columns, clusters or cells."
            )
        return Budget(cells, sample, categories, full, batch_rows, buffer_rows, prefetch_bytes, tasks)
