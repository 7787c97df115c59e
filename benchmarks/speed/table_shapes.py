"""The time and error of K-means beside faiss and scikit-learn, on tables of many shapes."""

from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import in_fresh_process, timed
from benchmarks.peers import TimedCentres, faiss_default, scikit_learn
from benchmarks.reading import Loader, load, read_floor
from benchmarks.scoring import TimeAndError, centres_of, error_on_known_values, squared_error
from benchmarks.workloads.shapes import ROWS_BY_WIDTH, load_one_hot, mixed_table, numeric_table
from dask_scalable.arrays import Floats

_PEER_SECONDS = 45
_KS = (10, 100, 1000)


class _Shape(NamedTuple):
    title: str
    folder: Path
    k: int
    is_mixed: bool


def time_by_shape() -> None:
    """Check on each shape that no peer is both faster and better."""
    shapes = _shapes()
    first_mixed = next(shape for shape in shapes if shape.is_mixed)
    for warm_up in (shapes[0], first_mixed):
        _run_ours(warm_up)
    our_runs = [_run_ours(shape) for shape in shapes]
    columns = ["table", "K", "dask-scalable", "faiss", "scikit-learn", ""]
    heading("Seconds, and mean squared error", columns)
    for shape, our_run in zip(shapes, our_runs, strict=True):
        _compare_with_peers(shape, our_run)


def _shapes() -> list[_Shape]:
    """Return every numeric table, and then the mixed ones."""
    shapes = []
    for width, dtype, k in product(ROWS_BY_WIDTH, ("float32", "float64"), _KS):
        title = f"{width} {dtype}, {ROWS_BY_WIDTH[width]:,} rows"
        shapes.append(_Shape(title, numeric_table(width, k, dtype), k, is_mixed=False))
    for k in _KS:
        title = "8 numbers, 4 texts, gaps, 1,000,000 rows"
        shapes.append(_Shape(title, mixed_table(k), k, is_mixed=True))
    return shapes


def _run_ours(shape: _Shape) -> TimedCentres:
    read_floor(shape.folder)
    seconds, model = timed(dask_scalable.fit, shape.folder, k=shape.k, scale="none")
    centres = _one_hot_centres(model) if shape.is_mixed else centres_of(model)
    return TimedCentres(seconds, centres)


def _one_hot_centres(model: dask_scalable.Model) -> Floats:
    """Return the means and each level's share, in the order of `load_one_hot`'s columns."""
    clustering = model._clustering
    kmeans = clustering.fit.model
    vocabulary = clustering.space.vocabulary
    levels = [vocabulary.level_of[category] for category in sorted(vocabulary.named)]
    return np.hstack([clustering.space.unscale_values(kmeans.means), kmeans.shares[:, levels]])


def _compare_with_peers(shape: _Shape, our_run: TimedCentres) -> None:
    """Run the peers on one shape, and print its row."""
    loader: Loader = load_one_hot if shape.is_mixed else load
    peer_runs = [
        in_fresh_process(peer, shape.folder, shape.k, loader, seconds=_PEER_SECONDS)
        for peer in (faiss_default, scikit_learn)
    ]
    if shape.is_mixed:
        error = partial(error_on_known_values, load_one_hot(shape.folder, impute=False))
    else:
        error = partial(squared_error, load(shape.folder, np.float64))

    scalable = TimeAndError(our_run.seconds, error(our_run.centres))
    cells = [_cell(scalable)]
    is_beaten = False
    for run in peer_runs:
        if run is None:
            cells.append(f"over {_PEER_SECONDS} s")
            continue
        peer = TimeAndError(run.seconds, error(run.centres))
        cells.append(_cell(peer))
        if peer.seconds < scalable.seconds and peer.error < scalable.error:
            is_beaten = True
    row(shape.title, f"{shape.k:,}", *cells, verdict(not is_beaten))


def _cell(result: TimeAndError) -> str:
    return f"{result.seconds:.2f} s, {result.error:.5g}"
