"""A folder of results is whole or refused, and a break costs only the missing parts."""

import errno
import hashlib
import itertools
import json
import os
import shutil
import signal
import sys
import uuid

import duckdb
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import as_table, blobs, write
from processes import Processes

import dask_scalable
from dask_scalable import Failure, InputError
from dask_scalable.engine.labelling.write_predictions import LabelledFiles
from dask_scalable.engine.publishing import write_folder
from dask_scalable.engine.publishing.parquet_writing import write_parquet
from dask_scalable.engine.running import tasks
from dask_scalable.sources.opening import open_table
from dask_scalable.sources.storage.locations import Location
from dask_scalable.store.folder_files import FolderFiles

pytestmark = pytest.mark.usefixtures("small_partitions")

N_PARTS = 4
N_ROWS = 2000 * N_PARTS
VALUES = blobs(N_ROWS, 3, 2)[0]
READERS = [
    pq.read_table,
    pd.read_parquet,
    pl.read_parquet,
    lambda folder: pl.read_parquet(f"{folder}/*.parquet"),
    lambda folder: pl.read_parquet(f"{folder}/**/*.parquet"),
    lambda folder: duckdb.sql(f"FROM read_parquet('{folder}/*.parquet')").fetchall(),
    lambda folder: duckdb.sql(f"FROM read_parquet('{folder}/**/*.parquet')").fetchall(),
    lambda folder: duckdb.sql(f"FROM read_parquet('{folder}/**')").fetchall(),
]
# Runs the command line, and kills itself at the third call of the method that is named first.
KILLED_COMMAND = """
import itertools, os, signal, sys
import dask
from dask_scalable.cli.main import main
from dask_scalable.engine.publishing.write_folder import WritePass
from dask_scalable.sources import table
from dask_scalable.store.folder_files import FolderFiles

table.PARTITION_ROWS = 2000
dask.config.set(num_workers=1)
owner = {"keep": WritePass, "move": FolderFiles}[sys.argv[1]]
method = getattr(owner, sys.argv[1])
calls = itertools.count(1)

def call_or_die(self, first, second):
    is_counted = owner is WritePass or second.startswith("part-")
    if is_counted and next(calls) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    method(self, first, second)

setattr(owner, sys.argv[1], call_or_die)
main(sys.argv[2:])
"""


@pytest.fixture(scope="module")
def model():
    return dask_scalable.fit(as_table(VALUES), k=3)


@pytest.fixture(scope="module")
def other_model():
    return dask_scalable.fit(as_table(VALUES), k=2)


@pytest.fixture
def source(tmp_path):
    table = as_table(VALUES).append_column("id", pa.array(np.arange(N_ROWS)))
    options = {"row_group_size": 2000, "compression": "none", "use_dictionary": False}
    return write(table, tmp_path / "t.parquet", **options)


@pytest.fixture(params=["disk", "s3"])
def output(request, tmp_path):
    if request.param == "disk":
        return str(tmp_path / "out")
    request.getfixturevalue("s3")
    return f"s3://bucket/{uuid.uuid4().hex}/out"


class PartWatch:
    """Notes the parts that are begun. After `n_allowed` of them, each fails at its end."""

    def __init__(self):
        self.stems = []
        self.n_allowed = None

    def break_off(self, model, source, output, n_allowed=2, **options):
        """Leave the work of a predict that had only so many parts whole, and return their stems."""
        self.stems = []
        self.n_allowed = n_allowed
        with pytest.raises(Failure, match="outage"):
            model.predict(source, output=output, n_jobs=1, **options)
        whole = self.stems[:n_allowed]
        self.stems = []
        self.n_allowed = None
        return whole


