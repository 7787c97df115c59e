"""Publishing a folder of results, so that a part of it never passes for the whole.

New files wait in a hidden work folder. Once all are there, a state file records that, and they are
swapped in; whoever finds that record completes the swap. For as long as the folder holds no whole
table, it holds a guard that makes readers fail. The folder itself is never renamed, since it may be
a mount point or hold other files. Start with `claim_folder`.
"""

import hashlib
import json
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from dask_scalable.errors import Failure, InputError, join_names
from dask_scalable.sources.storage.locations import Location, storage_errors
from dask_scalable.sources.storage.unfinished import GUARD_NAME, RESULT_NAME, RESULT_SUBFOLDER
from dask_scalable.store.files import WRITE_REMEDY
from dask_scalable.store.folder_files import WORK_FOLDER, FolderFiles
from dask_scalable.store.lock import CheckpointLock

_SUCCESS_NAME = "_SUCCESS"
# Tells which step of a job file may replace the folder.
_STEP_MARKER_NAME = "_dask_scalable.json"
_STATE_NAME = f"{WORK_FOLDER}/state.json"
_LOCK_FOLDER = f"{WORK_FOLDER}/lock"
_GUARD_TEXT = b"dask-scalable has not finished this folder. Wait, or run its command again.\n"


class FolderDraft(NamedTuple):
    """Where the files of one piece of work are kept until all are whole."""

    recipe: str  # a digest of all that the files depend on
    is_staged: bool  # False if they are written under their final names, behind the guard

    @property
    def subfolder(self) -> str:
        """The hidden folder that only this recipe's work goes to."""
        return f"{WORK_FOLDER}/{self.recipe}"

    def name_for(self, final_name: str) -> str:
        """Return the name under which to write a file."""
        if not self.is_staged:
            return final_name
        # Some readers' "**/*.parquet" enters hidden folders.
        return f"{self.subfolder}/{final_name.replace('/', '+')}.staged"


class _State(NamedTuple):
    """The content of the state file, as a JSON object with these keys."""

    recipe: str
    is_staged: bool
    step_digest: str | None
    sizes: dict[str, int] | None = None  # of the files by their final names, once all are whole
    result: Any = None  # what the writer has to say of them

    @property
    def draft(self) -> FolderDraft:
        return FolderDraft(self.recipe, self.is_staged)


@contextmanager
def claim_folder(
    location: Location, step: str | None, log: Callable[[str], None]
) -> Iterator["OutputFolder"]:
    """Give a folder that no other command can write to until the block ends.

    It must be new, empty or unfinished, or else have been written by this `step` of a job file.
    """
    folder = OutputFolder(location, step)
    with folder.locked(log):
        yield folder


def writing_errors(location: Location) -> AbstractContextManager[None]:
    """Report any failure inside the block as one in writing to this folder."""
    return storage_errors("write to", location, WRITE_REMEDY)


