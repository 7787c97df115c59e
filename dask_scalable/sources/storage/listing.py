"""List the data files of a file, folder or glob, and pass over logs, checksums and markers."""

import glob
import posixpath
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

import fsspec

from dask_scalable.sources.storage.data_file import FileFacts, ListedFile, display_name
from dask_scalable.sources.storage.local_files import is_hidden, walk_local_files
from dask_scalable.sources.storage.locations import (
    CHECK_ACCESS,
    Location,
    is_local,
    is_web,
    storage_errors,
)
from dask_scalable.sources.storage.web import web_file_facts

_NON_DATA_ENDINGS = (
    # Checksums, and the markers of folders.
    ".crc",
    "/",
    "_$folder$",
    # Our own files.
    ".model",
    ".cube",
    ".checkpoint",
    ".lock",
    # The metadata of Iceberg and Hugging Face.
    ".metadata.json",
    "/dataset_info.json",
    "/state.json",
    "/dataset_dict.json",
)
# Hugging Face keeps the results of map and filter beside a dataset's own files.
_HUGGING_FACE_CACHE = r"(^|/)cache-[0-9a-f]{16}(_\d+_of_\d+)?\.arrow$"
# The best comes first. Google's ETag also changes with an object's metadata.
_VERSION_KEYS = ("generation", "ETag", "etag", "mtime", "created")


class Listing(NamedTuple):
    """The data files at a location, and clues to whether they lie in a table with a log."""

    files: list[ListedFile]  # in name order
    passed_over: list[str]  # the paths of hidden files and of metadata
    entrances: list[str]  # folders that a glob or a link led into, whose parents were not listed


def list_files(location: Location) -> Listing:
    """List a file, a folder at any depth, or a glob. A file that is named itself always counts."""
    system, path = location.open()
    entrances: list[str] = []
    with storage_errors("read", location, CHECK_ACCESS):
        root = fixed_part(system, path)
        is_glob = root != path
        if is_local(system):
            walk = walk_local_files(path, root)
            facts_by_path = walk.facts_by_path
            entrances += walk.followed_links
        elif is_web(system):
            facts_by_path = {path: web_file_facts(system, path)}
        else:
            facts_by_path = _list_store(system, path, is_glob=is_glob)

    files = []
    passed_over = []
    for file_path, facts in sorted(facts_by_path.items()):
        if file_path == path or _is_data(file_path[len(root) :]):
            name = display_name(system, file_path)
            etag = facts.etag.strip('"')
            file = ListedFile(location, file_path, name, facts.size, etag, version=facts.version)
            files.append(file)
        else:
            passed_over.append(file_path)
    if is_glob:
        entrances += dict.fromkeys(posixpath.dirname(file.path) for file in files)
    return Listing(files, passed_over, entrances)


def fixed_part(system: fsspec.AbstractFileSystem, path: str) -> str:
    """Return the folder that holds all matches of a glob, and any other path as it is."""
    is_glob = glob.has_magic(path) and "://" not in path and not system.exists(path)
    if not is_glob:
        return path
    before_wildcards, *_ = re.split(r"[*?[]", path)
    folder, _, _ = before_wildcards.rpartition("/")
    return folder


def _list_store(
    system: fsspec.AbstractFileSystem, path: str, *, is_glob: bool
) -> dict[str, FileFacts]:
    """Return every file in an object store that the path matches, or that is in a match."""
    matches = system.glob(path, detail=True) if is_glob else {path: system.info(path)}
    details_by_path = {}
    for match_path, details in matches.items():
        if details["type"] == "directory":
            details_by_path.update(system.find(match_path, detail=True))
        else:
            details_by_path[match_path] = details
    return {file_path: facts_from(details) for file_path, details in details_by_path.items()}


def facts_from(details: Mapping[str, Any]) -> FileFacts:
    """Return the size, ETag and version among fsspec's details, whose keys vary with the store."""
    etag = details.get("ETag") or details.get("etag") or ""
    version = next((details[key] for key in _VERSION_KEYS if details.get(key)), "")
    # A client may spell one version in two ways, when it lists and when it asks for one file.
    if isinstance(version, datetime):
        version = version.timestamp()
    return FileFacts(details["size"], str(etag), str(version).strip('"'))


def _is_data(relative_path: str) -> bool:
    """Return whether a file may hold rows, by its path below the folder that was listed."""
    if re.search(_HUGGING_FACE_CACHE, relative_path):
        return False
    return not is_hidden(relative_path) and not relative_path.endswith(_NON_DATA_ENDINGS)
