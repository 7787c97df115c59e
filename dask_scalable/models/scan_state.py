"""What the driver knows between two rounds of a scan. A checkpoint stores just this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.features.space import Space
from dask_scalable.history import Change, History, Round, Skipped
from dask_scalable.models.family import Candidate
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import ScanSettings, Settings
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary


class QuantizerInputs(NamedTuple):
    """What a round's quantizer is made from, and where its words stand in the summary now."""

    summary: Summary  # without its sample
    labels: list[Ints]  # (n_cells,) for each model that guides the scan
    cell_of_word: Ints | None  # (n_words,); None if the words are clusters instead of cells


class RunningModel(NamedTuple):
    """A K-means model that follows the scan, and how it has moved in each round."""

    model: KMeans
    rounds: list[Round]

    def has_converged(self, settings: ScanSettings) -> bool:
        """Return whether the stop rule has held for the last `window` rounds."""
        recent = self.rounds[-settings.window - 1 :]
        if settings.stop == "never" or len(recent) <= settings.window:
            return False
        return all(_is_settled(before, after, settings) for before, after in pairwise(recent))


def _is_settled(before: Round, after: Round, settings: ScanSettings) -> bool:
    """Return whether the centres' movement, or the change in mean error, is within tolerance."""
    # A round that brought no rows shows nothing.
    if before.rows == after.rows:
        return False
    if settings.stop == "movement":
        return after.movement is not None and after.movement < settings.tolerance
    return abs(after.energy - before.energy) <= settings.tolerance * before.energy


@dataclass(frozen=True)
class ScanState:
    """The summary of all rounds so far, and the models that follow it."""

    schema: Schema
    settings: Settings
    notes: tuple[Note, ...]
    summary: Summary
    space: Space  # of the summary's features
    running_models: Mapping[Candidate, RunningModel] = field(default_factory=dict)
    in_flight: Mapping[int, QuantizerInputs] = field(default_factory=dict)  # by round
    identifiers: frozenset[str] = frozenset()  # text columns that turned out to name single rows
    history: History = field(default_factory=History)
    unlike: int = 0  # the last round, counted from 1, whose rows differed from those before
    skipped: Skipped = field(default_factory=lambda: Skipped([], 0))

    @staticmethod
    def empty(schema: Schema, settings: Settings, notes: Sequence[Note]) -> "ScanState":
        """Return the state before the first round."""
        origin = np.zeros(len(schema.numeric))
        summary = Summary.empty(origin, Vocabulary(len(schema.categorical)), full_scatter=False)
        space = Space.of_summary(summary, is_standardised=False)
        return ScanState(schema, settings, tuple(notes), summary, space)

    @property
    def rounds(self) -> int:
        """The number of rounds that are in the summary."""
        return len(self.history.rounds)

    @cached_property
    def labels(self) -> list[Ints]:
        """For each running model, the (n_cells,) labels of the summary's cells."""
        cells = self.space.points_of_cells(self.summary.features.cells)
        return [running.model.label(cells) for running in self.running_models.values()]

    @cached_property
    def owned(self) -> Summary:
        """The summary with its discard set settled, as it would be if the job ended now."""
        if not self.running_models:
            return self.summary
        policy = CompressionPolicy.of(self.settings, self.schema)
        return policy.with_owners(self.summary, self.labels)

    def with_round(self, record: Round) -> "ScanState":
        """Return the state with one more round in its history."""
        return replace(self, history=replace(self.history, rounds=[*self.history.rounds, record]))

    def with_changes(self, round_number: int, changes: dict[str, Any]) -> "ScanState":
        """Return the state with settings that the user changed before this round."""
        # People count rounds from 1.
        change = Change(round_number + 1, changes)
        history = replace(self.history, changes=[*self.history.changes, change])
        return replace(self, settings=self.settings.with_given(changes), history=history)
