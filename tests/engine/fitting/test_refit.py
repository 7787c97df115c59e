"""Other models from a stored summary, without the table."""

import json

import pytest
from helpers import blobs, centres, error, write

from dask_scalable import InputError, fit


def test_refit_needs_no_data(run, tmp_path, small_partitions):
    values = blobs(30_000, 9, 4, spread=3)[0]
    source = write(values, tmp_path / "t.parquet", row_group_size=2000)
    direct = fit(source, k=9, scale="none", cells=512)
    fit(source, k=3, scale="none", cells=512).save(tmp_path / "m")
    source.unlink()
    document = json.loads(run("refit", tmp_path / "m", "-o", tmp_path / "m2", "-k", 9, "--json")[1])
    refitted = [list(centre.values()) for centre in document["centers"]]
    assert error(values, refitted) <= 1.01 * error(values, centres(direct))
    flags = ("--algorithm", "em", "--covariance", "full", "--json")
    _, out, _ = run("refit", tmp_path / "m2", "-o", tmp_path / "m2", *flags)
    document = json.loads(out)
    assert document["k"] == 9
    assert document["covariance"] == "full"
    assert document["rows"] == 30_000
    assert document["scale"] == "none"


def test_refit_refuses_what_needs_the_data():
    with pytest.raises(InputError, match="`refine` needs the data"):
        fit(blobs(50, 2, 2)[0], k=2).refit(refine=1)
