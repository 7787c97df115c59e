"""A table of many files, and a job on it that broke off."""

import shutil
from pathlib import Path
from typing import NamedTuple

import pytest
from helpers import shop_table, write

from dask_scalable import fit
from dask_scalable.engine.running.checkpointing import FileTableCheckpointer


class BrokenJob(NamedTuple):
    folder: Path
    checkpoint: Path


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """80,000 rows in 40 files."""
    folder = tmp_path_factory.mktemp("shop")
    table = shop_table(80_000)
    for number in range(40):
        write(table.slice(2000 * number, 2000), folder / f"part-{number:02d}.parquet")
    return folder


@pytest.fixture
def break_after(monkeypatch):
    """Interrupts a job when it has kept this many rounds, of any pass."""

    def arm(rounds):
        kept = []
        keep = FileTableCheckpointer.keep

        def counting(self, checkpoint):
            keep(self, checkpoint)
            kept.append(checkpoint)
            if len(kept) == rounds:
                monkeypatch.setattr(FileTableCheckpointer, "keep", keep)
                raise KeyboardInterrupt

        monkeypatch.setattr(FileTableCheckpointer, "keep", counting)

    return arm


@pytest.fixture
def broken(shop, tmp_path, break_after):
    """A copy of the table, and the checkpoint of a job on it that is half done."""
    folder = shutil.copytree(shop, tmp_path / "table")
    break_after(3)
    with pytest.raises(KeyboardInterrupt):
        fit(folder, k=3, cells=256, checkpoint=tmp_path / "c")
    return BrokenJob(folder, tmp_path / "c")