@pytest.fixture
def parts(monkeypatch):
    watch = PartWatch()
    files = LabelledFiles.files

    def then_outage(batches):
        yield from batches
        raise Failure("An outage.")

    def watched(self, batches, stem, counts):
        watch.stems.append(stem)
        if watch.n_allowed is not None and len(watch.stems) > watch.n_allowed:
            batches = then_outage(batches)
        return files(self, batches, stem, counts)

    monkeypatch.setattr(LabelledFiles, "files", watched)
    return watch


def contents(folder):
    """Every file below the folder, but for a store's sign of success."""
    system, path = fsspec.url_to_fs(str(folder), use_listings_cache=False)
    names = [name[len(path) + 1 :] for name in system.find(path)]
    return {name: system.cat_file(f"{path}/{name}") for name in names if name != "_SUCCESS"}


def tables_in(folder):
    return {name: data for name, data in contents(folder).items() if name.endswith(".parquet")}


def expected_files(model, source, tmp_path, **options):
    """The files of a predict that nothing disturbs."""
    folder = tmp_path / uuid.uuid4().hex
    model.predict(source, output=folder, **options)
    return contents(folder)


def assert_unreadable(folder):
    for read in READERS:
        with pytest.raises((pa.ArrowException, OSError, duckdb.Error, pl.exceptions.PolarsError)):
            read(folder)
    with pytest.raises(InputError, match="is unfinished"):
        open_table(str(folder))


def job_file(tmp_path, source, output, by_cluster=False):
    """A job of one predict step, with the model at tmp_path / "m"."""
    path = tmp_path / "job.toml"
    path.write_text(
        f'command = "predict"\ninput = "{tmp_path / "m"}"\nsource = "{source}"\n'
        f'output = "{output}"\npartition_by_cluster = {json.dumps(by_cluster)}\n'
    )
    return path


@pytest.mark.parametrize(
    ("output", "method", "n_missing"),
    [("disk", "keep", 2), ("disk", "move", 0), ("s3", "keep", 2)],
    indirect=["output"],
)
def test_after_a_kill_nothing_reads_the_folder_and_the_same_command_finishes_it(
    run, model, source, output, method, n_missing, parts, tmp_path
):
    model.save(tmp_path / "m")
    command = ["predict", tmp_path / "m", source, "--json", "-o"]
    with Processes() as started:
        killed = started.start(sys.executable, "-c", KILLED_COMMAND, method, *command, output)
        assert killed.wait(120) == -signal.SIGKILL
    if "://" not in output:
        assert_unreadable(output)
    assert run("fit", output, "-o", tmp_path / "m2", "--unreadable", "skip")[0] == 2

    status, resumed, _ = run(*command, output)
    assert status == 0
    assert len(parts.stems) == n_missing
    _, undisturbed, _ = run(*command, tmp_path / "whole")
    assert contents(output) == contents(tmp_path / "whole")
    assert json.loads(resumed) == json.loads(undisturbed) | {"output": output}
    assert "not an empty folder" in run(*command, output)[2]


def test_every_reader_reads_a_finished_folder(model, source, tmp_path):
    model.predict(source, output=tmp_path / "out")
    assert [len(read(tmp_path / "out")) for read in READERS] == [N_ROWS] * len(READERS)
    assert sorted(os.listdir(tmp_path / "out")) == [f"part-0000{n}.parquet" for n in range(N_PARTS)]


@pytest.mark.parametrize(
    ("output", "by_cluster"), [("disk", False), ("disk", True), ("s3", False)], indirect=["output"]
)
def test_resuming_gives_the_same_files_and_notes_though_a_piece_is_skipped(
    model, source, output, by_cluster, parts, tmp_path
):
    content = bytearray(source.read_bytes())
    for group in (0, N_PARTS - 1):
        start = pq.read_metadata(source).row_group(group).column(0).data_page_offset
        content[start : start + 20] = b"\xff" * 20
    source.write_bytes(content)
    options = {"unreadable": "skip", "partition_by_cluster": by_cluster}
    undisturbed = model.predict(source, output=tmp_path / "whole", **options)
    assert (undisturbed["rows"], len(undisturbed["notes"])) == (N_ROWS - 4000, 2)
    n_attempts = len(parts.stems)

    parts.break_off(model, source, output, n_allowed=3, **options)
    assert model.predict(source, output=output, **options) == undisturbed | {"output": output}
    assert len(parts.stems) == n_attempts - 3
    assert contents(output) == contents(tmp_path / "whole")


