"""Timing, peers under a time limit, and printing results as Markdown."""

import multiprocessing
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil

import dask_scalable
from dask_scalable.arrays import Floats

PEER_SECONDS = 900


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work(*arguments, **keywords)
    return time.perf_counter() - began, result


def limited(peer: Callable[..., Any], *arguments: Any, seconds: float = PEER_SECONDS) -> Any:
    """The peer's result from a process of its own, or None if it passes the time limit."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(peer, arguments).get(seconds)
        except multiprocessing.TimeoutError:
            return None


@contextmanager
def peak_memory(
    processes: Sequence[psutil.Process] = (), every: float = 0.002
) -> Iterator[list[float]]:
    """[MB resident at the start, the most since], of `processes`, or of this one and the children that it has."""
    processes, done = (
        processes or [psutil.Process(), *psutil.Process().children(recursive=True)],
        threading.Event(),
    )

    def resident() -> float:
        return float(sum(each.memory_info().rss for each in processes)) / 1e6

    def watch() -> None:
        while not done.wait(every):
            seen[1] = max(seen[1], resident())

    seen, watcher = [resident()] * 2, threading.Thread(target=watch)
    watcher.start()
    try:
        yield seen
    finally:
        done.set()
        watcher.join()


def centres_of(model: dask_scalable.Model) -> Floats:
    return np.array([list(centre.values()) for centre in model.describe()["centers"]])


def verdict(met: Any) -> str:
    return "met" if met else "MISSED"


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def span(values: Sequence[float], style: str) -> str:
    low, high = format(min(values), style), format(max(values), style)
    return low if low == high else f"{low} to {high}"
