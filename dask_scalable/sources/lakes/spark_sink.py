"""The log of a folder that Spark's structured streaming writes, which leaves the files of failed tasks behind."""

import json
import re
from urllib.parse import unquote

from dask_scalable.sources.storage.locations import CHECK_ACCESS, Location, storage_errors


def committed_names(root: Location) -> set[str]:
    """The last part of each live file's path, which is unique."""
    system, folder = root.open()
    with storage_errors("read the streaming log of", root, CHECK_ACCESS):
        matches = (
            re.fullmatch(r".*/(\d+)(\.compact)?", n)
            for n in system.ls(f"{folder}/_spark_metadata", detail=False)
        )
        batches = sorted((int(found[1]), bool(found[2]), found[0]) for found in matches if found)
        first = max(
            (position for position, (_, is_compact, _) in enumerate(batches) if is_compact),
            default=0,
        )
        names = set[str]()
        for *_, path in batches[first:]:
            for entry in map(json.loads, system.cat_file(path).splitlines()[1:]):
                change = names.discard if entry.get("action") == "delete" else names.add
                change(unquote(entry["path"]).rpartition("/")[2])
        return names
