import pytest
from helpers import write
from source_helpers import centre, numbers_of, sales

from dask_scalable import InputError


def test_a_file_a_folder_a_glob_and_a_list(tmp_path):
    folder = tmp_path / "t"
    values = {"a.parquet": 1, "b.parquet": 2, "deep/c.parquet": 6, "_tmp/d.parquet": 99}
    for name, value in values.items():
        write({"x": [value]}, folder / name)
    for marker in ("_SUCCESS", ".a.parquet.crc", "b.parquet.crc"):
        (folder / marker).touch()
    assert centre(folder)["x"] == pytest.approx(3)
    assert centre(folder / "*.parquet")["x"] == pytest.approx(1.5)
    assert centre(f"file://{folder}/b.parquet")["x"] == 2
    assert centre([folder / "a.parquet", folder / "deep"])["x"] == pytest.approx(3.5)
    with pytest.raises(InputError, match="twice"):
        centre([folder, folder / "deep"])


def test_linked_folders_are_followed_once(tmp_path):
    write(sales(0, 5), tmp_path / "t" / "own" / "a.parquet")
    write(sales(5, 9), tmp_path / "elsewhere" / "b.parquet")
    links = {"far": "elsewhere", "again": "elsewhere", "twin": "t/own", "loop": "t"}
    for name, target in links.items():
        (tmp_path / "t" / name).symlink_to(tmp_path / target)
    assert numbers_of(tmp_path / "t") == list(range(9))
