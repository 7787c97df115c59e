"""Lloyd's algorithm: assign rows to centres, move each centre to its rows' mean, and repeat.

The loop is handed a `RowAssigner`, which holds the rows and the centres. These exist:

- `exact.BoundedAssigner`: exact, and revisits only rows whose cluster could have changed;
- `variants`: among neighbouring centres, on a sphere, and under the gap penalty;
- `vectors.steps`: float32 vectors, by matrix products;
- `vectors.two_level`: the same among neighbouring centres, in threads.
"""

import math
from typing import NamedTuple, Protocol


class CentreMove(NamedTuple):
    """What an assigner knows about a move of the centres. By default, nothing."""

    saving: float = math.inf  # by how much the error fell
    needs_reseeding: bool = False  # a cluster is empty, and the caller wants to fill it


class RowAssigner(Protocol):
    """One way to take the two halves of a step. It keeps the labels and centres between them."""

    def assign_rows(self) -> bool:
        """Give the rows to their nearest centres. Return False if that shows them to be settled."""

    def move_centres(self) -> CentreMove:
        """Move each centre to the mean of its rows."""


def run_lloyd(assigner: RowAssigner, max_steps: int, min_saving: float = 0.0) -> int:
    """Step until the rows are settled or a move saves no more than `min_saving`.

    Return the number of moves. The centres and labels are left in the assigner.
    """
    n_steps = 0
    while n_steps < max_steps:
        if not assigner.assign_rows():
            break
        move = assigner.move_centres()
        n_steps += 1
        if move.saving <= min_saving or move.needs_reseeding:
            break
    return n_steps
