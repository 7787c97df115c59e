"""Updating and merging cubes: each file counts once, and what cannot be joined is refused."""

import json

import pyarrow as pa
import pytest
from helpers import STORED, write
from sales_table import ROWS, compare, sales

from dask_scalable import InputError, build_cube, fit, load, merge, resume
from dask_scalable.engine.running.checkpointing import FileTableCheckpointer


@pytest.fixture(scope="module")
def table():
    return sales()


def interrupt(_):
    raise KeyboardInterrupt


def test_update_and_merge_count_each_file_once(table, run, tmp_path, monkeypatch, few_probes):
    folder = tmp_path / "t"
    first = tmp_path / "first"
    write(table[:10_000], folder / "1.parquet")
    status, _, _ = run("cube", folder, "-o", first, "--size", "12kB")
    assert status == 0
    content = first.read_bytes()
    _, _, err = run("update", first, folder, "-o", first)
    assert "no new rows" in err
    assert first.read_bytes() == content

    write(table[10_000:], folder / "2.parquet")
    write(table[:10_000], folder / "copy.parquet")
    with monkeypatch.context() as patch:
        patch.setattr(FileTableCheckpointer, "finish", interrupt)
        with pytest.raises(KeyboardInterrupt):
            load(first).update(folder, checkpoint=tmp_path / "checkpoint")
    resumed = resume(tmp_path / "checkpoint").describe()
    updated = tmp_path / "updated"
    status, out, err = run("update", first, folder, "-o", updated, "--json")
    assert status == 0
    assert "copy.parquet" in err
    assert json.loads(out) == resumed
    assert resumed["rows"] == ROWS
    assert resumed["bytes"] <= 12_000

    merged = tmp_path / "merged"
    status, _, err = run("merge", first, updated, "-o", merged)
    assert status == 2
    assert "would count twice" in err
    second = tmp_path / "second"
    status, _, _ = run("cube", folder / "2.parquet", "-o", second, "--size", "12kB")
    assert status == 0
    status, _, _ = run("merge", first, second, "-o", merged)
    assert status == 0
    _, _, err = run("update", merged, folder, "-o", merged)
    assert "no new rows" in err
    _, _, err = run("update", first, folder, "-o", first, "--decay", "0.5")
    assert "--decay is no setting" in err


def test_folded_categories_stay_right_through_an_update(table, few_probes):
    old_rows = table[:20_000]
    later_rows = table[20_000:]
    new_rows = later_rows.filter(later_rows["shop"].to_numpy() != "shop 1")
    cube = build_cube(old_rows, size="12kB", max_categories=4).update(new_rows)
    all_rows = pa.concat_tables([old_rows, new_rows])
    for shop in ("shop 1", "shop 4"):
        answers = compare(cube, all_rows, "count(*)", where=f"shop = '{shop}'")
        assert answers.value == answers.true
    with pytest.raises(InputError, match="commonest values"):
        cube.estimate("count", where={"shop": "shop 5"})


def test_what_cannot_be_joined_is_refused(table, few_probes):
    cube = build_cube(table[:50])
    for other, message in [
        (build_cube(table[50:90], exclude="day"), "differ in their columns: day"),
        (cube, "the same rows"),
        (fit(table[:50], k=2), "models and cubes"),
        (STORED / "version-1.cube", "format version 1"),
    ]:
        with pytest.raises(InputError, match=message):
            merge(cube, other)


def test_a_cube_without_room_for_its_list_of_files_cannot_be_updated(table, tmp_path, few_probes):
    narrow = table.select(["month", "price"])
    for number in range(40):
        write(narrow.slice(number * 50, 50), tmp_path / f"{number}.parquet")
    crowded = build_cube(tmp_path, size="3kB")
    assert "cannot tell which are new" in crowded.describe()["notes"][-1]
    with pytest.raises(InputError, match="no room for the list"):
        crowded.update(tmp_path)
