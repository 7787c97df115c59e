"""Know a folder of results that is not whole, and refuse to read it."""

import posixpath
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from dask_scalable.errors import InputError
from dask_scalable.sources.storage.data_file import ListedFile, display_name
from dask_scalable.sources.storage.locations import (
    CHECK_ACCESS,
    REQUESTS_AT_A_TIME,
    is_denial,
    is_web,
    last_part,
    storage_errors,
)

# It lies in a folder that is not whole. It is named as Parquet and holds text, so that other
# readers fail on it, and it sorts first, so that they do so at once.
GUARD_NAME = "0-unfinished.parquet"
RESULT_SUBFOLDER = r"(?:predicted_)*cluster=\d+"
# The path of a file of results below its folder. No file of another name is ever removed.
RESULT_NAME = rf"(?:{RESULT_SUBFOLDER}/)?part-\d{{5,}}(?:-\d{{4,}})*\.parquet"

_RESULT_PATH = re.compile(rf"(?P<folder>.*?)/{RESULT_NAME}")


def refuse_unfinished(files: Sequence[ListedFile]) -> None:
    """Refuse files of which any lies in a folder of results that is not whole.

    Only files that are named as ours can cost a request, and then one look for their whole folder.
    """
    example_by_folder: dict[str, ListedFile] = {}
    for file in files:
        if last_part(file.path) == GUARD_NAME:
            raise _unfinished_error(posixpath.dirname(file.name))
        if match := _RESULT_PATH.fullmatch(file.path):
            example_by_folder[match["folder"]] = file
    with ThreadPoolExecutor(REQUESTS_AT_A_TIME) as pool:
        list(pool.map(_refuse_if_guarded, example_by_folder, example_by_folder.values()))


def _refuse_if_guarded(folder: str, example: ListedFile) -> None:
    """Look for a guard that the listing, which found `example` in `folder`, could not show."""
    system, listed_path = example.location.open()
    was_listed_whole = f"{folder}/".startswith(f"{listed_path}/")
    if was_listed_whole or is_web(system):
        return
    name = display_name(system, folder)
    with storage_errors("read", name, CHECK_ACCESS):
        try:
            system.info(f"{folder}/{GUARD_NAME}")
        except Exception as problem:
            # Rights may end at a subfolder.
            if isinstance(problem, FileNotFoundError) or is_denial(problem):
                return
            raise
    raise _unfinished_error(name)


def _unfinished_error(folder: str) -> InputError:
    return InputError(
        f"{folder} is unfinished: the command that writes it is still running, or was cut short. "
        "Wait for it, or run it again.",
        file=folder,
    )
