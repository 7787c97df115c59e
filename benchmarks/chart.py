"""The chart of time against error."""

from collections.abc import Mapping
from pathlib import Path

OURS = "dask-scalable"


def draw(panels: Mapping[str, tuple[Mapping[str, tuple[float, float]], float]], path: Path) -> None:
    """By title: ((seconds, error) by name, the read floor)."""
    from matplotlib.figure import Figure

    figure = Figure((9, 3.2), layout="constrained")
    for number, (title, (points, floor)) in enumerate(panels.items(), 1):
        axes, names = (
            figure.add_subplot(1, len(panels), number),
            sorted(points, key=points.__getitem__, reverse=True),
        )
        colours = ["#c2410c" if name == OURS else "#64748b" for name in names]
        bars = axes.barh(
            [name.replace("`", "") for name in names],
            [points[name][0] for name in names],
            color=colours,
        )
        excess = [points[name][1] / points[OURS][1] - 1 for name in names]
        axes.bar_label(
            bars, [f"{own:+.1%} error" if own else "" for own in excess], padding=3, size=9
        )
        axes.axvline(floor, color="0.1", linestyle="--", linewidth=1)
        axes.set_title(title, loc="left")
        axes.set_xlabel("seconds; dashed: only reading")
        axes.margins(x=0.45)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
