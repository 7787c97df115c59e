"""What a model holds of a lake table, against what the table's own library reads."""

import random
from contextlib import closing, contextmanager

import pytest
from lake_tables import REGIONS, DeltaSales, IcebergSales, sales_in, vacuum

import dask_scalable as ds
from dask_scalable.history import SourceFile


@pytest.fixture(params=[DeltaSales, IcebergSales])
def lake(request, tmp_path):
    with closing(request.param(tmp_path)) as lake:
        lake.append(sales_in(REGIONS, 0, 90))
        yield lake


def fit(source, **options):
    return ds.fit(source, k=1, columns=["n", "amount"], scale="none", **options)


def totals_in(model):
    document = model.describe()
    (centre,) = document["centers"]
    n_rows = document["rows"]
    return n_rows, round(centre["n"] * n_rows), round(centre["amount"] * n_rows)


def totals_of(lake, regions=REGIONS, min_n=0):
    rows = [row for row in lake.rows() if row["region"] in regions and row["n"] >= min_n]
    return len(rows), sum(row["n"] for row in rows), sum(row["amount"] for row in rows)


def reloaded(model, folder, has_ledger=True):
    """Return the model as it is loaded from a file, which need not have a ledger."""
    as_entry = SourceFile.as_entry
    with pytest.MonkeyPatch.context() as patch:
        if not has_ledger:
            patch.setattr(SourceFile, "as_entry", lambda file: as_entry(file._replace(ledger=None)))
        model.save(folder / "stored.model")
    return ds.load(folder / "stored.model")


@contextmanager
def damaged(file, part):
    """Spoil a file's "footer" or its first "page", and repair it afterwards."""
    content = file.read_bytes()
    start = len(content) - 16 if part == "footer" else 4
    file.write_bytes(content[:start] + b"\xff" * 16 + content[start + 16 :])
    yield
    file.write_bytes(content)


class RandomHistory:
    """Changes a table and updates a model of it, in a random order."""

    def __init__(self, lake, folder, seed):
        self.lake = lake
        self.folder = folder
        self.random = random.Random(seed)
        self.next_n = 1000
        self.model = None
        self.regions_read = set()
        self.may_refuse = False

    def run(self, n_steps):
        self.append()
        steps = [self.append, self.compact, self.delete, self.read_part, self.read_all]
        self.read_part()
        for step in self.random.choices(steps, weights=[5, 4, 1, 6, 1], k=n_steps):
            step()
        self.read_all()

    def some_regions(self):
        return self.random.sample(REGIONS, self.random.randint(1, 3))

    def append(self):
        self.lake.append(sales_in(self.some_regions(), self.next_n, self.next_n + 60))
        self.next_n += 60

    def compact(self):
        if self.random.random() < 0.5:
            self.append()
        self.lake.compact(self.some_regions())

    def delete(self):
        row = self.random.choice(sorted(self.lake.rows(), key=lambda row: row["n"]))
        self.lake.delete(f"n = {row['n']}")
        self.may_refuse |= row["region"] in self.regions_read

    def read_part(self):
        kind = self.random.choice(["region", "region", "limit", "footer", "page"])
        if kind == "region":
            region = self.random.choice(REGIONS)
            self.read(self.lake.folder_of(region), [region])
            if self.regions_read == {region}:
                assert totals_in(self.model) == totals_of(self.lake, [region])
        elif kind == "limit":
            self.read(self.lake.source, REGIONS, max_rows=20)
        else:
            files = sorted(
                self.lake.live_files(), key=lambda file: (file.parent, file.stat().st_mtime)
            )
            with damaged(self.random.choice(files), kind):
                self.read(self.lake.source, REGIONS, unreadable="skip")

    def read_all(self):
        self.read(self.lake.source, REGIONS)
        assert totals_in(self.model) == totals_of(self.lake)

    def read(self, source, regions, **options):
        """Update the model. If that is refused, as only a deletion may cause, fit anew."""
        if self.model is not None:
            try:
                self.model = self.model.update(source, **options)
            except ds.InputError as refusal:
                if not (self.may_refuse and "deleted or changed" in str(refusal)):
                    raise
                self.model = None
        if self.model is None:
            self.model = fit(source, **options)
            self.regions_read = set()
            self.may_refuse = False
        self.regions_read.update(regions)
        self.model = reloaded(self.model, self.folder)


