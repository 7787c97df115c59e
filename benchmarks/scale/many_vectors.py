"""Time and memory on millions of embeddings."""

from pathlib import Path

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import Cost, in_fresh_process, peak_memory, seconds_of
from benchmarks.workloads.tokens import tokens_folder


def cost_by_rows() -> None:
    """Measure the real vectors beside ten times as many, and then a very large K."""
    heading("tokens at scale", ["rows", "K", "seconds", "peak MB", ""])
    for k in (1000, 8000):
        small = in_fresh_process(_fit_cost, tokens_folder(), k)
        large = in_fresh_process(_fit_cost, tokens_folder(2_500_000), k)
        targets = f"1.5 GB: {verdict(small.megabytes <= 1500)}"
        row("250,037", f"{k:,}", f"{small.seconds:.1f}", f"{small.megabytes:,.0f}", targets)
        targets = (
            f"11 times the time: {verdict(large.seconds <= 11 * small.seconds)}; "
            f"15% more memory: {verdict(large.megabytes <= 1.15 * small.megabytes)}"
        )
        row("2,500,000", f"{k:,}", f"{large.seconds:.1f}", f"{large.megabytes:,.0f}", targets)
    seconds, megabytes = in_fresh_process(_fit_cost, tokens_folder(2_000_000), 65_536)
    targets = f"5 minutes: {verdict(seconds <= 300)}; 3 GB: {verdict(megabytes <= 3000)}"
    row("2,000,000", "65,536", f"{seconds:.0f}", f"{megabytes:,.0f}", targets)


def _fit_cost(folder: Path, k: int) -> Cost:
    """Measure a fit, once a first one has loaded the compiled kernels."""
    dask_scalable.fit(min(folder.iterdir()), k=10_001, scale="none")
    with peak_memory(interval=0.01) as memory:
        seconds = seconds_of(dask_scalable.fit, folder, k=k, scale="none")
    return Cost(seconds, memory.peak)
