"""Columns of text as tables that fit the terminal."""

from collections.abc import Sequence
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from dask_scalable.describe.tables import TextColumns
from dask_scalable.escaping import printable

_MAX_NAME_LENGTH = 28
_MAX_CELL_LENGTH = 70
_WIDTH_IN_A_FILE = 160
_GAP = "  "
_ELLIPSIS = "..."

# A column's title and then its cells, all of one width.
PaddedColumn = list[str]


class _EscapingConsole(Console):
    """A console through which no text can steer the terminal."""

    def render_str(self, text: str, **options: Any) -> Text:
        """Escape each line. Every string that is printed comes through here."""
        lines = [printable(line) for line in text.split("\n")]
        return super().render_str("\n".join(lines), **options)


def console_for_tables() -> Console:
    """Return a console on standard output that takes users' text literally, never as markup."""
    console = _EscapingConsole(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _WIDTH_IN_A_FILE
    return console


def shortened(text: str, max_length: int = _MAX_NAME_LENGTH) -> str:
    """Return the text as one printable line, which ends in dots if it had to be cut."""
    line = printable(text)
    if len(line) <= max_length:
        return line
    return line[: max_length - len(_ELLIPSIS)] + _ELLIPSIS


def print_columns(console: Console, columns: TextColumns, *, n_repeated: int = 1) -> None:
    """Print columns in as many tables as the width needs, so that no number is cut.

    Every table starts with the first `n_repeated` columns, which name the rows.
    """
    padded = [_padded(title, cells) for title, cells in columns]
    table = padded[:n_repeated]
    for column in padded[n_repeated:]:
        has_own_columns = len(table) > n_repeated
        if has_own_columns and _width_of([*table, column]) > console.width:
            _print_table(console, table)
            table = padded[:n_repeated]
        table.append(column)
    _print_table(console, table)


def _padded(title: str, cells: Sequence[str]) -> PaddedColumn:
    """Align a column to the right, counting characters as wide as a terminal shows them."""
    texts = [shortened(title), *(shortened(cell, _MAX_CELL_LENGTH) for cell in cells)]
    width = max(cell_len(text) for text in texts)
    return [" " * (width - cell_len(text)) + text for text in texts]


def _width_of(table: Sequence[PaddedColumn]) -> int:
    return cell_len(_GAP.join(column[0] for column in table))


def _print_table(console: Console, table: Sequence[PaddedColumn]) -> None:
    header, *rows = (_GAP.join(cells) for cells in zip(*table, strict=True))
    dash = "─" if console.encoding.startswith("utf") else "-"
    console.out(header, style="bold")
    console.out("\n".join([dash * _width_of(table), *rows, ""]))