class OutputFolder:
    """A folder of results. Call `recover`, `begin`, and then `publish` or `discard`."""

    def __init__(self, location: Location, step: str | None) -> None:
        self._location = location
        self._files = FolderFiles(location)
        self._step_digest = None
        if step is not None:
            self._step_digest = hashlib.sha256(step.encode()).hexdigest()[:20]

    @contextmanager
    def locked(self, log: Callable[[str], None]) -> Iterator[None]:
        """Hold the folder's lock. Afterwards, remove what was made for it and is still empty."""
        with writing_errors(self._location):
            names = self._files.top_names()
            # Not even a lock is written into a folder that we have not worked in.
            if names and WORK_FOLDER not in names:
                self._refuse_unless_writable(names)
        lock_url = f"{self._location.url.rstrip('/')}/{_LOCK_FOLDER}/job"
        self._lock = CheckpointLock(replace(self._location, url=lock_url), log, self._location)
        try:
            yield
        finally:
            self._lock.release()
            self._files.remove_folder_if_empty(_LOCK_FOLDER)
            self._files.remove_folder_if_empty(WORK_FOLDER)
            if names is None:
                self._files.remove_folder_if_empty("")

    def recover(self, recipe: str) -> Any:
        """Complete a swap that was cut short. Return its result if it was by this recipe."""
        with writing_errors(self._location):
            state = self._read_state()
            if state is None or state.sizes is None:
                return None
            present = self._files.sizes()
            if _lost_names(state.draft, state.sizes, present):
                return None
            is_this_job = state.recipe == recipe and state.step_digest == self._step_digest
            # A step may have given up its last good table for these files.
            if is_this_job or state.step_digest is not None or GUARD_NAME not in present:
                self._swap(state, present)
        return state.result if is_this_job else None

    def begin(self, recipe: str) -> FolderDraft:
        """Make room for the work of this recipe, and remove any that another has left."""
        with writing_errors(self._location):
            names = (self._files.top_names() or set()) - {WORK_FOLDER}
            self._refuse_unless_writable(names)
            self._files.make_folder(WORK_FOLDER)
            if not names:
                self._files.write(GUARD_NAME, _GUARD_TEXT)

            earlier = self._read_state()
            if earlier is not None and earlier.recipe == recipe:
                draft = earlier.draft
            else:
                # A store moves a file by copying it. That is worth it only if old files are in
                # the way, or if the workers of another job may still be writing.
                draft = FolderDraft(
                    recipe, is_staged=bool(names) or not self._files.is_object_store
                )
            self._write_state(_State(draft.recipe, draft.is_staged, self._step_digest))
            self._remove_work(keep=(_STATE_NAME, f"{draft.subfolder}/"))
            self._files.make_folder(draft.subfolder)
        return draft

    def publish(self, draft: FolderDraft, sizes: Mapping[str, int], result: Any) -> None:
        """Make the draft's files, which have these final names and sizes, the folder's table.

        `result` is anything that JSON can hold. `recover` gives it back after a break.
        """
        self._lock.check()
        with writing_errors(self._location):
            present = self._files.sizes()
            if lost := _lost_names(draft, sizes, present):
                raise Failure(
                    f"Files for {self._location} were changed or removed while it was written: "
                    f"{join_names(lost, 3)}. Run the command again."
                )
            if GUARD_NAME not in present:
                # A whole table is about to be given up for these.
                self._files.for_each(self._files.sync, map(draft.name_for, sizes))
            state = _State(draft.recipe, draft.is_staged, self._step_digest, dict(sizes), result)
            self._write_state(state)
            self._swap(state, present)

    def discard(self) -> None:
        """Remove all unfinished work. A whole table that it was to replace stays."""
        self._lock.check()
        with writing_errors(self._location):
            self._remove_work()
            present = self._files.sizes()
            if GUARD_NAME not in present:
                return
            self._files.for_each(self._files.remove, _results_among(present))
            self._remove_guards(self._subfolders_to_guard(present))

    def _refuse_unless_writable(self, names: set[str]) -> None:
        """Refuse a folder with these entries, unless it is empty, unfinished or this step's."""
        if not names or GUARD_NAME in names:
            return
        if self._step_digest is not None and _STEP_MARKER_NAME in names:
            with suppress(ValueError):
                if json.loads(self._files.read(_STEP_MARKER_NAME)) == {"step": self._step_digest}:
                    return
        raise InputError(
            f"{self._location} exists and is not an empty folder. Give a new one, or remove it "
            "first.",
            file=self._location,
        )

    def _swap(self, state: _State, present: Mapping[str, int]) -> None:
        """Put the new files in place of any old ones. This can be repeated after any break."""
        files = self._files
        draft = state.draft
        new_names = set(state.sizes or ())
        subfolders = self._subfolders_to_guard([*new_names, *present])

        if GUARD_NAME not in present:
            files.write(GUARD_NAME, _GUARD_TEXT)
        if _SUCCESS_NAME in present and not files.is_local:
            files.remove(_SUCCESS_NAME)
        for subfolder in subfolders:
            files.make_folder(subfolder)
            files.write(f"{subfolder}/{GUARD_NAME}", _GUARD_TEXT)

        if draft.is_staged:
            waiting = [name for name in sorted(new_names) if draft.name_for(name) in present]
            files.for_each(lambda name: files.move(draft.name_for(name), name), waiting)
        files.for_each(files.remove, _results_among(present) - new_names)
        if state.step_digest is not None:
            files.write(_STEP_MARKER_NAME, json.dumps({"step": state.step_digest}).encode())

        self._remove_guards(subfolders)
        # On a disk it is not needed, and would trip a reader of "folder/*".
        if not files.is_local:
            files.write(_SUCCESS_NAME, b"")
        self._remove_work()

    def _subfolders_to_guard(self, names: Iterable[str]) -> set[str]:
        """Return the clusters' subfolders on a disk, whose readers do not see the guard above."""
        if self._files.is_object_store:
            return set()
        subfolders = {posixpath.dirname(name) for name in names}
        return {name for name in subfolders if re.fullmatch(RESULT_SUBFOLDER, name)}

    def _remove_guards(self, subfolders: set[str]) -> None:
        """Remove the guards of these subfolders, and last that of the folder."""
        for subfolder in subfolders:
            self._files.remove(f"{subfolder}/{GUARD_NAME}")
            self._files.remove_folder_if_empty(subfolder)
        self._files.remove(GUARD_NAME)

    def _remove_work(self, keep: tuple[str, ...] = ()) -> None:
        """Empty the work folder, but for the lock and the names that start as one in `keep`."""
        kept = (f"{_LOCK_FOLDER}/", *keep)
        names = {name for name in self._files.sizes(WORK_FOLDER) if not name.startswith(kept)}
        self._files.for_each(self._files.remove, names - {_STATE_NAME})
        self._files.remove_empty_subfolders(WORK_FOLDER)
        # It goes last, so that the next command knows to clear the rest away.
        if _STATE_NAME in names:
            self._files.remove(_STATE_NAME)

    def _read_state(self) -> _State | None:
        """Return the state that an earlier command left, unless there is none or it is damaged."""
        try:
            state = _State(**json.loads(self._files.read(_STATE_NAME)))
        except (FileNotFoundError, ValueError, TypeError):
            return None
        # Its names become paths.
        names = set(state.sizes or ())
        if not str(state.recipe).isalnum() or _results_among(names) != names:
            return None
        return state

    def _write_state(self, state: _State) -> None:
        self._files.write(_STATE_NAME, json.dumps(state._asdict()).encode())


def _results_among(names: Iterable[str]) -> set[str]:
    """Return those of the files that are named as results are."""
    return {name for name in names if re.fullmatch(RESULT_NAME, name)}


def _lost_names(
    draft: FolderDraft, sizes: Mapping[str, int], present: Mapping[str, int]
) -> list[str]:
    """Return the files that are not there in their full size, either waiting or in place."""
    return [
        name
        for name, size in sizes.items()
        if present.get(draft.name_for(name), present.get(name)) != size
    ]
