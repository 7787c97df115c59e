"""How K was chosen, as it is stored with the model and shown."""

from dataclasses import asdict, dataclass, field
from typing import Any

from dask_scalable.notes import Note


@dataclass(frozen=True)
class TileTest:
    """One test of all clusters' tiles, and what came of it."""

    k: int
    tiles: int
    failing_tiles: int
    failing_clusters: int
    split: list[int]  # the clusters that were then split
    outcome: str


@dataclass(frozen=True)
class Merge:
    """Two sets of the grown mixture's components that nothing parted."""

    first: list[int]
    second: list[int]
    valley: float  # the lowest density found between them, over the lower peak's


@dataclass(frozen=True)
class RunnerUp:
    """Another answer that was considered, and why it was not chosen."""

    k: int
    why_not: str
    model: int | None = None  # its number among the models, if it was fitted too


@dataclass
class SelectionLog:
    """The chosen K, why it was chosen, and the tests and merges that led to it."""

    aim: str
    rule: str
    k: int = 1
    why: str = ""
    clear: bool = True
    capped: bool = False
    rounds: list[TileTest] = field(default_factory=list)  # on the summary and the sample
    stopped: str = ""
    components: int = 1
    merges: list[Merge] = field(default_factory=list)
    confirmations: list[TileTest] = field(default_factory=list)  # on the whole table
    runners_up: list[RunnerUp] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    @property
    def document(self) -> dict[str, Any]:
        """The log as plain values, with its notes as text."""
        return asdict(self) | {"notes": [str(note) for note in self.notes]}
