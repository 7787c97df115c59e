"""The chart of time against error."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

OURS = "dask-scalable"


def draw(points: Mapping[str, tuple[float, float]], floor: float, generating: float, path: Path) -> None:
    """`points` are (seconds, error) by name."""
    from matplotlib.figure import Figure

    figure = Figure((7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    quantizer: dict[str, Any] = {"color": "0.55", "linestyle": "--", "linewidth": 1}
    axes.axvline(floor, **quantizer)
    axes.axhline(generating, **quantizer)
    axes.text(
        floor * 1.05,
        0.98,
        "reading the files",
        color="0.4",
        rotation=90,
        va="top",
        transform=axes.get_xaxis_transform(),
    )
    axes.text(
        0.99,
        generating,
        "the generating means",
        color="0.4",
        ha="right",
        va="bottom",
        transform=axes.get_yaxis_transform(),
    )
    for name, point in points.items():
        # On the side away from a point that is close.
        is_above = not any(
            0 < error - point[1] < 0.15 and 1 / 3 < time / point[0] < 3 for time, error in points.values()
        )
        colour, label = "#c2410c" if name == OURS else "#334155", name.replace("`", "").partition(", ")[0]
        axes.plot(*point, "o", color=colour, markersize=9 if name == OURS else 6)
        offset = 0, 8 if is_above else -15
        axes.annotate(label, point, offset, textcoords="offset points", color=colour, ha="center", size=9)
    axes.set(xscale="log", xlabel="seconds from the path to the centres", ylabel="mean squared error")
    axes.set_title("10 million rows, 16 columns, K=50, two cores", loc="left")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(0.12)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
