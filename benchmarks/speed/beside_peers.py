"""The time and error of K-means beside those of other tools."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import in_fresh_process, seconds_of, timed
from benchmarks.peers import FAST_PEERS, SCIKIT_LEARN, SLOW_PEERS, Peer
from benchmarks.reading import Loader, Standardisation, load, read_floor
from benchmarks.scoring import TimeAndError, centres_of, error_on_known_values, squared_error
from benchmarks.speed.chart import OURS, Comparison, draw_chart
from benchmarks.workloads.blobs import blobs
from benchmarks.workloads.folders import WORK
from benchmarks.workloads.public import grown, public
from dask_scalable.arrays import Floats
from dask_scalable.sources.arrow_types.kinds import kind_of

_FAST_PEER_SECONDS = 60
_SLOW_PEER_SECONDS = 900


@dataclass(frozen=True)
class _Contest:
    """A table, and how every tool reads it and is judged on it."""

    title: str
    folder: Path
    k: int
    our_settings: dict[str, Any]
    peers_loader: Loader
    to_peers_units: Callable[[Floats], Floats]
    # Called once all tools have run, so that the rows take no memory from them.
    load_judged_rows: Callable[[], Floats]
    error: Callable[[Floats, Floats], float]  # of the judged rows and some centres


def time_beside_fast_peers(*, with_blobs: bool = True) -> None:
    """Compare on flights. With blobs, compare on those too and draw the chart."""
    on_flights = _compare(_flights_contest(), FAST_PEERS, _FAST_PEER_SECONDS)
    if with_blobs:
        on_blobs = _compare(_blobs_contest(), FAST_PEERS, _FAST_PEER_SECONDS)
        panels = {"flights-10M, its numbers, K=20": on_flights, "blobs, K=50": on_blobs}
        draw_chart(panels, WORK / "speed.png")


def time_beside_slow_peers() -> None:
    """Compare on blobs with the tools that make many passes over all rows."""
    by_tool = _compare(_blobs_contest(), SLOW_PEERS, _SLOW_PEER_SECONDS).by_tool
    scalable = by_tool.pop(OURS)
    for name, peer in by_tool.items():
        factor = 20 if name == SCIKIT_LEARN else 40
        is_met = peer.seconds >= factor * scalable.seconds and scalable.error < peer.error
        print(f"\n{factor} times faster than {name}, with lower error: {verdict(is_met)}.")


def _blobs_contest() -> _Contest:
    """Return blobs, unscaled, and judged on all rows."""
    folder = blobs().folder
    return _Contest(
        title="blobs",
        folder=folder,
        k=50,
        our_settings={"scale": "none"},
        peers_loader=load,
        to_peers_units=lambda centres: centres,
        load_judged_rows=partial(load, folder),
        error=squared_error,
    )


def _flights_contest() -> _Contest:
    """Return the grown flights' numbers, standardised, and judged on the original rows."""
    folder = grown("flights")
    standardisation = _standardisation_of("flights")

    def load_original_rows() -> Floats:
        table = public("flights").select(standardisation.columns)
        values = np.column_stack([column.to_numpy() for column in table.columns])
        return standardisation.apply(values)

    return _Contest(
        title="flights-10M",
        folder=folder,
        k=20,
        our_settings={"columns": standardisation.columns},
        peers_loader=partial(load, standardisation=standardisation),
        to_peers_units=standardisation.apply,
        load_judged_rows=load_original_rows,
        error=error_on_known_values,
    )


def _standardisation_of(name: str) -> Standardisation:
    """Return the means and deviations of a public table's numeric columns that vary."""
    table = public(name)
    numeric = [column.name for column in table.schema if kind_of(column.type) == "number"]
    varying = [column for column in numeric if len(table[column].drop_null().unique()) > 1]
    arrays = [table[column].to_numpy().astype(float) for column in varying]
    mean = np.array([np.nanmean(values) for values in arrays])
    scale = np.array([np.nanstd(values) for values in arrays])
    return Standardisation(varying, mean, scale)


def _compare(contest: _Contest, peers: Mapping[str, Peer], time_limit: float) -> Comparison:
    """Run ours with three seeds and each peer once, and print the table."""
    fit = partial(dask_scalable.fit, contest.folder, k=contest.k, **contest.our_settings)
    fit()
    floors = []
    times = []
    our_centres = []
    for seed in range(3):
        floors.append(seconds_of(read_floor, contest.folder))
        seconds, model = timed(fit, seed=seed)
        times.append(seconds)
        our_centres.append(contest.to_peers_units(centres_of(model)))
    arguments = (contest.folder, contest.k, contest.peers_loader)
    runs = {
        name: in_fresh_process(peer, *arguments, seconds=time_limit) for name, peer in peers.items()
    }

    error = partial(contest.error, contest.load_judged_rows())
    by_tool = {OURS: TimeAndError(median(times), median(map(error, our_centres)))}
    for name, run in runs.items():
        if run is not None:
            by_tool[name] = TimeAndError(run.seconds, error(run.centres))
    comparison = Comparison(by_tool, median(floors))
    _print_comparison(f"{contest.title}, K={contest.k}", [OURS, *peers], comparison)
    return comparison


def _print_comparison(title: str, names: list[str], comparison: Comparison) -> None:
    """Print a row for each tool in `names`, whether or not it finished."""
    heading(title, ["", "seconds", "read floors", "mean squared error", "over ours"])
    for name in names:
        if name not in comparison.by_tool:
            row(name, "past the time limit", "", "", "")
            continue
        seconds, error = comparison.by_tool[name]
        floors = seconds / comparison.read_floor
        excess = error / comparison.by_tool[OURS].error - 1
        row(name, f"{seconds:.2f}", f"{floors:.1f}", f"{error:.4g}", f"{excess:+.1%}")
