"""A large CSV file is shared among workers, and no line is lost, doubled or misread."""

import numpy as np
import pytest
from csv_helpers import rows_in, saved

from dask_scalable import InputError
from dask_scalable.sources.opening import open_table


@pytest.mark.parametrize("stretch", [97, 1000])
def test_stretches_share_out_every_line_once(stretch, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines.STRETCH_BYTES", stretch)
    expected = [(str(i), "é," * (i % 90) + '"') for i in range(400)]
    path = saved(
        tmp_path, "\ufeffn,word\r\n" + "".join(f'{n},"{word}""\r\n' for n, word in expected)
    )
    assert len(open_table(path).pieces(1)) > 20
    assert rows_in(path) == expected


def test_line_breaks_inside_values_are_never_misread(tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines.STRETCH_BYTES", 500)
    monkeypatch.setattr("dask_scalable.sources.formats.text.csv_stretches._BLOCK_CHARACTERS", 300)
    broken = '7,"first\n8,second\n9,third"\n' * 300
    assert len(rows_in(saved(tmp_path, "n,word\n" + broken))) == 300
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines._MAX_SAMPLE_BYTES", 2000)
    path = saved(tmp_path, "n,word\n" + '1,5" nail\n' * 300 + broken)
    with pytest.raises(InputError, match="split='no'"):
        rows_in(path)
    assert len(rows_in(path, split="no")) == 600


def test_a_large_file_on_s3_is_split_across_worker_processes(
    s3, processes, run, monkeypatch, tmp_path
):
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines.STRETCH_BYTES", 200_000)
    monkeypatch.setattr("dask_scalable.sources.table.PARTITION_ROWS", 20_000)
    values = np.random.default_rng(0).integers(0, 1000, 300_000)
    content = "x\tkind\n" + "".join(f"{value}\ta\n" for value in values)
    s3.files.pipe("bucket/big.tsv", content.encode())
    assert len(open_table("s3://bucket/big.tsv").partitions(2)) > 5
    status, out, _ = run(
        "fit",
        "s3://bucket/big.tsv",
        "-o",
        tmp_path / "m",
        "-k",
        1,
        "--scheduler",
        processes,
        "--json",
    )
    assert status == 0
    assert '"rows": 300000' in out
    assert f'"x": {values.mean():.6f}'[:-1] in out
