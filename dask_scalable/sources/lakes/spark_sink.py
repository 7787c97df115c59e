"""Read the log of a folder that Spark's structured streaming writes.

Such a folder also holds the files of failed tasks. The log has a file for each batch, with a line
of JSON for each data file. From time to time, a ".compact" file sums up all batches so far.
"""

import json
import re
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import unquote

from dask_scalable.sources.storage.locations import (
    CHECK_ACCESS,
    Location,
    last_part,
    storage_errors,
)


class _SinkLogFile(NamedTuple):
    batch_number: int
    is_compact: bool
    path: str


def committed_names(root: Location) -> set[str]:
    """Return the last part of each live file's path, which is unique."""
    system, folder = root.open()
    names: set[str] = set()
    with storage_errors("read the streaming log of", root, CHECK_ACCESS):
        log_paths = system.ls(f"{folder}/_spark_metadata", detail=False)
        for log_file in _log_files_to_replay(log_paths):
            # The first line gives the version of the log's format.
            for line in system.cat_file(log_file.path).splitlines()[1:]:
                entry = json.loads(line)
                name = last_part(unquote(entry["path"]))
                if entry.get("action") == "delete":
                    names.discard(name)
                else:
                    names.add(name)
    return names


def _log_files_to_replay(paths: Iterable[str]) -> list[_SinkLogFile]:
    """Return the log's files in order, from the last compact one on."""
    log_files = []
    for path in paths:
        if match := re.fullmatch(r".*/(?P<batch>\d+)(?P<compact>\.compact)?", path):
            log_files.append(_SinkLogFile(int(match["batch"]), bool(match["compact"]), path))
    log_files.sort()
    compact_positions = [
        position for position, log_file in enumerate(log_files) if log_file.is_compact
    ]
    return log_files[max(compact_positions, default=0) :]
