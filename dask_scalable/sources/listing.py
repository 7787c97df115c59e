"""Finding a table's files, and reading their footers."""

import glob
import struct
from collections.abc import Sequence
from typing import Any

from fsspec import AbstractFileSystem

from dask_scalable.errors import InputError
from dask_scalable.sources.locations import Location, storage_errors

MAGIC = b"PAR1"
_CHECK_ACCESS = "Check the path and, for a store, the credentials and endpoint."


def list_files(location: Location) -> list[tuple[str, int]]:
    """(path, size) of each data file of a file, folder or glob, in name order."""
    system, path = location.open()
    with storage_errors("read", location, _CHECK_ACCESS):
        if glob.has_magic(path) and "://" not in path and not system.exists(path):
            matches, root = (
                system.glob(path, detail=True),
                path[: len(path.split("*")[0].split("?")[0].split("[")[0])],
            )
            root = root.rpartition("/")[0]
        else:
            matches, root = {path: system.info(path)}, path
        found: dict[str, Any] = {}
        for name, facts in matches.items():
            found.update(system.find(name, detail=True) if facts["type"] == "directory" else {name: facts})
        # The size of a link is not that of its file.
        sizes = {
            name: system.size(name) if facts.get("islink") else facts["size"]
            for name, facts in found.items()
            if name == path or _is_data(name[len(root) :])
        }
    if not sizes:
        raise InputError(f"No data files in {location}. Give a Parquet file, a folder of them, or a glob that matches.")
    return sorted(sizes.items())


def _is_data(relative: str) -> bool:
    hidden = any(part.startswith(("_", ".")) and "=" not in part for part in relative.split("/"))
    return not hidden and not relative.endswith((".crc", "/", "_$folder$"))


def read_footers(location: Location, files: Sequence[tuple[str, int]]) -> list[bytes]:
    """Each file's footer, with its length and magic. Two requests a file, so that no byte is fetched twice."""
    system, _ = location.open()

    def refuse(path: str, why: str) -> InputError:
        return InputError(
            f"{location.name_of(path)} is not a whole Parquet file: {why}. "
            "Copy or write it again, or leave it out with a glob such as '*.parquet'."
        )

    for path, size in files:
        if size < 12:
            raise refuse(path, f"it has only {size} bytes")
    tails = _ranges(location, system, [(path, size - 8, size) for path, size in files])
    spans = []
    for (path, size), tail in zip(files, tails, strict=True):
        if tail[4:] != MAGIC:
            raise refuse(path, "it is encrypted" if tail[4:] == b"PARE" else "it is cut short, or in another format")
        (length,) = struct.unpack("<I", tail[:4])
        if not 0 < length <= size - 12:
            raise refuse(path, "its footer is damaged")
        spans.append((path, size - 8 - length, size - 8))
    return [body + tail for body, tail in zip(_ranges(location, system, spans), tails, strict=True)]


def _ranges(location: Location, system: AbstractFileSystem, spans: Sequence[tuple[str, int, int]]) -> list[bytes]:
    """Concurrently, where the store's client can."""
    paths, starts, ends = (list(column) for column in zip(*spans, strict=True))
    answers = system.cat_ranges(paths, starts, ends, on_error="return")
    for path, answer in zip(paths, answers, strict=True):
        if isinstance(answer, Exception):
            with storage_errors("read", location.name_of(path), _CHECK_ACCESS):
                raise answer
    return list(answers)