@pytest.mark.parametrize("seed", range(4))
def test_a_model_holds_the_rows_of_the_table_after_any_history(lake, tmp_path, seed, monkeypatch):
    # A limit then leaves whole row groups unread, and draws no sample.
    monkeypatch.setattr("dask_scalable.engine.running.planning._MIN_PARTITION_ROWS", 1)
    RandomHistory(lake, tmp_path, seed).run(n_steps=12)


def one_region_through_a_compaction(lake, begin=fit):
    """Return a model or cube of region a, most of whose rows are in a file that it never read."""
    lake.append(sales_in(REGIONS, 90, 120))
    model = begin(lake.folder_of("a"))
    lake.compact()
    lake.append(sales_in(REGIONS, 120, 150))
    return model.update(lake.folder_of("a"))


@pytest.mark.parametrize("has_ledger", [True, False])
def test_other_partitions_are_new_after_a_compaction(lake, tmp_path, has_ledger):
    model = reloaded(one_region_through_a_compaction(lake), tmp_path, has_ledger)
    assert totals_in(model) == totals_of(lake, "a")
    # Each compacted file has only held rows or only new ones, so the replaced files are not needed.
    vacuum(lake)
    assert totals_in(model.update(lake.source)) == totals_of(lake)


@pytest.mark.parametrize("has_ledger", [True, False])
def test_a_skipped_file_is_read_once_it_is_repaired(lake, tmp_path, has_ledger):
    first_files = lake.live_files()
    lake.append(sales_in(REGIONS, 90, 120))
    with damaged(first_files[0], "footer"):
        model = fit(lake.source, unreadable="skip")
    lake.compact()
    lake.append(sales_in(REGIONS, 120, 150))
    with damaged(first_files[0], "footer"):
        model = reloaded(model.update(lake.source, unreadable="skip"), tmp_path, has_ledger)
    assert model.describe()["rows"] == 120
    assert totals_in(model.update(lake.source)) == totals_of(lake)


def test_a_cube_stores_its_ledger(lake, tmp_path, few_probes):
    cube = one_region_through_a_compaction(
        lake, lambda source: ds.build_cube(source, columns=["n"])
    )
    cube.save(tmp_path / "stored.cube")
    lake.expire_history()
    cube = ds.load(tmp_path / "stored.cube").update(lake.source)
    assert cube.describe()["rows"] == 150


def test_a_filtered_model_needs_no_history_before_its_last_update(lake, tmp_path):
    lake.append(sales_in(REGIONS, 90, 120))
    model = fit(lake.source, where="n >= 100")
    for start in (120, 150):
        lake.compact()
        lake.append(sales_in(REGIONS, start, start + 30))
        model = reloaded(model.update(lake.source), tmp_path)
        assert totals_in(model) == totals_of(lake, min_n=100)
        lake.expire_history()
        vacuum(lake)


def test_without_ledger_and_history_only_a_model_of_every_row_is_updated(lake, tmp_path):
    whole = fit(lake.source)
    part = reloaded(one_region_through_a_compaction(lake), tmp_path, has_ledger=False)
    whole = reloaded(whole.update(lake.source), tmp_path, has_ledger=False)
    lake.expire_history()
    lake.append(sales_in(REGIONS, 150, 180))
    assert totals_in(whole.update(lake.source)) == totals_of(lake)
    with pytest.raises(ds.InputError, match=r"(?i)expired.*fit anew"):
        part.update(lake.source)


def test_merged_models_share_no_compacted_rows(lake, tmp_path):
    model = one_region_through_a_compaction(lake)
    files = [file for file in lake.live_files() if file.parent == lake.folder_of("a")]
    compacted = max(files, key=lambda file: file.stat().st_size)
    for first in (model, reloaded(model, tmp_path, has_ledger=False)):
        with pytest.raises(ds.InputError, match="before and after a compaction"):
            ds.merge(fit(compacted), first)
    merged = ds.merge(model, fit(lake.folder_of("b")))
    lake.compact()
    assert totals_in(merged.update(lake.source)) == totals_of(lake)
