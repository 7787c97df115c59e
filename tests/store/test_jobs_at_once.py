"""No job undoes another's work, and conditional writes survive lost replies and conflicts."""

import json
import os
import re
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
from helpers import write

import dask_scalable as ds
from dask_scalable.sources.storage.locations import Location
from dask_scalable.store import whole_writes
from dask_scalable.store.files import MODEL, create_file, write_file
from dask_scalable.store.lineage import Lineage
from dask_scalable.store.lock import CheckpointLock


def table_of(n_rows):
    """Return two groups of rows. Each size has a category of its own."""
    random = np.random.default_rng(n_rows)
    is_far = np.arange(n_rows) % 2
    kinds = np.where(is_far, "far", f"near {n_rows}")
    return pa.table({"x": random.normal(size=n_rows) + np.where(is_far, 9, 0), "kind": kinds})


def rows_in(place):
    return ds.load(place).describe()["rows"]


@pytest.fixture(scope="module")
def fresh():
    return ds.fit(table_of(100), k=2)


@pytest.fixture
def on_s3(s3):
    return f"s3://bucket/{uuid.uuid4().hex}/m"


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return "m" if request.param == "disk" else request.getfixturevalue("on_s3")


@pytest.mark.parametrize(
    "derive",
    [
        lambda model: model.update(table_of(20)),
        lambda model: model.refit(k=3).select(k=3).without_rows(),
        lambda model: ds.merge(ds.fit(table_of(20), k=2), model),
    ],
)
def test_a_model_is_not_saved_over_a_later_one(derive, fresh, place):
    fresh.save(place)
    late = derive(ds.load(place))
    ds.load(place).update(table_of(30)).save(place)
    with pytest.raises(ds.Failure, match="has changed since this job read it"):
        late.save(place)
    assert rows_in(place) == 130
    late.save(place + "-other")


def test_saving_again_and_saving_a_fresh_fit_are_never_refused(fresh, place):
    fresh.save(place)
    loaded = ds.load(place)
    first = loaded.update(table_of(20))
    second = first.update(table_of(30))
    for model in (first, first, second, loaded, fresh, second):
        model.save(place)
        assert rows_in(place) == model.describe()["rows"]
    filesystem, path = Location.of(place).open()
    filesystem.rm_file(path)
    first.save(place)
    assert rows_in(place) == 120


def test_a_file_is_known_through_a_link(fresh, tmp_path):
    fresh.save(tmp_path / "m")
    (tmp_path / "latest").symlink_to("m")
    late = ds.load(tmp_path / "latest")
    fresh.update(table_of(20)).save(tmp_path / "m")
    with pytest.raises(ds.Failure, match="has changed"):
        late.save(tmp_path / "m")


def overtake_once(monkeypatch, other_job):
    """Have `other_job` run just before the next result is saved."""
    save = Lineage.save

    def save_second(*arguments):
        monkeypatch.setattr(Lineage, "save", save)
        other_job()
        save(*arguments)

    monkeypatch.setattr(Lineage, "save", save_second)


