"""The files that a model or cube was made from, so that saving it undoes no other job's work."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from dask_scalable.errors import Failure
from dask_scalable.sources.storage.locations import Location, is_local, storage_errors
from dask_scalable.store.files import WRITE_REMEDY, StoredKind, check_replaceable, write_file
from dask_scalable.store.whole_writes import digest_of, write_if_unchanged


class Overtaken(Failure):
    """Another job has replaced the file that this one read, and meant to replace."""


@dataclass
class _LoadedFile:
    """A file that was loaded. All that is made from it shares this record."""

    location: Location
    digest: str  # of what was loaded, or of what those who share the record last saved there


@dataclass(frozen=True)
class Lineage:
    """The loaded files behind a model or cube. A fresh fit has none."""

    files: tuple[_LoadedFile, ...] = ()

    @staticmethod
    def of_file(location: Location, content: bytes) -> "Lineage":
        """Return the lineage of what has just been loaded from `location`."""
        return Lineage((_LoadedFile(location, digest_of(content)),))

    @staticmethod
    def joined(lineages: Iterable["Lineage"]) -> "Lineage":
        """Return the lineage of what is merged from several."""
        return Lineage(tuple(file for lineage in lineages for file in lineage.files))

    def save(self, location: Location, kind: StoredKind, content: bytes) -> None:
        """Write a file of this kind. A loaded file is replaced only if it is unchanged."""
        check_replaceable(location, kind)
        with storage_errors("write", location, WRITE_REMEDY):
            loaded_here = [file for file in self.files if _is_same_file(file.location, location)]
            if not loaded_here:
                write_file(location, content)
                return
            filesystem, path = location.open()
            digests = {file.digest for file in loaded_here}
            was_written = write_if_unchanged(filesystem, path, content, replaceable=digests)
        if not was_written:
            raise Overtaken(
                f"{location} has changed since this job read it, so it is not replaced: the other "
                f"job's work would be lost. Start again from the {kind.noun} as it is now, or save "
                "under another name.",
                file=location,
            )
        for file in loaded_here:
            file.digest = digest_of(content)


def _is_same_file(first: Location, second: Location) -> bool:
    """Tell whether two locations name one file, however they are spelled."""
    first_system, first_path = first.open()
    second_system, second_path = second.open()
    if is_local(first_system) and is_local(second_system):
        return os.path.realpath(first_path) == os.path.realpath(second_path)
    if (first_system.protocol, first_path) != (second_system.protocol, second_path):
        return False
    return _server_of(first_system) == _server_of(second_system)


def _server_of(filesystem: Any) -> str | None:
    """Return what tells apart two stores of one kind, which may have buckets of one name."""
    if "s3" in filesystem.protocol:
        return filesystem.s3.meta.endpoint_url
    if "abfs" in filesystem.protocol:
        return filesystem.service_client.account_name
    return getattr(filesystem, "host", None)
