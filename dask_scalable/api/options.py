"""The keywords of each function, as types for editors and type checkers.

Do not edit: `make options` writes this file from the declared settings. Each setting stands once,
in a base class that is named after the commands that take it.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict


class _FitRefit(TypedDict, total=False):
    k: int | str | Iterable[int] | None
    algorithm: str | Sequence[str] | None
    scale: str | None
    covariance: str | None
    variance_floor: float | None
    reg_covar: float | None
    restarts: int | None
    init: Any
    column_weights: str | Mapping[str, float] | None
    min_share: float | None
    aim: str | None
    max_k: int | None
    model_size: int | str | None
    rows_per_tile: int | None
    tile_accuracy: float | None
    tile_percentage: float | None
    emphasis: float | None
    tile_rule: str | None


class _FitCube(TypedDict, total=False):
    columns: str | Sequence[str] | None
    exclude: str | Sequence[str] | None
    categorical: str | Sequence[str] | None
    max_categories: int | None
    match_categories: str | None
    refine: int | None
    sample: int | None


class _Fit(TypedDict, total=False):
    describe: str | Sequence[str] | None
    weight: str | None
    metric: str | None
    confirm: int | None
    cyclic: str | Mapping[str, float] | None
    coordinates: str | Sequence[str] | None
    missing: str | None
    cells: int | None
    primary: str | None
    primary_share: float | None
    confidence: float | None
    radius: float | None
    ds_cells: str | None
    secondary: str | None
    density_tolerance: float | None
    min_cell_rows: int | None
    rows_per_cell: int | None


class _FitUpdatePredictCube(TypedDict, total=False):
    where: str | None
    sql: str | None
    unreadable: str | None
    table_version: int | None
    format: str | None
    missing_values: str | Sequence[str] | None
    delimiter: str | None
    encoding: str | None
    decimal: str | None
    date_format: str | None
    header: str | None
    skip_lines: int | None
    total_row: str | None
    split: str | None


class _FitRefitCube(TypedDict, total=False):
    seed: int | None
    importance: str | Mapping[str, float] | None
    raw_rows: str | None


class _FitUpdate(TypedDict, total=False):
    stop: str | None
    tolerance: float | None
    window: int | None
    stop_when: str | float | None
    max_rows: int | None
    fraction: float | None
    max_time: float | str | None
    scan: str | None
    memory: int | str | None


class _Update(TypedDict, total=False):
    decay: float | None
    recent_weight: float | None


class _Cube(TypedDict, total=False):
    size: int | str | None
    measure: Mapping[str, str] | None


class FitOptions(_FitRefit, _FitCube, _Fit, _FitUpdatePredictCube, _FitRefitCube, _FitUpdate):
    """The settings that the fit command takes."""


class RefitOptions(_FitRefit, _FitRefitCube):
    """The settings that the refit command takes."""


class UpdateOptions(_FitUpdatePredictCube, _FitUpdate, _Update):
    """The settings that the update command takes."""


class PredictOptions(_FitUpdatePredictCube):
    """The settings that the predict command takes."""


class CubeOptions(_FitCube, _FitUpdatePredictCube, _FitRefitCube, _Cube):
    """The settings that the cube command takes."""


class EstimatorOptions(FitOptions, UpdateOptions):
    """What the `settings` of an estimator may hold."""