@pytest.mark.parametrize(
    ("command", "n_rows_added"),
    [
        ("update m new.parquet -o m", 20),
        ("refit m -k 3 -o m", 0),
        ("merge other m -o m", 40),
        ("resume c -o m", 20),
        ("run job.toml", 20),
    ],
)
def test_an_overtaken_command_keeps_its_result_and_can_be_repeated(
    command, n_rows_added, fresh, run, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    fresh.save("m")
    ds.fit(table_of(40), k=2).save("other")
    write(table_of(20), tmp_path / "new.parquet")
    ds.load("m").update("new.parquet", checkpoint="c")
    run("update", "m", "new.parquet", "-o", "m", "--save-job", "job.toml")

    overtake_once(monkeypatch, lambda: ds.load("m").update(table_of(30)).save("m"))
    status, _, err = run(*command.split())
    assert status == 1
    assert rows_in("m") == 130
    assert rows_in(re.search(r"is kept in (.*)\.", err)[1]) == 100 + n_rows_added

    assert run(*command.split())[0] == 0
    assert rows_in("m") == 130 + n_rows_added


def test_an_overtaken_cube_counts_both_when_its_checkpoint_is_taken_up(
    few_probes, run, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    ds.build_cube(table_of(100), size="50kB").save("m")
    late = ds.load("m").update(write(table_of(20), tmp_path / "new.parquet"), checkpoint="c")
    ds.load("m").update(table_of(30)).save("m")
    with pytest.raises(ds.Failure, match="has changed"):
        late.save("m")
    assert run("resume", "c", "-o", "m")[0] == 0
    answer = ds.load("m").query("SELECT kind, count(*) AS n FROM t GROUP BY kind").to_pydict()
    counts = dict(zip(answer["kind"], answer["n"], strict=True))
    assert counts == {"far": 75, "near 100": 50, "near 20": 10, "near 30": 15}


def test_of_writers_at_once_on_a_disk_one_replaces_the_file(tmp_path, monkeypatch):
    location = Location.of(tmp_path / "m")
    write_file(location, MODEL.magic)
    replace = os.replace
    all_have_compared = threading.Barrier(4)

    def replace_together(*paths):
        with suppress(threading.BrokenBarrierError):
            all_have_compared.wait(0.3)
        replace(*paths)

    def save(number):
        with suppress(ds.Failure):
            content = MODEL.magic + bytes([number])
            Lineage.of_file(location, MODEL.magic).save(location, MODEL, content)
            return content
        return None

    monkeypatch.setattr(os, "replace", replace_together)
    with ThreadPoolExecutor(4) as pool:
        saved = [content for content in pool.map(save, range(4)) if content]
    assert saved == [(tmp_path / "m").read_bytes()]
    assert os.listdir(tmp_path) == ["m"]


@pytest.fixture
def faulty_puts(s3, monkeypatch):
    """Gives the next PUTs these faults, and returns a list of whether each PUT had a condition.

    A fault is the status and code of a reply, "lost" for a write that succeeds but is answered with
    an error, or a function to call before the write.
    """
    monkeypatch.setattr(whole_writes, "CONFLICT_PAUSES", (0, 0, 0))
    serve = s3._app
    faults = []
    had_condition = []

    def serve_with_faults(environ, start_response):
        if environ["REQUEST_METHOD"] != "PUT":
            return serve(environ, start_response)
        had_condition.append("HTTP_IF_MATCH" in environ or "HTTP_IF_NONE_MATCH" in environ)
        fault = faults.pop(0) if faults else None
        if callable(fault):
            fault()
        if not isinstance(fault, str):
            return serve(environ, start_response)
        if fault == "lost":
            b"".join(serve(environ, lambda *_: None))
            fault = "500 InternalError"
        else:
            environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"]))
        body = f"<Error><Code>{fault.split()[1]}</Code></Error>".encode()
        start_response(fault, [("Content-Length", str(len(body)))])
        return [body]

    def arrange(*next_faults):
        faults[:] = next_faults
        had_condition.clear()
        return had_condition

    monkeypatch.setattr(s3, "_app", serve_with_faults)
    return arrange


CONFLICT = "409 ConditionalRequestConflict"


@pytest.mark.parametrize("faults", [["lost"], [CONFLICT, CONFLICT], [CONFLICT, "lost"]])
def test_the_lock_and_a_model_survive_lost_replies_and_conflicts(
    faults, faulty_puts, fresh, on_s3, s3
):
    had_condition = faulty_puts(*faults)
    lock = CheckpointLock(Location.of(on_s3), print)
    assert json.loads(s3.files.cat_file(f"{on_s3}.lock"))["pid"] == os.getpid()
    lock.release()
    assert had_condition[: len(faults) + 1] == [True] * (len(faults) + 1)

    fresh.save(on_s3)
    updated = ds.load(on_s3).update(table_of(20))
    faulty_puts(*faults)
    updated.save(on_s3)
    assert had_condition == [True] * (len(faults) + 1)
    assert rows_in(on_s3) == 120


def test_a_write_between_the_look_and_the_put_is_kept(faulty_puts, fresh, on_s3):
    fresh.save(on_s3)
    late = ds.load(on_s3).update(table_of(20))
    other = fresh.update(table_of(30))
    faulty_puts(lambda: other.save(on_s3))
    with pytest.raises(ds.Failure, match="has changed"):
        late.save(on_s3)
    assert rows_in(on_s3) == 130


def test_endless_conflicts_are_a_failure_and_never_drop_the_condition(faulty_puts, on_s3, s3):
    had_condition = faulty_puts(*[CONFLICT] * 9)
    with pytest.raises(ds.Failure, match="conflict"):
        create_file(Location.of(on_s3), b"mine")
    assert had_condition == [True] * 4
    assert not s3.files.exists(on_s3)


def test_a_store_without_conditions_is_still_written(faulty_puts, fresh, on_s3):
    fresh.save(on_s3)
    had_condition = faulty_puts("501 NotImplemented")
    ds.load(on_s3).update(table_of(20)).save(on_s3)
    assert had_condition == [True, False]
    assert rows_in(on_s3) == 120
