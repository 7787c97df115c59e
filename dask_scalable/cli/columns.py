"""Columns of text as tables that fit the terminal."""

from collections.abc import Sequence

from rich.cells import cell_len
from rich.console import Console

from dask_scalable.cli.stderr import printable
from dask_scalable.describe.tables import Columns

_WIDEST_TEXT, _WIDEST_CELL, _WIDTH_IN_A_FILE = 28, 70, 160


def console_for_tables() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _WIDTH_IN_A_FILE
    return console


def shortened(text: str, most: int = _WIDEST_TEXT) -> str:
    text = printable(text).replace("\n", " ")
    return text if len(text) <= most else text[: most - 3] + "..."


def print_columns(console: Console, columns: Columns, fixed: int) -> None:
    """In as many tables as the width needs, each starting with the first `fixed` columns. No number is cut."""
    lines = [
        [shortened(title), *(shortened(cell, _WIDEST_CELL) for cell in cells)]
        for title, cells in columns
    ]
    padded = [
        [" " * (width - cell_len(cell)) + cell for cell in line]
        for line in lines
        for width in [max(map(cell_len, line))]
    ]

    def width(some: Sequence[list[str]]) -> int:
        return sum(cell_len(line[0]) + 2 for line in some) - 2

    rest = padded[fixed:]
    for _ in range(max(len(rest), 1)):
        count = max(
            [
                1,
                *(
                    n
                    for n in range(1, len(rest) + 1)
                    if width(padded[:fixed] + rest[:n]) <= console.width
                ),
            ]
        )
        shown, rest = padded[:fixed] + rest[:count], rest[count:]
        head, *rows = map("  ".join, zip(*shown, strict=True))
        console.out(head, style="bold")
        console.out(
            "\n".join(
                [("─" if console.encoding.startswith("utf") else "-") * width(shown), *rows, ""]
            )
        )
        if not rest:
            break
