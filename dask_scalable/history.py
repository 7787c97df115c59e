"""What a model remembers of how it came about: the files, the rounds, and any early stop or update."""

import posixpath
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, NamedTuple

from dask_scalable.errors import flag, for_shell
from dask_scalable.notes import Note

# How often reading met something, by what it was and by its column or file.
Tally = Counter[tuple[str, str]]
BLANK_ROWS = ("blank_rows", "")


class TableVersion(NamedTuple):
    """Of a Delta or Iceberg table."""

    format: str
    location: str
    id: str
    version: int  # Iceberg's snapshot id
    schema: int | None = None  # Iceberg's schema id, which can change without a snapshot


class SourceFile(NamedTuple):
    location: str  # without secrets
    size: int
    rows: int | None  # None for text
    digest: str  # of a Parquet footer or a text's start, and of the partition values in the path
    mark: str  # "etag ..." from a store, "bytes ..." from some of a local file's content, or "table ..."
    unread: tuple[int, ...] = ()  # the pieces that an early stop left, or that could not be read
    unread_rows: int = 0  # in those that a stop left
    passed_over: int = 0  # rows of the other pieces that sampling left out
    table: TableVersion | None = None  # as a part of which it was read

    def has_content_of(self, other: "SourceFile") -> bool:
        """Different rows can have equal footers, so it also takes equal marks or, where those are unlike, names."""
        if (self.size, self.digest) != (other.size, other.digest):
            return False
        if self.mark and self.mark[:4] == other.mark[:4]:
            return self.mark == other.mark or not (is_hash(self.mark) and is_hash(other.mark))
        return posixpath.basename(self.location) == posixpath.basename(other.location)


def is_hash(mark: str) -> bool:
    """The ETag of a multipart upload, or of Azure or Google, can change while the content stays."""
    return not mark.startswith("etag") or re.fullmatch("etag [0-9a-f]{32}", mark) is not None


def versions_of(files: Iterable[SourceFile]) -> list[TableVersion]:
    """The version of each lake table that was read last."""
    return list({file.table.id: file.table for file in files if file.table}.values())


def share_read(rows: int, files: Iterable[SourceFile]) -> float:
    return rows / (rows + sum(file.unread_rows + file.passed_over for file in files) or 1)


class Round(NamedTuple):
    """After a round of the scan. Measures are those of K-means with the largest K."""

    rows: int
    energy: float  # mean squared error
    movement: float | None  # of the centres, over the root of the energy


class Progress(NamedTuple):
    """How far the present stage of a job is."""

    stage: str
    rows: int
    total_rows: int | None
    seconds: float  # since the job began
    rows_a_second: float
    seconds_left: float | None  # in this stage

    def in_words(self) -> str:
        parts = [
            f"{self.rows:,} of {self.total_rows:,} rows"
            if self.total_rows
            else f"{self.rows:,} rows"
        ]
        parts += [f"{self.rows_a_second:,.0f} rows/s"] * bool(self.rows_a_second)
        parts += (
            []
            if self.seconds_left is None
            else [f"{timedelta(seconds=round(self.seconds_left))} left"]
        )
        return ", ".join(parts) if self.rows or self.total_rows else ""


class Skipped(NamedTuple):
    """What reading left out, and what else it counted."""

    skipped: list[tuple[str, int, str]]  # file, piece, and why
    blank_rows: int
    counts: Sequence[tuple[str, str, int]] = ()  # what, in which column or file, and how often

    @staticmethod
    def of(skipped: list[tuple[str, int, str]], tally: Tally) -> "Skipped":
        counts = [
            (*key, count) for key, count in sorted(tally.items()) if count and key != BLANK_ROWS
        ]
        return Skipped(skipped, tally[BLANK_ROWS], counts)

    @staticmethod
    def joined(parts: Iterable["Skipped"]) -> "Skipped":
        skipped, tally = [], Tally()
        for part in parts:
            skipped += part.skipped
            tally.update(
                {BLANK_ROWS: part.blank_rows}
                | {(what, name): count for what, name, count in part.counts}
            )
        return Skipped.of(skipped, tally)

    def counted(self, wanted: str) -> dict[str, int]:
        return {name: count for what, name, count in self.counts if what == wanted}

    @property
    def keys(self) -> list[tuple[str, int]]:
        return [(file, number) for file, number, _ in self.skipped]

    @property
    def pieces(self) -> list[Note]:
        return [
            Note.of("skipped", f"Part {n + 1} of {file}: {why}", files=[file])
            for file, n, why in self.skipped
        ]

    @property
    def notes(self) -> list[Note]:
        counted = {
            code: self.counted(code) for code in ("error_values", "repeated_header", "swallowed")
        }
        others = [
            Note.of(
                "mixed_zones",
                columns=sorted(self.counted("zoned").keys() & self.counted("unzoned").keys()),
            ),
            Note.of("footer", files=self.counted("footer")),
            Note.of("late_keys", columns=self.counted("late_keys")),
            Note.of("code_page", "cp1252", files=self.counted("cp1252")),
        ]
        return [
            *[Note.of("blank_rows", self.blank_rows)] * bool(self.blank_rows),
            *(
                note
                for code, counts in counted.items()
                for note in Note.counting(code, counts, counts.values())
            ),
            *(note for note in others if note.columns or note.files),
        ]


class Change(NamedTuple):
    round: int  # the first that it applies to
    settings: dict[str, Any]


class EarlyStop(NamedTuple):
    reason: str
    share: float | None  # of the table that was read, if its size is known

    @staticmethod
    def reason_for(setting: str) -> str:
        """For a limit, in the words that stored files have."""
        return f"of {flag(setting)}"


@dataclass(frozen=True)
class History:
    rounds: list[Round] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    stop: EarlyStop | None = None
    skipped: list[Note] = field(default_factory=list)  # what could not be read, and why

    @property
    def reasons(self) -> list[str]:
        return [for_shell(str(note.values[0])) for note in self.skipped]


class ClusterDrift(NamedTuple):
    moved: float | None  # in the old cluster's radii; None for a new cluster
    kept: float | None  # the share of its old members that it still has
    share_before: float
    share_of_new: float


class Drift(NamedTuple):
    """How the rows that an update or a merge added differ from those before, under the chosen model."""

    new_rows: int
    new_files: int
    error_ratio: float  # the new rows' mean squared distance to the old centres, over the old rows'
    share_shift: (
        float  # the share of new rows that would have to change cluster to be spread as the old
    )
    clusters: list[ClusterDrift]


ROWS_IN_A_FILE = 2**32


def first_row_id(file: str) -> int:
    """A row's id is a hash of its file's name, and then its number in the file."""
    return (zlib.crc32(file.encode(errors="replace")) >> 1) * ROWS_IN_A_FILE


def files_of(entries: list[dict[str, Any]]) -> tuple[SourceFile, ...]:
    """As stored files have them."""
    return tuple(
        SourceFile(
            str(e["location"]),
            int(e["size"]),
            e["rows"] and int(e["rows"]),
            str(e["digest"]),
            str(e["mark"]),
            tuple(map(int, e["unread"])),
            int(e["unread_rows"]),
            int(e["passed_over"]),
            e.get("table") and _version_of(*e["table"]),
        )
        for e in entries
    )


def _version_of(
    kind: str, location: str, name: str, version: int, schema: int | None
) -> TableVersion:
    return TableVersion(str(kind), str(location), str(name), int(version), schema and int(schema))
