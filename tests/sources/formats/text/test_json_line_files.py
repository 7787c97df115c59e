import gzip
import json
from datetime import datetime

import pytest
from source_helpers import TABLE, read

import dask_scalable as ds


def write_lines(path, rows):
    content = "".join(json.dumps(row) + "\n" for row in rows).encode()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


@pytest.mark.parametrize("name", ["t.jsonl", "t.ndjson.gz"])
def test_json_lines_in_stretches(name, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines.STRETCH_BYTES", 9000)
    assert read(write_lines(tmp_path / name, TABLE.to_pylist())) == TABLE.to_pylist()


def test_json_lines_types(tmp_path):
    rows = [
        {
            "n": 1,
            "at": "2024-01-02T03:04:05Z",
            "zip": "01234",
            "price": "1.50",
            "v": [1, 2],
            "s": {"a": 1},
        },
        {"n": "NA", "at": None, "zip": "99999", "price": "2", "v": [0.5, 1], "ok": True},
    ]
    assert [tuple(row.values()) for row in read(write_lines(tmp_path / "t.jsonl", rows))] == [
        (1, datetime(2024, 1, 2, 3, 4, 5), "01234", 1.5, [1, 2], {"a": 1}, None),
        (None, None, "99999", 2, [0.5, 1], None, True),
    ]


def test_json_lines_that_change_after_the_first_lines(tmp_path):
    path = tmp_path / "t.jsonl"
    first_rows = [{"x": 1, "y": 1}] * 80_000
    with pytest.warns(ds.DataWarning, match="first lines lack them: z"):
        model = ds.fit(write_lines(path, [*first_rows, {"x": 0.5, "y": 1, "z": 2}]), k=1)
    assert model.centers()[0, 0] == pytest.approx(1 - 0.5 / 80_001, abs=1e-12)
    with pytest.raises(ds.InputError, match=r"'y'.*'many'"):
        ds.fit(write_lines(path, [*first_rows, {"x": 1, "y": "many"}]), k=1)
    for rows in ([*first_rows, [1, 2]], [first_rows[:2]]):
        with pytest.raises(ds.InputError, match="not one JSON object"):
            ds.fit(write_lines(path, rows), k=1)


@pytest.mark.parametrize("n_rows_before", [1, 3000])
@pytest.mark.parametrize("half", [0xD83D, 0xDE00])
def test_half_a_character_is_refused_by_its_key(half, n_rows_before, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines._MAX_SAMPLE_BYTES", 2**15)
    rows = [{"x": 0.5, "said": "😀 \\ud83d"}] * n_rows_before
    assert read(write_lines(tmp_path / "t.jsonl", rows)) == rows
    path = write_lines(tmp_path / "t.jsonl", [*rows, {"x": 0.5, "said": f"cut {chr(half)}"}])
    with pytest.raises(ds.InputError, match=r"Key 'said' of .*t\.jsonl has a lone surrogate"):
        read(path)
