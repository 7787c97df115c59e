"""The list of files that a model or a cube holds, through updates and merges."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import permutations
from typing import NamedTuple

from dask_scalable.errors import InputError, join_names
from dask_scalable.history import SourceFile, TableVersion, last_ledger, last_table_versions


class Holding(NamedTuple):
    """The rows of one model or cube that is to be merged."""

    name: str
    files: Sequence[SourceFile]
    fingerprint: bytes  # tells its rows again if they came from no files; may be empty


class _HeldFile(NamedTuple):
    file: SourceFile
    holder: str


def by_digest(files: Iterable[SourceFile]) -> dict[str, list[SourceFile]]:
    """Group files by the digest of their footers, which copies share."""
    groups = defaultdict(list)
    for file in files:
        groups[file.digest].append(file)
    return dict(groups)


def files_after(old: Sequence[SourceFile], new: Sequence[SourceFile]) -> list[SourceFile]:
    """Return the files after an update. One that it has read on replaces its earlier record."""
    old = _without_outdated_ledgers(old, new)
    partly_read = by_digest(file for file in old if file.unread)
    records = dict.fromkeys(old)
    for file in new:
        passed_over = file.passed_over
        for earlier in partly_read.get(file.digest, ()):
            if file.has_content_of(earlier):
                records.pop(earlier, None)
                passed_over += earlier.passed_over
        records[file._replace(passed_over=passed_over)] = None
    return list(records)


def _without_outdated_ledgers(
    old: Sequence[SourceFile], new: Sequence[SourceFile]
) -> list[SourceFile]:
    """Return the old files, without the ledgers of the lake tables that have been read again."""
    read_again = {table.id for table in last_table_versions(new)}
    return [
        file._replace(ledger=None) if file.table and file.table.id in read_again else file
        for file in old
    ]


def check_disjoint(holdings: Sequence[Holding]) -> None:
    """Refuse to merge models, or cubes, that have or may have rows in common."""
    _check_one_version_of_each_table(holdings)
    _check_no_common_file(holdings)
    _check_no_common_compacted_file(holdings)
    _check_no_twins(holdings)


def _check_one_version_of_each_table(holdings: Sequence[Holding]) -> None:
    """Refuse two versions of one lake table, since a compaction moves rows between files."""
    first_seen: dict[str, TableVersion] = {}
    for holding in holdings:
        for table in last_table_versions(holding.files):
            if first_seen.setdefault(table.id, table).version != table.version:
                names = join_names(holding.name for holding in holdings)
                raise InputError(
                    f"{names} hold different versions of {table.location}, which may have the "
                    "same rows in other files. Fit all with one <<table_version>>, or use update."
                )


def _check_no_common_file(holdings: Sequence[Holding]) -> None:
    """Refuse a file that two hold, under one name or as copies."""
    held_by_location: dict[str, list[_HeldFile]] = defaultdict(list)
    held_by_digest: dict[str, list[_HeldFile]] = defaultdict(list)
    for holding in holdings:
        for file in holding.files:
            copies = [
                held for held in held_by_digest[file.digest] if file.has_content_of(held.file)
            ]
            same = [*held_by_location[file.location], *copies]
            if same and file.rows != 0:
                raise _held_twice(_HeldFile(file, holding.name), same[0])
        for file in holding.files:
            held_by_location[file.location].append(_HeldFile(file, holding.name))
            held_by_digest[file.digest].append(_HeldFile(file, holding.name))


def _held_twice(later: _HeldFile, earlier: _HeldFile) -> InputError:
    location = later.file.location
    alias = "" if earlier.file.location == location else f" (as {earlier.file.location})"
    return InputError(
        f"{later.holder} and {earlier.holder} both hold {location}{alias}, whose rows would count "
        "twice. Merge models of different files, or use update."
    )


def _check_no_common_compacted_file(holdings: Sequence[Holding]) -> None:
    """Refuse a lake table's file into which a compaction has put rows that two may hold."""
    for first, second in permutations(holdings, 2):
        for table in last_table_versions(first.files):
            if _may_overlap_by_compaction(first.files, second.files, table):
                raise InputError(
                    f"{first.name} and {second.name} may hold the same rows of {table.location}, "
                    "from before and after a compaction. Fit both anew with one "
                    "<<table_version>>, or use update."
                )


def _may_overlap_by_compaction(
    first: Sequence[SourceFile], second: Sequence[SourceFile], table: TableVersion
) -> bool:
    """Return whether a file that covers rows of the first may have rows of the second."""
    second_paths = {
        file.table.path_of(file.location)
        for file in second
        if file.table and file.table.id == table.id
    }
    if not second_paths:
        return False
    ledger = last_ledger(first, table)
    if ledger is None:
        # Without a ledger, only a model that has read just one version knows where its rows are.
        versions = {
            file.table.version for file in first if file.table and file.table.id == table.id
        }
        return len(versions) > 1
    second_ledger = last_ledger(second, table)
    if second_ledger is not None:
        second_paths.update(second_ledger.covered)
    return not second_paths.isdisjoint(ledger.covered)


def _check_no_twins(holdings: Sequence[Holding]) -> None:
    name_of_fingerprint: dict[bytes, str] = {}
    for holding in holdings:
        twin = name_of_fingerprint.get(holding.fingerprint)
        if twin and holding.fingerprint and not holding.files:
            raise InputError(
                f"{holding.name} and {twin} hold the same rows, which would count twice. "
                "Give each once."
            )
        name_of_fingerprint[holding.fingerprint] = holding.name
