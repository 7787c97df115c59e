"""Writing a folder of results in one pass, which after a break does only what is missing.

A command declares its files as a `FileMaker`, and calls `write_folder`. Each task leaves a receipt
once its partition's files are whole. `store/output_folder.py` then makes them the folder's table.
"""

import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from dask_scalable.arrays import Ints
from dask_scalable.engine.publishing.parquet_writing import write_parquet
from dask_scalable.engine.running.passes import ChunkPlace, Pass, PassOutcome
from dask_scalable.engine.running.runner import Runner
from dask_scalable.errors import Failure, InputError
from dask_scalable.history import Skipped
from dask_scalable.sources.decoding.decode import DecodedBatch
from dask_scalable.sources.formats.files import FileTable
from dask_scalable.sources.storage.locations import CHECK_ACCESS, Location, storage_errors
from dask_scalable.sources.table import Partition, Table
from dask_scalable.store.folder_files import FolderFiles
from dask_scalable.store.output_folder import FolderDraft, claim_folder, writing_errors
from dask_scalable.version import __version__

# Of a partition's number in a file's name, so that the files sort in the table's order.
_MIN_DIGITS = 5
_STREAM_DIGITS = 8
_RECIPE_DIGITS = 32


class OutputFile(NamedTuple):
    """One Parquet file to write."""

    name: str  # below the folder; it must match `RESULT_NAME`
    batches: Iterable[pa.RecordBatch]


class FileMaker(Protocol):
    """What a command makes of a table's rows. The same rows must always give the same files."""

    @property
    def source_schema(self) -> pa.Schema:
        """The types that the files state for the table's own columns."""

    @property
    def n_counts(self) -> int:
        """The number of kinds of row that are counted apart, such as clusters."""

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Return the partition's batches, decoded as `files` needs them."""

    def files(
        self, batches: Iterable[DecodedBatch], stem: str, counts: Ints
    ) -> Iterable[OutputFile]:
        """Give the batches' files, named from `stem`, and add their rows to `counts`."""


class FolderRequest(NamedTuple):
    """Which folder to write, and on what terms."""

    location: Location
    step: str | None  # of a job file, which may replace what it wrote before
    # All but the table that the files depend on, such as a model's digest and the options.
    inputs: Sequence[object]
    skips_damage: bool


class Written(NamedTuple):
    """What some chunks have written."""

    sizes: dict[str, int]  # of the files, by their final names
    counts: Ints  # (n_counts,)


@dataclass(frozen=True)
class WritePass(Pass[Written]):
    """Writes each chunk's rows to files of its own, and a receipt for each partition."""

    maker: FileMaker
    folder: Location
    draft: FolderDraft
    n_digits: int
    done: frozenset[int] | None  # the partitions with a receipt; None if none will ever be read

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode as the maker asks."""
        return self.maker.read(partition)

    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> Written:
        """Write the chunk's files."""
        stem = f"part-{place.partition:0{self.n_digits}d}"
        if place.is_slice:
            stem += f"-{place.slice:05d}"
        written = Written(sizes={}, counts=np.zeros(self.maker.n_counts, np.int64))
        folder_files = FolderFiles(self.folder)
        with writing_errors(self.folder):
            for file in self.maker.files(batches, stem, written.counts):
                with folder_files.writing(self.draft.name_for(file.name)) as stream:
                    write_parquet(stream, file.batches, self.maker.source_schema)
                    written.sizes[file.name] = stream.tell()
        return written

    def combine(self, values: Sequence[Written]) -> Written:
        """List all the files, and add up the counts."""
        sizes = {name: size for value in values for name, size in value.sizes.items()}
        return Written(sizes, np.sum([value.counts for value in values], axis=0))

    def keep(self, partition_number: int, outcome: PassOutcome[Written]) -> None:
        """Write the partition's receipt."""
        if self.done is None:
            return
        receipt = {"sizes": outcome.value.sizes, **_result_entry(outcome)}
        name = _receipt_name(self.draft, partition_number)
        with writing_errors(self.folder):
            FolderFiles(self.folder).write(name, json.dumps(receipt).encode())

    def recall(self, partition_number: int) -> PassOutcome[Written] | None:
        """Return what the partition's receipt says, if its files are all there in full."""
        if partition_number not in (self.done or ()):
            return None
        files = FolderFiles(self.folder)
        # A power cut can leave a receipt, or a file, empty.
        with writing_errors(self.folder), suppress(FileNotFoundError, ValueError):
            receipt = json.loads(files.read(_receipt_name(self.draft, partition_number)))
            sizes = receipt["sizes"]
            if all(files.size(self.draft.name_for(name)) == size for name, size in sizes.items()):
                counts, skipped = _read_result(receipt)
                return PassOutcome(Written(sizes, counts), skipped)
        return None


