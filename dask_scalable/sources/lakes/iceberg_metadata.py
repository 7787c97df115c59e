"""Find an Iceberg table's current metadata file without its catalog, and the table that it is of.

A commit writes the next metadata file, and then points the catalog at it. So a folder may also hold
the files of failed commits, and those of a dropped table.
"""

import posixpath
import re
from collections import Counter
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import fsspec
from pyiceberg.io.fsspec import FsspecInputFile
from pyiceberg.serializers import FromInputFile
from pyiceberg.table.metadata import TableMetadata

from dask_scalable.errors import InputError
from dask_scalable.sources.lakes.roots import bare_path
from dask_scalable.sources.storage.data_file import display_name
from dask_scalable.sources.storage.locations import last_part

_HINT = "version-hint.text"
# Such as "v3.metadata.json" or "00003-UUID.metadata.json".
_METADATA_FILE = re.compile(r"(?:v(?P<plain>\d+)|(?P<padded>\d+)-[^.]*)(?:\.gz)?\.metadata\.json")


class MetadataFile(NamedTuple):
    """One state of a table."""

    path: str
    content: TableMetadata
    is_certain: bool = True  # False if only the catalog could confirm that it is current

    def table_folder(self) -> str:
        """Return the path or URL of the table's folder, which may have moved with this file."""
        location = bare_path(self.content.location)
        custom_folder = self.content.properties.get("write.metadata.path")
        written_to = bare_path(custom_folder) if custom_folder else f"{location}/metadata"
        subfolder = written_to.removeprefix(location)
        folder = posixpath.dirname(self.path)
        if written_to.startswith(f"{location}/") and folder.endswith(subfolder):
            return folder.removesuffix(subfolder)
        return self.content.location


def read_metadata(system: fsspec.AbstractFileSystem, path: str) -> MetadataFile:
    """Return the metadata file at this path."""
    return MetadataFile(path, FromInputFile.table_metadata(FsspecInputFile(path, system)))


def latest_metadata(system: fsspec.AbstractFileSystem, folder: str) -> MetadataFile:
    """Return the file that a hint names, or else the last one of the newest table."""
    names = [last_part(path) for path in system.ls(folder, detail=False)]
    if _HINT in names:
        hint = system.cat_file(f"{folder}/{_HINT}").decode().strip()
        for name in (hint, f"{hint}.metadata.json"):
            if name in names:
                return read_metadata(system, f"{folder}/{name}")

    numbers = {}
    for name in names:
        if match := _METADATA_FILE.fullmatch(name):
            numbers[f"{folder}/{name}"] = int(match["plain"] or match["padded"])
    latest_files = _last_files_of_newest_table(system, numbers)
    if len(latest_files) != 1:
        home = display_name(system, posixpath.dirname(folder))
        raise InputError(
            f"The folder of the Iceberg table {home} does not show which of its metadata files is "
            "current. Give that file, as its catalog names it.",
            file=home,
        )
    (latest,) = latest_files
    # A table without a catalog commits by renaming a file to "v3.metadata.json".
    return latest._replace(is_certain=last_part(latest.path).startswith("v"))


def _last_files_of_newest_table(
    system: fsspec.AbstractFileSystem, numbers: Mapping[str, int]
) -> list[MetadataFile]:
    """Return the highest-numbered files of the table that was written last, from paths' numbers."""
    if not numbers:
        return []
    read = cache(lambda path: read_metadata(system, path))
    highest = read(max(numbers, key=lambda path: numbers[path]))
    ancestors = {last_part(entry.metadata_file) for entry in highest.content.metadata_log}
    known_numbers = [number for path, number in numbers.items() if last_part(path) in ancestors]

    # Another table's files end where the count of files drops, or just below the known ones.
    n_files = Counter(numbers.values())
    ends = {number for number in n_files if n_files[number] > n_files[number + 1]}
    ends.add(min(known_numbers, default=numbers[highest.path]) - 1)
    candidates = [read(path) for path, number in numbers.items() if number in ends]

    # An attempt to create a table that exists leaves a file without snapshots.
    newest = max(
        candidates, key=lambda file: (bool(file.content.snapshots), file.content.last_updated_ms)
    )
    of_table = [file for file in candidates if file.content.table_uuid == newest.content.table_uuid]
    last_number = max(numbers[file.path] for file in of_table)
    return [file for file in of_table if numbers[file.path] == last_number]
