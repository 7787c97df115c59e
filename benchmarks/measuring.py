"""Measuring time and memory, in this process or in a fresh one."""

import multiprocessing
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import psutil

PEER_SECONDS = 900


class Timed(NamedTuple):
    """How long a call took, and what it returned."""

    seconds: float
    result: Any


class Cost(NamedTuple):
    """A job's time, and its peak of resident memory."""

    seconds: float
    megabytes: float


@dataclass
class ResidentMemory:
    """Megabytes resident when the watch began, and the most since."""

    start: float
    peak: float

    @property
    def growth(self) -> float:
        """Megabytes from the start to the peak."""
        return self.peak - self.start


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> Timed:
    """Call `work`, and return its time with its result."""
    began = time.perf_counter()
    result = work(*arguments, **keywords)
    return Timed(time.perf_counter() - began, result)


def seconds_of(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    """Call `work`, and return only its time."""
    return timed(work, *arguments, **keywords).seconds


def in_fresh_process(
    work: Callable[..., Any], *arguments: Any, seconds: float = PEER_SECONDS
) -> Any:
    """Return the result of `work` from a process of its own, or None past the time limit."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(work, arguments).get(seconds)
        except multiprocessing.TimeoutError:
            return None


@contextmanager
def peak_memory(
    processes: Sequence[psutil.Process] = (), interval: float = 0.002
) -> Iterator[ResidentMemory]:
    """Watch the total memory of `processes`, or of this one and the children that it has now."""
    if not processes:
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    done = threading.Event()

    def megabytes() -> float:
        return float(sum(process.memory_info().rss for process in processes)) / 1e6

    def watch() -> None:
        while not done.wait(interval):
            memory.peak = max(memory.peak, megabytes())

    start = megabytes()
    memory = ResidentMemory(start, peak=start)
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield memory
    finally:
        done.set()
        watcher.join()
