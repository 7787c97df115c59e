"""What a model remembers of how it came about: the files, the rounds, and any early stop or update.

These records are written to files and documents as they stand, so the names and the order of
their fields are part of the formats in docs/formats.md.
"""

import posixpath
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, NamedTuple

from dask_scalable.errors import flag_of_setting, spell_for_shell
from dask_scalable.notes import Note

# How often reading met something, by what it was and by its column or file.
Tally = Counter[tuple[str, str]]
BLANK_ROWS = ("blank_rows", "")

# Each file has a range of this many row ids.
ROW_IDS_PER_FILE = 2**32


class TableVersion(NamedTuple):
    """One version of a Delta or Iceberg table."""

    format: str
    location: str
    id: str
    version: int  # Iceberg's snapshot id
    schema: int | None = None  # Iceberg's schema id, which can change without a snapshot

    def path_of(self, file: str) -> str:
        """Return a file's path from the table's folder, which stays the same if the table moves.

        A file outside that folder keeps its whole name.
        """
        return file.removeprefix(f"{self.location}/")


class OwedFile(NamedTuple):
    """A file that a compaction mixed with a model's rows before the model had read all of it."""

    path: str  # from the table's folder
    version: int  # the last in which it was live
    ruled_out_by: str | None = None  # a filter that none of its rows meets


class Ledger(NamedTuple):
    """Where compactions had put a model's rows, by the version of a lake table that it last read.

    The model holds the rows of the `covered` files, but for those that came from `owed` ones.
    """

    covered: tuple[str, ...] = ()  # the paths of live files that must not be read
    owed: tuple[OwedFile, ...] = ()


class SourceFile(NamedTuple):
    """A file that a job read: enough to know it again, and to tell what of it is still unread."""

    location: str  # without secrets
    size: int
    rows: int | None  # None for text
    digest: str  # of a Parquet footer or a text's start, and of the partition values in the path
    mark: str  # "etag ..." from a store, "bytes ..." from parts of a local file, or "table ..."
    unread: tuple[int, ...] = ()  # the pieces that an early stop left, or that could not be read
    unread_rows: int = 0  # in the pieces that a stop left
    passed_over: int = 0  # rows of the other pieces that sampling left out
    table: TableVersion | None = None  # the lake table that it was read as a part of
    ledger: Ledger | None = None  # of that table; an update leaves it with just one of its files

    def as_entry(self) -> dict[str, Any]:
        """Return the file's entry in a manifest, which has a ledger only if there is one."""
        entry = self._asdict()
        if self.ledger is None:
            del entry["ledger"]
        return entry

    def is_other_file_of_table(self, other: "SourceFile") -> bool:
        """Tell whether these are two files of one lake table, whose rows count even if equal."""
        if self.table is None or other.table is None or self.table.id != other.table.id:
            return False
        return self.table.path_of(self.location) != other.table.path_of(other.location)

    def has_content_of(self, other: "SourceFile") -> bool:
        """Tell whether two files hold the same rows, as far as can be told without reading them.

        Different rows can have equal footers, so the marks must agree too or, where they are not
        of one kind, the names.
        """
        if self.size != other.size or self.digest != other.digest:
            return False
        if self.is_other_file_of_table(other):
            return False
        # The first four letters tell the kinds of mark apart.
        if not self.mark or self.mark[:4] != other.mark[:4]:
            return posixpath.basename(self.location) == posixpath.basename(other.location)
        if is_content_hash(self.mark) and is_content_hash(other.mark):
            return self.mark == other.mark
        return True


def is_content_hash(mark: str) -> bool:
    """Tell whether a file's mark changes only if its content does.

    The ETag of a multipart upload, or of Azure or Google, can change while the content stays.
    """
    if not mark.startswith("etag"):
        return True
    return re.fullmatch("etag [0-9a-f]{32}", mark) is not None


def last_table_versions(files: Iterable[SourceFile]) -> list[TableVersion]:
    """Return, for each lake table among the files, the version that was read last."""
    last_version = {file.table.id: file.table for file in files if file.table}
    return list(last_version.values())


def last_ledger(files: Iterable[SourceFile], table: TableVersion) -> Ledger | None:
    """Return the ledger of a table at this version, if any. Merged models each bring a part."""
    ledgers = []
    for file in files:
        if file.ledger is None or file.table is None:
            continue
        if file.table.id == table.id and file.table.version == table.version:
            ledgers.append(file.ledger)
    if not ledgers:
        return None
    return Ledger(
        covered=tuple(path for ledger in ledgers for path in ledger.covered),
        owed=tuple(owed for ledger in ledgers for owed in ledger.owed),
    )


def share_read(rows: int, files: Iterable[SourceFile]) -> float:
    """Return the share of the table that the `rows` read from these files make up."""
    rows_left_out = sum(file.unread_rows + file.passed_over for file in files)
    total_rows = rows + rows_left_out
    return rows / (total_rows or 1)


def first_row_id(file: str) -> int:
    """Return the id of a file's first row, from a hash of its name. Further rows count up."""
    # With 31 bits of the hash, an id is a positive int64.
    name_hash = zlib.crc32(file.encode(errors="replace")) >> 1
    return name_hash * ROW_IDS_PER_FILE


def read_source_files(entries: list[dict[str, Any]]) -> tuple[SourceFile, ...]:
    """Read the list of source files from the manifest of a stored file."""
    return tuple(_read_source_file(entry) for entry in entries)