def write_folder(
    stage: str, table: Table, maker: FileMaker, request: FolderRequest, runner: Runner
) -> PassOutcome[Ints]:
    """Publish the maker's files of the whole table, and return its counts (n_counts,).

    Bad input leaves nothing behind. After any other break the work stays, if it can be taken up.
    """
    partitions = table.partitions(len(table.schema))
    n_digits = _STREAM_DIGITS
    if isinstance(partitions, list):
        n_digits = max(len(str(len(partitions))), _MIN_DIGITS)
    can_resume = _can_be_known_again(table)
    recipe = _recipe(table, partitions, request.inputs) if can_resume else uuid.uuid4().hex
    executor = runner.executor()

    with claim_folder(request.location, request.step, runner.control.log) as folder:
        if result := folder.recover(recipe):
            return _read_result(result)
        draft = folder.begin(recipe)
        done = _partitions_done(request.location, draft) if can_resume else None
        if done:
            runner.control.log(f"Taking up {request.location}: {len(done):,} parts are written.")
        job = WritePass(maker, request.location, draft, n_digits, done)
        try:
            outcome = runner.run_pass(stage, job, partitions, skips_damage=request.skips_damage)
            if not outcome.value.counts.any():
                raise table.no_rows_error()
        except BaseException as problem:
            # The job's own error matters more than one in clearing up.
            with suppress(Exception):
                executor.close()
                # A full or failing store is both, and may mend.
                is_bad_input = isinstance(problem, InputError) and not isinstance(problem, Failure)
                if is_bad_input or not can_resume:
                    folder.discard()
                else:
                    problem.add_note("The same command goes on from here.")
            raise
        folder.publish(draft, outcome.value.sizes, _result_entry(outcome))
    return PassOutcome(outcome.value.counts, outcome.skipped)


def _can_be_known_again(table: Table) -> bool:
    """Tell whether a later command could be sure that it has the same rows before it."""
    return isinstance(table, FileTable) and all(file.mark for file in table.files)


def _recipe(table: Table, partitions: Iterable[Partition], inputs: Sequence[object]) -> str:
    """Return a digest of all that the files depend on."""
    # A local file's mark covers only samples of its content.
    with storage_errors("read", table.name, CHECK_ACCESS):
        local_paths = [file.location for file in table.files if "://" not in file.location]
        change_times = [os.stat(path).st_mtime_ns for path in local_paths]
    plan = [[piece.key for piece in partition.pieces] for partition in partitions]
    ingredients = [__version__, pa.__version__, inputs, table.files, change_times, plan]
    digest = hashlib.sha256(json.dumps(ingredients, default=str).encode())
    digest.update(table.schema.serialize())
    return digest.hexdigest()[:_RECIPE_DIGITS]


def _receipt_name(draft: FolderDraft, partition_number: int) -> str:
    return f"{draft.subfolder}/{partition_number}.receipt"


def _partitions_done(folder: Location, draft: FolderDraft) -> frozenset[int]:
    """Return the numbers of the partitions for which an earlier run has left a receipt."""
    with writing_errors(folder):
        names = FolderFiles(folder).sizes(draft.subfolder)
    matches = (re.search(r"/(\d+)\.receipt$", name) for name in names)
    return frozenset(int(match[1]) for match in matches if match)


def _result_entry(outcome: PassOutcome[Written]) -> dict[str, Any]:
    """Return the counts, and what reading left out, as JSON can hold them."""
    skipped = outcome.skipped
    return {
        "counts": outcome.value.counts.tolist(),
        "skipped": [(file, int(number), why) for file, number, why in skipped.skipped],
        "blank_rows": int(skipped.blank_rows),
        "tally": [(what, name, int(count)) for what, name, count in skipped.counts],
    }


def _read_result(entry: dict[str, Any]) -> PassOutcome[Ints]:
    pieces = [tuple(piece) for piece in entry["skipped"]]
    tally = [tuple(count) for count in entry["tally"]]
    skipped = Skipped(pieces, entry["blank_rows"], tally)
    return PassOutcome(np.array(entry["counts"], np.int64), skipped)
