"""List a local folder or glob. Unlike fsspec's listing, this follows links to folders."""

import glob
import os
import re
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from fsspec.utils import glob_translate

from dask_scalable.errors import InputError
from dask_scalable.sources.storage.data_file import FileFacts
from dask_scalable.sources.storage.locations import path_prefixes


class LocalListing(NamedTuple):
    """What a walk through local folders met."""

    facts_by_path: dict[str, FileFacts]  # with hidden folders, whose paths end in a slash
    followed_links: list[str]


def is_hidden(relative_path: str) -> bool:
    """Return whether any part of a path starts with "_" or ".", and is no column=value."""
    return any(name.startswith(("_", ".")) and "=" not in name for name in relative_path.split("/"))


def walk_local_files(path: str, root: str) -> LocalListing:
    """Return the files at or below a path or glob. A file that several paths lead to counts once.

    `root` is the path itself or, of a glob, the folder that holds its matches.
    """
    is_glob = root != path
    if not is_glob:
        return _FolderWalk(root, pattern=None).run([root or "/"])
    if "**" in path:
        pattern = re.compile(glob_translate(path))
        return _FolderWalk(root, pattern).run([root or "/"])
    # Matches without links come first, so that a file keeps its own name.
    matches = sorted(glob.glob(path), key=lambda match: (os.path.realpath(match) != match, match))
    return _FolderWalk(root, pattern=None).run(matches)


class _FolderWalk:
    """One breadth-first walk below `root`, which keeps the files that match `pattern`, if given."""

    def __init__(self, root: str, pattern: re.Pattern[str] | None) -> None:
        self._root = root
        self._real_root = os.path.realpath(root)
        self._pattern = pattern
        self._waiting_paths: deque[str] = deque()
        self._waiting_links: deque[str] = deque()
        self._visited_real_paths: set[str] = set()
        self._listing = LocalListing(facts_by_path={}, followed_links=[])

    def run(self, start_paths: Iterable[str]) -> LocalListing:
        """Visit these paths and everything below them."""
        self._waiting_paths.extend(start_paths)
        while self._waiting_paths or self._waiting_links:
            # Links wait until the rest is done, so that a file keeps its own name.
            if self._waiting_paths:
                self._visit(self._waiting_paths.popleft(), is_link=False)
            else:
                self._visit(self._waiting_links.popleft(), is_link=True)
        return self._listing

    def _visit(self, path: str, *, is_link: bool) -> None:
        """List a file, or queue a folder's entries, unless it is hidden or was reached before."""
        is_folder = os.path.isdir(path)
        if not is_folder and not self._matches_pattern(path):
            return
        if is_hidden(path[len(self._root) :]):
            # Only its name matters, as the sign of a table's log.
            listed_path = f"{path}/" if is_folder else path
            self._listing.facts_by_path[listed_path] = FileFacts(size=0)
            return

        real_path = os.path.realpath(path)
        if real_path in self._visited_real_paths or (is_link and self._contains_root(real_path)):
            return
        self._visited_real_paths.add(real_path)
        if is_link:
            self._listing.followed_links.append(path)

        if is_folder:
            self._queue_entries(path)
        elif os.path.islink(path) and not os.path.exists(path):
            raise InputError(f"{path} is a link to nothing. Mend or remove it.", file=path)
        else:
            self._listing.facts_by_path[path] = FileFacts(size=os.path.getsize(path))

    def _matches_pattern(self, path: str) -> bool:
        """Return whether the file, or a folder above it, matches the pattern, if there is one."""
        if self._pattern is None:
            return True
        return any(self._pattern.match(prefix) for prefix in path_prefixes(path))

    def _contains_root(self, real_path: str) -> bool:
        """Return whether this is the root or a folder above it, to which a link would loop."""
        return f"{self._real_root}/".startswith(real_path.rstrip("/") + "/")

    def _queue_entries(self, folder: str) -> None:
        for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
            if entry.is_symlink():
                self._waiting_links.append(entry.path)
            else:
                self._waiting_paths.append(entry.path)
