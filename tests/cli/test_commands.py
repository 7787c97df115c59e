"""The output of the commands, and what they do with bad input."""

import json
import os
import pty
import subprocess
import sys
import tomllib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import as_table, blobs, squared_distances, write


@pytest.fixture
def source(tmp_path):
    return write(blobs(3000, 3, 2)[0], tmp_path / "table.parquet", row_group_size=500)


def test_fit_and_show_print_the_same_document(run, source, tmp_path):
    status, out, err = run("fit", source, "-o", tmp_path / "m", "-k", 3, "--json")
    document = json.loads(out)
    assert status == 0
    assert "3,000 of 3,000 rows" in err
    assert document["rows"] == 3000
    assert document["columns"] == ["x0", "x1"]
    assert document["passes"] == 1
    assert document["k"] == 3
    assert document["counts"] == sorted(np.bincount(blobs(3000, 3, 2)[1]), reverse=True)
    assert json.loads(run("show", tmp_path / "m", "--json")[1]) == document


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "are exact"),
        (["--cells", 32], "estimated from the summary"),
        (["--refine", 1], "last exact pass"),
    ],
)
def test_the_table_says_where_its_figures_come_from(run, source, tmp_path, flags, words):
    out = run("fit", source, "-o", tmp_path / "m", "-k", 3, *flags)[1]
    assert words in out
    assert out.splitlines()[2].split() == ["cluster", "rows", "share", "spread", "x0", "x1"]


def read_until_closed(terminal):
    """A terminal has no end of file: reading fails once the program has closed its side."""
    content = b""
    try:
        while True:
            content += terminal.read(4096)
    except OSError:
        return content


def test_a_terminal_gets_a_progress_bar(wide_folder, tmp_path):
    reading_end, writing_end = pty.openpty()
    program = [sys.executable, "-m", "dask_scalable"]
    command = [*program, "fit", wide_folder, "-o", tmp_path / "m", "-k", "4"]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=writing_end, env={**os.environ, "TERM": "xterm"}
    ) as process:
        os.close(writing_end)
        with open(reading_end, "rb", buffering=0) as terminal:
            seen = read_until_closed(terminal)
    assert process.returncode == 0
    assert all(word in seen.decode() for word in ("━", "of 2,400,000 rows", "rows/s", "left"))


def test_predict_keeps_order_and_columns(run, tmp_path, small_partitions):
    values = blobs(9000, 3, 2)[0]
    table = as_table(values).append_column("distance", pa.array([f"row {i}" for i in range(9000)]))
    source = write(table, tmp_path / "t.parquet", row_group_size=700)
    fitted = json.loads(
        run("fit", source, "-o", tmp_path / "m", "-k", 3, "--scale", "none", "--json")[1]
    )
    status, _, err = run("predict", tmp_path / "m", source, "-o", tmp_path / "out")
    written = pq.read_table(tmp_path / "out")
    distances = squared_distances(
        values, np.array([list(centre.values()) for centre in fitted["centers"]])
    )
    assert status == 0
    assert "predicted_distance" in err
    assert written.select(table.column_names).equals(table)
    np.testing.assert_array_equal(written["cluster"], distances.argmin(axis=1))
    np.testing.assert_allclose(written["predicted_distance"], np.sqrt(distances.min(axis=1)))


def test_predict_never_writes_over_or_leaves_half_a_table(run, source, tmp_path, small_partitions):
    run("fit", source, "-o", tmp_path / "m", "-k", 3)
    before = source.read_bytes()
    assert run("predict", tmp_path / "m", source, "-o", tmp_path)[0] == 2
    assert run("predict", tmp_path / "m", source, "-o", source)[0] == 2
    assert source.read_bytes() == before
    values = blobs(9000, 3, 2)[0]
    values[-1] = 1e200
    bad = write(values, tmp_path / "bad.parquet", row_group_size=1000)
    status, _, err = run("predict", tmp_path / "m", bad, "-o", tmp_path / "out")
    assert status == 2
    assert not (tmp_path / "out").exists()
    assert "too large" in err
    narrow = write({"x0": [1.0]}, tmp_path / "narrow.parquet")
    status, _, err = run("predict", tmp_path / "m", narrow, "-o", tmp_path / "out")
    assert status == 2
    assert "no column 'x1'" in err


