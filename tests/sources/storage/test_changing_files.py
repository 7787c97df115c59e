"""A job reads the files that it planned, and refuses one that changes under it."""

import gzip
import os
import threading
from dataclasses import replace

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from source_helpers import content_of, open_with
from werkzeug import Request, Response
from werkzeug.serving import make_server

import dask_scalable as ds
from dask_scalable.engine.running.runner import Runner
from dask_scalable.sources.formats import parquet

N_ROWS = 6000
CHANGED = r"/t\.[a-z.]+ was changed or written again while the job ran"


def arrow_writer(new_writer):
    def write(table, sink):
        with new_writer(sink, table.schema) as writer:
            writer.write_table(table, 1000)

    return write


def write_json_lines(table, sink):
    sink.write("".join(f'{{"x": {x:.0f}}}\n' for x in table["x"].to_numpy()).encode())


def write_packed_csv(table, sink):
    sink.write(gzip.compress(content_of(table, pyarrow.csv.write_csv), compresslevel=0, mtime=0))


WRITERS = {
    "parquet": lambda table, sink: sink.write(
        content_of(table, compression="none", use_dictionary=False)
    ),
    "csv": pyarrow.csv.write_csv,
    "csv.gz": write_packed_csv,
    "jsonl": write_json_lines,
    "arrow": arrow_writer(pa.ipc.new_file),
    "arrows": arrow_writer(pa.ipc.new_stream),
    "npy": lambda table, sink: np.save(sink, table["x"].to_numpy()),
}


def two_versions(suffix):
    """Return two files of one size, which differ in one value that no footer or sample shows."""
    values = 100.0 + np.arange(N_ROWS) % 3 * 100
    old = content_of(pa.table({"x": values}), WRITERS[suffix])
    values[2350] += 1
    new = content_of(pa.table({"x": values}), WRITERS[suffix])
    assert len(old) == len(new)
    return old, new


def batches_of(table):
    for partition in table.partitions(1):
        for _, batch in partition.batches(None, 500, 10**6):
            yield batch


def count_rows(table):
    return sum(map(len, batches_of(table)))


@pytest.fixture(params=["small", "large"])
def table_size(request, monkeypatch):
    """Run once with checksums of whole files, and once as if the table were too large for them."""
    if request.param == "large":
        monkeypatch.setattr("dask_scalable.sources.storage.changes._MAX_CHECKSUMMED_BYTES", 0)


@pytest.fixture
def path(tmp_path):
    """A Parquet file that was written long ago."""
    path = tmp_path / "t.parquet"
    old, _ = two_versions("parquet")
    path.write_bytes(old)
    os.utime(path, (1000, 1000))
    return path


@pytest.mark.parametrize("change", ["replaced", "rewritten", "cut short"])
@pytest.mark.parametrize("n_batches_before", [0, 1])
@pytest.mark.parametrize("suffix", WRITERS)
def test_a_local_file_that_changes_gives_no_further_batch(
    suffix, n_batches_before, change, table_size, tmp_path
):
    old, new = two_versions(suffix)
    path = tmp_path / f"t.{suffix}"
    path.write_bytes(old)
    os.utime(path, (1000, 1000))
    batches = batches_of(open_with(path))
    for _ in range(n_batches_before):
        next(batches)

    if change == "replaced":
        (tmp_path / "new").write_bytes(new)
        (tmp_path / "new").replace(path)
    else:
        path.write_bytes(new if change == "rewritten" else new[:50])
    with pytest.raises(ds.InputError, match=CHANGED):
        next(batches)


@pytest.mark.parametrize("store", ["s3://bucket/changing", "memory://changing"])
@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_changes_in_a_store_is_refused(suffix, store, s3):
    old, new = two_versions(suffix)
    files, folder = fsspec.url_to_fs(f"{store}/{suffix}")
    for later_content in (new, old[:50]):
        files.pipe(f"{folder}/t.{suffix}", old)
        table = open_with(f"{store}/{suffix}")
        assert all(partition.is_remote for partition in table.partitions(1))
        assert count_rows(table) == N_ROWS

        files.pipe(f"{folder}/t.{suffix}", later_content)
        with pytest.raises(ds.InputError, match=CHANGED):
            count_rows(table)


