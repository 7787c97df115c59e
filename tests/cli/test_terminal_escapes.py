"""Users' text cannot steer the terminal, and programs still get it as it is."""

import csv
import io
import json
import sys

import numpy as np
import pytest
from helpers import write

from dask_scalable import DataWarning, InputError, fit, load

STEERING = "\u202e\u2066\u200f\x1b\x9b\r\u2028"
ESCAPED = r"\u202e\u2066\u200f\x1b\x9b\r\u2028"
CATEGORIES = [f"a{STEERING}", "b\nc"]


@pytest.fixture
def source(tmp_path):
    group = np.arange(200) % 2
    table = {
        f"x{STEERING}": 9 * group + np.sin(np.arange(200)),
        f"empty{STEERING}": np.full(200, np.nan),
        "kind": np.array(CATEGORIES)[group],
    }
    return write(table, tmp_path / f"t{STEERING}.parquet")


def test_tables_notes_and_errors_show_escapes(source, run, tmp_path):
    model = tmp_path / f"m{STEERING}"
    cube = tmp_path / f"c{STEERING}"
    for arguments in [
        ("fit", source, "-o", model, "-k", 2),
        ("show", model),
        ("cube", source, "-o", cube),
        ("query", cube, "SELECT kind, count(*) FROM t GROUP BY kind"),
        ("fit", source, "-o", model, "--columns", "nothing"),
        ("show", tmp_path / f"gone{STEERING}"),
        ("show", model, f"extra{STEERING}"),
    ]:
        _, out, err = run(*arguments)
        assert "\\u202e" in out + err, arguments
        assert not set(out + err) & set(STEERING), arguments
        assert "b\nc" not in out + err, arguments


def test_json_and_csv_keep_the_true_values(source, run, tmp_path, monkeypatch):
    as_json = run("fit", source, "-o", tmp_path / "m", "-k", 2, "--json")[1]
    assert not set(as_json) & set(STEERING)
    assert json.loads(as_json) == load(tmp_path / "m").describe()

    as_csv = run("show", tmp_path / "m", "--csv")[1]
    rows = list(csv.DictReader(io.StringIO(as_csv, newline="")))
    assert sorted(row["kind commonest"] for row in rows) == CATEGORIES
    assert f"x{STEERING} mean" in rows[0]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    on_terminal = run("show", tmp_path / "m", "--csv")[1]
    assert f"a{ESCAPED}" in on_terminal
    assert not set(on_terminal) & set(STEERING)


def test_pythons_errors_and_warnings_show_escapes(source):
    with pytest.raises(InputError) as caught:
        fit(f"{source}.gone", k=2)
    assert ESCAPED in str(caught.value)
    assert caught.value.files == (f"{source}.gone",)
    with pytest.warns(DataWarning) as warnings:
        fit(source, k=2)
    assert any(f"empty{ESCAPED}" in str(warning.message) for warning in warnings)
