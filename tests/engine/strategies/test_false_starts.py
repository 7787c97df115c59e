"""A scan that has to start again says so in its number of passes."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import as_table, write

from dask_scalable import build_cube, fit, resume
from dask_scalable.sources.table import Partition

N_ROWS = 24_000
K = 64


def wide_table(text):
    values = np.random.default_rng(0).normal(size=(N_ROWS, 64)).astype(np.float32)
    return as_table(values).append_column("text", text)


CATEGORY = pa.array(["en", "de"] * (N_ROWS // 2))
IDENTIFIER = pa.array([f"row {number}" for number in range(N_ROWS)])


@pytest.mark.parametrize(
    ("text", "options", "passes"),
    [
        (CATEGORY, {}, 2),
        (CATEGORY.dictionary_encode(), {}, 1),
        (CATEGORY, {"categorical": "text"}, 1),
        (IDENTIFIER, {}, 1),
    ],
    ids=["found in the rows", "declared by the schema", "declared by the user", "identifier"],
)
def test_the_passes_stated_are_the_passes_made(text, options, passes, tmp_path, monkeypatch):
    path = write(wide_table(text), tmp_path / "t.parquet")
    batches = Partition.batches
    rows_read = []

    def counting(partition, columns, *others):
        if "x0" in columns:
            rows_read.append(partition.n_rows)
        return batches(partition, columns, *others)

    monkeypatch.setattr(Partition, "batches", counting)
    assert fit(path, k=K, **options).describe()["passes"] == passes
    assert sum(rows_read) == passes * N_ROWS


def test_a_resumed_job_counts_the_false_start_of_its_first_run(tmp_path):
    path = write(wide_table(CATEGORY), tmp_path / "t.parquet")

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(path, k=K, checkpoint=tmp_path / "c", on_round=interrupt)
    assert resume(tmp_path / "c").describe()["passes"] == 2


@pytest.mark.parametrize(("job", "options"), [(fit, {"k": 2}), (build_cube, {})])
def test_text_that_comes_late_in_a_csv_file_costs_a_pass(job, options, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines._MAX_SAMPLE_BYTES", 300)
    lines = ["x,code", *(f"{number % 7},{number % 3}" for number in range(200)), "1,A7"]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    assert job(tmp_path / "t.csv", **options).describe()["passes"] == 2