def cut(path):
    path.write_bytes(path.read_bytes()[:-100])
    return path


def scrambled(path):
    content = bytearray(path.read_bytes())
    content[4:200] = bytes(range(196))
    path.write_bytes(content)
    return path


BAD = {
    "no such path": (lambda path: [path.with_name("absent.parquet"), "-k", 2], "absent.parquet"),
    "a glob without matches": (lambda path: [path.with_name("*.pq"), "-k", 2], "No data files"),
    "no such column": (lambda path: [path, "-k", 2, "--columns", "x0,x11"], "Did you mean 'x1'"),
    "a cut file": (lambda path: [cut(path), "-k", 2], "table.parquet is not a whole Parquet file"),
    "damaged pages": (lambda path: [scrambled(path), "-k", 2], "table.parquet"),
    "k of zero": (lambda path: [path, "-k", 0], "-k 0"),
    "a negative k": (lambda path: [path, "-k", -3], "at least 1"),
    "a backward range": (lambda path: [path, "-k", "9..2"], "low to high"),
    "no usable column": (lambda path: [write({"v": [[1]]}, path), "-k", 1], "no usable column"),
    "only nulls": (lambda path: [write({"v": [np.nan]}, path), "-k", 1], "no usable column"),
    "no rows": (lambda path: [write({"v": np.empty(0)}, path), "-k", 1], "no rows"),
    "too little memory": (lambda path: [path, "-k", 2, "--memory", "1kB"], "--memory"),
    "a size that is none": (lambda path: [path, "-k", 2, "--memory", "lots"], "512MB"),
    "an unknown store": (lambda path: ["nowhere://user:hunter2@x/y", "-k", 2], "nowhere://x/y"),
    "no workers": (lambda path: [path, "-k", 2, "--workers", 0], "--workers"),
    "centres that are not JSON": (lambda path: [path, "--init", path], "--init"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_exits_2_names_its_cause_and_spares_the_output(run, source, tmp_path, case):
    run("fit", source, "-o", tmp_path / "m", "-k", 2)
    before = (tmp_path / "m").read_bytes()
    arguments, words = BAD[case]
    status, out, err = run("fit", *arguments(source), "-o", tmp_path / "m")
    assert (status, out) == (2, "")
    assert words in err
    assert "Traceback" not in err
    assert "hunter2" not in err
    assert (tmp_path / "m").read_bytes() == before


def test_a_model_never_replaces_another_kind_of_file(run, source):
    before = source.read_bytes()
    status, _, err = run("fit", source, "-o", source, "-k", 2)
    assert (status, source.read_bytes()) == (2, before)
    assert "is not a model" in err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_shown_centres_can_start_a_fit(run, source, tmp_path, encoding):
    first = json.loads(run("fit", source, "-o", tmp_path / "m", "-k", 3, "--json")[1])
    (tmp_path / "start.json").write_text(json.dumps({"centers": first["centers"][::-1]}), encoding)
    second = json.loads(
        run("fit", source, "-o", tmp_path / "m", "--init", tmp_path / "start.json", "--json")[1]
    )
    assert second["counts"] == first["counts"][::-1]


def test_users_text_stays_text(run, tmp_path):
    source = write(
        {"[red]x[/]": [1.0, 2.0], "c": ["\x1b[2J:smile:", "[bold]"]}, tmp_path / "t.parquet"
    )
    out = run("fit", source, "-o", tmp_path / "m", "-k", 2)[1]
    assert all(text in out for text in ("[red]x[/]", "[bold]", "\\x1b[2J:smile:"))
    assert "\x1b" not in out


def test_help_imports_nothing_heavy():
    script = (
        "import sys, dask_scalable.cli.main; print({'numpy', 'dask', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_a_saved_job_keeps_its_condition_and_a_refit_needs_no_k(run, tmp_path):
    where = "u = 'http://a/p?id=3' AND a > 0"
    url = "https://h/t.csv?sig=secret"
    job = tmp_path / "job.toml"
    assert run("fit", url, "-o", "m", "--where", where, "--save-job", job)[0] == 0
    saved = tomllib.loads(job.read_text())
    assert saved["where"] == where
    assert "secret" not in job.read_text()
    assert run("refit", "m", "-o", "n", "--restarts", 3, "--save-job", job)[0] == 0