def test_a_huge_row_group_is_done_only_with_all_its_slices(model, parts, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.table.HUGE_ROWS", 3000)
    monkeypatch.setattr("dask_scalable.engine.running.slices._SLICE_BYTES", 1)
    monkeypatch.setattr("dask_scalable.sources.decoding.decode._BATCH_VALUES", 500)
    source = write(VALUES, tmp_path / "t.parquet", row_group_size=N_ROWS // 2)
    expected = expected_files(model, source, tmp_path)
    n_slices = len(expected) // 2
    assert n_slices > 1
    parts.break_off(model, source, tmp_path / "out", n_allowed=n_slices + 1)
    model.predict(source, output=tmp_path / "out")
    assert len(parts.stems) == n_slices
    assert contents(tmp_path / "out") == expected


@pytest.mark.parametrize(
    ("output", "change"),
    [("disk", "model"), ("disk", "file"), ("disk", "where"), ("disk", "layout"), ("s3", "model")],
    indirect=["output"],
)
def test_the_work_of_another_job_is_not_mixed_in(
    model, other_model, source, output, change, parts, tmp_path
):
    parts.break_off(model, source, output, n_allowed=3)
    options = {"where": {"where": "id <> 5"}, "layout": {"partition_by_cluster": True}}
    options = options.get(change, {})
    if change == "model":
        model = other_model
    if change == "file":
        # One value, which neither the size, the footer nor a sample of the content shows.
        marks = open_table(str(source)).files
        source.write_bytes(source.read_bytes().replace(VALUES[3000, 0].tobytes(), bytes(8)))
        assert open_table(str(source)).files == marks
    model.predict(source, output=output, **options)
    assert len(parts.stems) == N_PARTS
    assert contents(output) == expected_files(model, source, tmp_path, **options)


def test_work_outlasts_a_full_disk(model, source, parts, tmp_path, monkeypatch):
    output = tmp_path / "out"

    def write_until_full(*arguments):
        if len(parts.stems) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_parquet(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(write_folder, "write_parquet", write_until_full)
        with pytest.raises(Failure, match="No space left"):
            model.predict(source, output=output, n_jobs=1)
    parts.stems = []
    model.predict(source, output=output)
    assert len(parts.stems) == N_PARTS - 2
    assert contents(output) == expected_files(model, source, tmp_path)


def test_a_file_that_is_cut_short_is_written_again(model, source, parts, tmp_path):
    output = tmp_path / "out"
    first, second, _ = parts.break_off(model, source, output, n_allowed=3)
    (staged,) = output.rglob(f"{first}*")
    staged.write_bytes(staged.read_bytes()[:100])
    (receipt,) = output.rglob(f"{int(second[-5:])}.receipt")
    receipt.write_bytes(b"")
    model.predict(source, output=output)
    assert len(parts.stems) == 3
    assert contents(output) == expected_files(model, source, tmp_path)


def test_an_error_in_writing_publishes_no_part_of_a_file(output):
    files = FolderFiles(Location.of(output))
    files.make_folder("_dask_scalable_work")
    files.write("a", b"whole")

    def write_half():
        with files.writing("a") as stream:
            stream.write(b"wh")
            raise Failure("An outage.")

    with pytest.raises(Failure):
        write_half()
    assert contents(output) == {"a": b"whole"}


def test_a_stream_leaves_nothing_and_takes_up_nothing(model, source, parts, tmp_path):
    def stream():
        return iter(pq.read_table(source).to_batches())

    output = tmp_path / "out"
    parts.break_off(model, stream(), output, n_allowed=0)
    assert not output.exists()
    parts.break_off(model, source, output)
    model.predict(stream(), output=output)
    assert contents(output) == expected_files(model, stream(), tmp_path)


def test_a_task_may_run_twice(model, source, tmp_path, monkeypatch):
    undisturbed = model.predict(source, output=tmp_path / "whole")

    def twice(*arguments):
        tasks.chunk_task(*arguments)
        return tasks.chunk_task(*arguments)

    monkeypatch.setattr("dask_scalable.engine.running.graphs.chunk_task", twice)
    assert model.predict(source, output=tmp_path / "out")["counts"] == undisturbed["counts"]
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")


def test_a_second_command_is_refused_while_one_writes(
    model, other_model, source, output, tmp_path, monkeypatch
):
    expected = expected_files(model, source, tmp_path)
    files = LabelledFiles.files

    def with_a_rival(self, batches, stem, counts):
        if stem == "part-00002":
            with pytest.raises(InputError, match=r"/out is in use by a running job.*`output`"):
                other_model.predict(source, output=output)
        return files(self, batches, stem, counts)

    monkeypatch.setattr(LabelledFiles, "files", with_a_rival)
    model.predict(source, output=output)
    assert contents(output) == expected


def test_an_empty_folder_stays_the_same_folder(model, source, parts, tmp_path):
    output = tmp_path / "out"
    output.mkdir()
    (tmp_path / "link").symlink_to(output)
    inode = output.stat().st_ino
    with pytest.raises(InputError, match="No row"):
        model.predict(source, output=output, where="id < 0")
    assert os.listdir(output) == []
    parts.break_off(model, source, tmp_path / "link")
    assert_unreadable(output)
    model.predict(source, output=tmp_path / "link")
    assert (output.stat().st_ino, len(pq.read_table(output))) == (inode, N_ROWS)


def test_a_store_gets_success_last_and_no_part_is_read_before(
    s3, model, source, parts, monkeypatch
):
    home = f"s3://bucket/{uuid.uuid4().hex}"
    output = f"{home}/out"
    stem, _ = parts.break_off(model, source, output, partition_by_cluster=True)
    assert not s3.files.exists(f"{output}/_SUCCESS")
    one_file = f"cluster=0/{stem}-0001.parquet"
    for place in ("", "out", "out/cluster=1", "out/*/part-*", "*/**/*.parquet", f"out/{one_file}"):
        with pytest.raises(InputError, match="/out is unfinished"):
            open_table(f"{home}/{place}")

    requests = []
    monkeypatch.setattr(s3, "denial", lambda method, path, _: requests.append((method, path)))
    model.predict(source, output=output, partition_by_cluster=True)
    changes = [path for method, path in requests if method in ("PUT", "DELETE")]
    assert [path for path in changes if "_work/" not in path][-1].endswith("/out/_SUCCESS")
    for place, n_looks in (("out", 0), ("out/*/part-*", 1)):
        requests.clear()
        assert open_table(f"{home}/{place}").n_rows == N_ROWS
        assert sum("unfinished" in path for _, path in requests) == n_looks


def test_work_outlasts_a_store_that_cannot_even_release_the_lock(
    s3, model, source, parts, tmp_path, monkeypatch
):
    output = f"s3://bucket/{uuid.uuid4().hex}"

    def refuse_late(*_):
        return "AccessDenied" if len(parts.stems) > 2 else None

    monkeypatch.setattr(s3, "denial", refuse_late)
    with pytest.raises(InputError, match="Cannot write"):
        model.predict(source, output=output, n_jobs=1)
    monkeypatch.setattr(s3, "denial", None)
    parts.stems.clear()
    model.predict(source, output=output)
    assert len(parts.stems) == 2
    assert contents(output) == expected_files(model, source, tmp_path)


def test_a_step_keeps_its_old_files_until_the_new_are_whole(
    run, model, other_model, source, output, parts, tmp_path
):
    job = job_file(tmp_path, source, output)
    model.save(tmp_path / "m")
    assert run("run", job)[0] == 0
    system, path = fsspec.url_to_fs(output)
    users_files = dict.fromkeys(["notes.txt", "part-list.txt", "part-00000.parquet.old"], b"mine")
    for name, content in users_files.items():
        system.pipe_file(f"{path}/{name}", content)
    old = contents(output)
    old_tables = tables_in(output)

    good_content = source.read_bytes()
    write(np.vstack([VALUES, [1e200, 0]]), source, row_group_size=2000)
    assert run("run", job)[0] == 2
    assert contents(output) == old

    source.write_bytes(good_content)
    other_model.save(tmp_path / "m")
    parts.stems.clear()
    parts.n_allowed = 2
    assert run("run", job)[0] == 1
    parts.n_allowed = None
    assert tables_in(output) == old_tables
    assert open_table(f"{output}/*.parquet").n_rows == N_ROWS
    assert "not an empty folder" in run("predict", tmp_path / "m", source, "-o", output)[2]

    assert run("run", job_file(tmp_path, source, output, by_cluster=True))[0] == 0
    new = contents(output)
    del new["_dask_scalable.json"]
    expected = expected_files(other_model, source, tmp_path, partition_by_cluster=True)
    assert new == expected | users_files


def test_a_step_replaces_the_folder_of_an_earlier_release(run, model, source, tmp_path):
    output = tmp_path / "out"
    write({"x0": [1.0]}, output / "cluster=7" / "part-00009-0001.parquet")
    step = repr([str(tmp_path / "m"), (str(source),), str(output)])
    marker = {"step": hashlib.sha256(step.encode()).hexdigest()[:20]}
    (output / "_dask_scalable.json").write_text(json.dumps(marker))
    assert open_table(str(output)).n_rows == 1
    model.save(tmp_path / "m")
    assert run("run", job_file(tmp_path, source, output))[0] == 0
    assert tables_in(output) == expected_files(model, source, tmp_path)
    assert not (output / "cluster=7").exists()


def test_a_swap_may_break_at_any_step(run, model, other_model, tmp_path, monkeypatch):
    source = write(VALUES[:400], tmp_path / "t.parquet")
    output = tmp_path / "out"
    job = job_file(tmp_path, source, output, by_cluster=True)
    model.save(tmp_path / "m")
    run("run", job)
    old = tables_in(output)
    shutil.copytree(output, tmp_path / "old")
    other_model.save(tmp_path / "m")
    run("run", job)
    new = contents(output)
    new_tables = tables_in(output)

    def breaking(method, steps, last_step):
        def step_or_break(*arguments):
            if next(steps) >= last_step:
                raise Failure("An outage.")
            method(*arguments)

        return step_or_break

    n_guarded = 0
    for last_step in itertools.count():
        shutil.rmtree(output)
        shutil.copytree(tmp_path / "old", output)
        steps = itertools.count()
        with monkeypatch.context() as patch:
            for method in (FolderFiles.move, FolderFiles.remove):
                patch.setattr(FolderFiles, method.__name__, breaking(method, steps, last_step))
            if run("run", job)[0] == 0:
                break
        tables = tables_in(output)
        if tables not in (old, new_tables):
            n_guarded += 1
            assert "0-unfinished.parquet" in tables
            # Each cluster's subfolder is guarded too, unless no file has changed or all have.
            rows = {name: data for name, data in tables.items() if "unfinished" not in name}
            if rows not in (old, new_tables):
                assert {f"cluster={n}/0-unfinished.parquet" for n in range(3)} <= set(tables)
        assert run("run", job)[0] == 0
        assert contents(output) == new
        assert sorted(os.listdir(output)) == ["_dask_scalable.json", "cluster=0", "cluster=1"]
    assert n_guarded > 5