@pytest.mark.parametrize("header", ["ETag", "Last-Modified"])
def test_a_file_that_changes_on_a_web_server_is_refused(header):
    contents = list(two_versions("parquet"))
    versions = ["Mon, 01 Jan 2024 00:00:00 GMT", "Tue, 02 Jan 2024 00:00:00 GMT"]

    @Request.application
    def application(_):
        return Response(contents[0], headers={header: versions[0]})

    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        table = open_with(f"http://127.0.0.1:{server.server_port}/t.parquet")
        assert count_rows(table) == N_ROWS
        del contents[0], versions[0]
        with pytest.raises(ds.InputError, match=CHANGED):
            count_rows(table)
    finally:
        server.shutdown()


@pytest.mark.parametrize("job", ["fit", "later pass", "update", "cube", "predict"])
def test_no_job_skips_a_changed_file(job, path, tmp_path, monkeypatch):
    model = ds.fit({"x": np.arange(30.0)}, k=3)
    jobs = {
        "fit": lambda: ds.fit(path, k=3, unreadable="skip"),
        "later pass": lambda: ds.fit(path, k=3, refine=1, unreadable="skip"),
        "update": lambda: model.update(path, unreadable="skip"),
        "cube": lambda: ds.build_cube(path, unreadable="skip"),
        "predict": lambda: model.predict(path, output=tmp_path / "out", unreadable="skip"),
    }
    # The scan starts its own rounds, and every other pass is run whole.
    method_name = "run_pass" if job == "later pass" else "start_round"
    method = getattr(Runner, method_name)

    def change_and_run(*arguments, **options):
        path.write_bytes(bytes(path.stat().st_size))
        return method(*arguments, **options)

    monkeypatch.setattr(Runner, method_name, change_and_run)
    with pytest.raises(ds.InputError, match=CHANGED):
        jobs[job]()


def test_a_job_with_a_checkpoint_gives_a_remedy_that_works(path, run, tmp_path, monkeypatch):
    checkpoint = tmp_path / "c"
    command = ["fit", path, "-k", 3, "-o", tmp_path / "m", "--checkpoint", checkpoint]
    start_round = Runner.start_round

    def change_and_start(*arguments, **options):
        path.write_bytes(content_of(pa.table({"x": np.arange(30.0)})))
        return start_round(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "start_round", change_and_start)
        status, _, err = run(*command)
    assert status == 2
    assert f"First remove the checkpoint {checkpoint}" in err
    assert "dask-scalable resume" not in err

    checkpoint.unlink()
    assert run(*command)[0] == 0
    assert ds.load(tmp_path / "m").describe()["rows"] == 30


def test_a_file_that_changes_while_it_is_planned_is_not_skipped(path, monkeypatch):
    path.with_name("other.parquet").write_bytes(path.read_bytes())
    fetch_footers = parquet.fetch_footers

    def change_and_fetch(*arguments, **options):
        path.write_bytes(bytes(path.stat().st_size))
        return fetch_footers(*arguments, **options)

    monkeypatch.setattr(parquet, "fetch_footers", change_and_fetch)
    with pytest.raises(ds.InputError, match=CHANGED):
        open_with(path.parent, unreadable="skip")


def test_a_link_or_a_new_mode_is_no_change(path, table_size):
    table = open_with(path)
    os.link(path, path.with_name("link"))
    path.chmod(0o400)
    assert count_rows(table) == N_ROWS


def test_a_touch_is_no_change_but_a_write_that_keeps_the_time_is(path):
    table = open_with(path)
    path.touch()
    assert count_rows(table) == N_ROWS

    _, new = two_versions("parquet")
    path.write_bytes(new)
    os.utime(path, (1000, 1000))
    with pytest.raises(ds.InputError, match=CHANGED):
        count_rows(table)


def test_a_worker_may_have_its_own_copy_with_another_time(path, table_size):
    table = open_with(path)
    (piece,) = table.pieces(N_ROWS)
    stamp = piece.file.stamp
    on_the_driver = stamp.state._replace(modified_ns=1, changed_ns=1, inode=1, mount="driver:1")
    file = replace(piece.file, stamp=stamp._replace(state=on_the_driver))
    table.pieces = lambda _: [replace(piece, file=file)]
    assert count_rows(table) == N_ROWS

    path.write_bytes(bytes(path.stat().st_size))
    with pytest.raises(ds.InputError, match=CHANGED):
        count_rows(table)
