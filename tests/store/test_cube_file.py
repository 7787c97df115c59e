"""Cube files of every format version open, and damaged ones are refused."""

import json
import zlib

import numpy as np
import pytest
from helpers import STORED, shop_table

from dask_scalable import InputError, load


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_version_still_opens(version):
    cube = load(STORED / f"version-{version}.cube")
    sql = "SELECT count(*) AS n, sum(price) AS s FROM t WHERE city = 'Oslo' AND size > 0.3"
    (row,) = cube.query(sql, verify=shop_table(20_000)).to_pylist()
    assert row["n"] == pytest.approx(row["n_exact"], rel=0.05)
    assert row["s"] == pytest.approx(row["s_exact"], rel=0.05)


def test_the_answers_of_a_version_1_cube_are_those_of_its_release():
    cube = load(STORED / "version-1.cube")
    stored_answers = json.loads((STORED / "version-1-answers.json").read_text())
    for sql, stored_rows in stored_answers.items():
        for row, stored_row in zip(cube.query(sql).to_pylist(), stored_rows, strict=True):
            expected = {
                name: pytest.approx(value, rel=1e-6) if type(value) is float else value
                for name, value in stored_row.items()
            }
            assert row == expected


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_a_damaged_cube_is_refused_even_if_its_checksum_is_made_right(version, tmp_path):
    content = (STORED / f"version-{version}.cube").read_bytes()
    old_checksum = content[-4:]
    path = tmp_path / "damaged.cube"
    random = np.random.default_rng(0)
    n_refused = 0
    for _ in range(300):
        damaged = bytearray(content[:-4])
        damaged[random.integers(len(damaged))] ^= 1 << random.integers(8)
        path.write_bytes(damaged + old_checksum)
        with pytest.raises(InputError):
            load(path)

        path.write_bytes(damaged + zlib.crc32(damaged).to_bytes(4, "little"))
        try:
            load(path).query("SELECT city, avg(price) FROM t WHERE units > 2 GROUP BY city")
        except InputError:
            n_refused += 1
    assert n_refused > 50
