"""The chart of time against error."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.scoring import TimeAndError

OURS = "dask-scalable"


class Comparison(NamedTuple):
    """The tools that finished on one table, and the seconds that only reading it takes."""

    by_tool: dict[str, TimeAndError]
    read_floor: float


def draw_chart(panels: Mapping[str, Comparison], path: Path) -> None:
    """Save a picture with one panel for each title."""
    from matplotlib.figure import Figure

    figure = Figure((9, 3.2), layout="constrained")
    for number, (title, comparison) in enumerate(panels.items(), 1):
        _draw_panel(figure.add_subplot(1, len(panels), number), title, comparison)
    figure.savefig(path, dpi=110, metadata={"Software": None})


def _draw_panel(axes: Any, title: str, comparison: Comparison) -> None:
    """Draw a bar for each tool's time, with the fastest on top, and note its error over ours."""
    by_tool = comparison.by_tool
    names = sorted(by_tool, key=by_tool.__getitem__, reverse=True)
    bars = axes.barh(
        [name.replace("`", "") for name in names],
        [by_tool[name].seconds for name in names],
        color=["#c2410c" if name == OURS else "#64748b" for name in names],
    )
    excesses = [by_tool[name].error / by_tool[OURS].error - 1 for name in names]
    labels = [f"{excess:+.1%} error" if excess else "" for excess in excesses]
    axes.bar_label(bars, labels, padding=3, size=9)
    axes.axvline(comparison.read_floor, color="0.1", linestyle="--", linewidth=1)
    axes.set_title(title, loc="left")
    axes.set_xlabel("seconds; dashed: only reading")
    axes.margins(x=0.45)
    axes.spines[["top", "right"]].set_visible(False)