def _read_source_file(entry: dict[str, Any]) -> SourceFile:
    """Read one file's entry. Its `rows` and its `table` may be null."""
    rows = entry["rows"]
    if rows:
        rows = int(rows)
    table = entry.get("table")
    if table:
        table = _read_table_version(*table)
    return SourceFile(
        location=str(entry["location"]),
        size=int(entry["size"]),
        rows=rows,
        digest=str(entry["digest"]),
        mark=str(entry["mark"]),
        unread=tuple(map(int, entry["unread"])),
        unread_rows=int(entry["unread_rows"]),
        passed_over=int(entry["passed_over"]),
        table=table,
        ledger=_read_ledger(*entry["ledger"]) if entry.get("ledger") else None,
    )


def _read_ledger(covered: list[str], owed: list[list[Any]]) -> Ledger:
    owed_files = [OwedFile(str(path), int(version), where) for path, version, where in owed]
    return Ledger(tuple(map(str, covered)), tuple(owed_files))


def _read_table_version(
    table_format: str, location: str, table_id: str, version: int, schema_id: int | None
) -> TableVersion:
    if schema_id:
        schema_id = int(schema_id)
    return TableVersion(str(table_format), str(location), str(table_id), int(version), schema_id)


class Round(NamedTuple):
    """How the scan stood after a round. The measures are those of K-means with the largest K."""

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
        """Return a line such as "5 of 9 rows, 2 rows/s, 0:00:02 left", or "" without any rows."""
        if self.total_rows:
            parts = [f"{self.rows:,} of {self.total_rows:,} rows"]
        elif self.rows:
            parts = [f"{self.rows:,} rows"]
        else:
            return ""
        if self.rows_a_second:
            parts.append(f"{self.rows_a_second:,.0f} rows/s")
        if self.seconds_left is not None:
            parts.append(f"{timedelta(seconds=round(self.seconds_left))} left")
        return ", ".join(parts)


class Skipped(NamedTuple):
    """What reading left out, and what else it counted."""

    skipped: list[tuple[str, int, str]]  # the file, the number of its piece, and why
    blank_rows: int
    counts: Sequence[tuple[str, str, int]] = ()  # what, in which column or file, and how often

    @staticmethod
    def from_tally(skipped: list[tuple[str, int, str]], tally: Tally) -> "Skipped":
        """Make the record from the pieces that were skipped and the tally of a reader."""
        counts = []
        for (what, name), count in sorted(tally.items()):
            if count and (what, name) != BLANK_ROWS:
                counts.append((what, name, count))
        return Skipped(skipped, tally[BLANK_ROWS], counts)

    @staticmethod
    def joined(parts: Iterable["Skipped"]) -> "Skipped":
        """Add up the records of several parts of a table."""
        skipped = []
        tally = Tally()
        for part in parts:
            skipped += part.skipped
            tally[BLANK_ROWS] += part.blank_rows
            for what, name, count in part.counts:
                tally[what, name] += count
        return Skipped.from_tally(skipped, tally)

    def counts_of(self, wanted: str) -> dict[str, int]:
        """Return how often reading met `wanted`, by column or file."""
        return {name: count for what, name, count in self.counts if what == wanted}

    @property
    def piece_keys(self) -> list[tuple[str, int]]:
        """The file and the number of each piece that was skipped."""
        return [(file, number) for file, number, _ in self.skipped]

    @property
    def piece_notes(self) -> list[Note]:
        """A note for each piece that was skipped."""
        return [
            Note.of("skipped", f"Part {number + 1} of {file}: {why}", files=[file])
            for file, number, why in self.skipped
        ]

    @property
    def tally_notes(self) -> list[Note]:
        """The notes on what was counted. Those on skipped pieces are not among them."""
        notes = []
        if self.blank_rows:
            notes.append(Note.of("blank_rows", self.blank_rows))
        for code in ("error_values", "repeated_header", "swallowed"):
            counts = self.counts_of(code)
            notes += Note.list_column_counts(code, counts.keys(), counts.values())
        if columns := self.counts_of("zoned").keys() & self.counts_of("unzoned").keys():
            notes.append(Note.of("mixed_zones", columns=sorted(columns)))
        if files := self.counts_of("footer"):
            notes.append(Note.of("footer", files=files))
        if late_keys := self.counts_of("late_keys"):
            notes.append(Note.of("late_keys", columns=late_keys))
        if files := self.counts_of("cp1252"):
            notes.append(Note.of("code_page", "cp1252", files=files))
        return notes


class Change(NamedTuple):
    """Settings that were changed while the job ran."""

    round: int  # the first that they apply to
    settings: dict[str, Any]


class EarlyStop(NamedTuple):
    """Why the scan ended before the table did."""

    reason: str  # completes "because ..."
    share: float | None  # of the table that was read, if its size is known

    @staticmethod
    def reason_for(setting: str) -> str:
        """Return the reason for reaching a limit, as stored files have it: "of --max-rows"."""
        return f"of {flag_of_setting(setting)}"


@dataclass(frozen=True)
class History:
    """The course of a scan."""

    rounds: list[Round] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    stop: EarlyStop | None = None
    skipped: list[Note] = field(default_factory=list)  # what could not be read, and why

    @property
    def skip_reasons(self) -> list[str]:
        """Why each file or piece was skipped, with settings spelled as flags."""
        return [spell_for_shell(str(note.values[0])) for note in self.skipped]


class ClusterDrift(NamedTuple):
    """How one cluster changed in an update or a merge."""

    moved: float | None  # in the old cluster's radii; None for a new cluster
    kept: float | None  # the share of its old members that it still has
    share_before: float
    share_of_new: float


class Drift(NamedTuple):
    """How the rows that an update or a merge added differ from the old, under the chosen model."""

    new_rows: int
    new_files: int
    # The new rows' mean squared distance to the old centres, over that of the old rows.
    error_ratio: float
    # The share of the new rows that would have to change cluster to be spread as the old are.
    share_shift: float
    clusters: list[ClusterDrift]
