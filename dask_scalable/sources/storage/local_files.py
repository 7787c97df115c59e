"""Listing a local folder or glob. Unlike fsspec's listing, this follows links to folders."""

import glob
import os
import re
from collections import deque
from typing import Any

from fsspec.utils import glob_translate

from dask_scalable.errors import InputError


def is_hidden(name: str) -> bool:
    return name.startswith(("_", ".")) and "=" not in name


def local_files(path: str, root: str) -> tuple[dict[str, Any], list[str]]:
    """(each file's facts by its path, the links that were followed). A file that several paths lead to is listed once.

    `root` is the path itself or, of a glob, the folder that holds its matches.
    """
    pattern = re.compile(glob_translate(path)) if root != path and "**" in path else None
    starts = [root or "/"] if root == path or pattern else sorted(glob.glob(path), key=_is_linked)
    above = os.path.realpath(root) + "/"
    # Links wait until the rest is done, so that a file keeps its own name.
    direct, linked, seen, found, links = (
        deque(starts),
        deque[str](),
        set[str](),
        dict[str, Any](),
        list[str](),
    )
    while direct or linked:
        is_link, name = not direct, (direct or linked).popleft()
        is_folder, real = os.path.isdir(name), os.path.realpath(name)
        if (
            not is_folder
            and pattern
            and not any(pattern.match(name[: own.start()]) for own in re.finditer("/|$", name))
        ):
            continue
        if any(map(is_hidden, name[len(root) :].split("/"))):
            # Only its name matters, as the sign of a table's log.
            found[name + "/" * is_folder] = {"size": 0}
        elif real not in seen and not (is_link and above.startswith(real.rstrip("/") + "/")):
            seen.add(real)
            links += [name] * is_link
            if is_folder:
                for entry in sorted(os.scandir(name), key=lambda entry: entry.name):
                    (linked if entry.is_symlink() else direct).append(entry.path)
            elif os.path.islink(name) and not os.path.exists(name):
                raise InputError(f"{name} is a link to nothing. Mend or remove it.", file=name)
            else:
                found[name] = {"size": os.path.getsize(name)}
    return found, links


def _is_linked(path: str) -> tuple[bool, str]:
    return os.path.realpath(path) != path, path
