"""Stores as they behave: credentials that expire, rights on a prefix, ETags that are no hashes."""

import errno
import itertools
import json
import re
from urllib.parse import parse_qs

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from helpers import write
from source_helpers import ONE_COLUMN, content_of

import dask_scalable as ds

FLAGS = ["-k", 5, "--exclude", "unused", "--cells", 512, "--json"]


@pytest.fixture
def store(s3):
    yield s3
    s3.denial = None
    s3.fault = None


@pytest.mark.parametrize("extra_flags", [["--unreadable", "skip"], ["--memory", "60MB"]])
def test_expired_credentials_stop_the_job_and_keep_its_progress(
    extra_flags, store, remote, run, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    _, out, _ = run("fit", remote, "-o", "whole", *FLAGS, *extra_flags)
    expected = json.loads(out)

    store.served.clear()
    store.denial = lambda *_: "ExpiredToken" if sum(store.served) > 30e6 else None
    status, _, err = run("fit", remote, "-o", "s3://bucket/expired/m", *FLAGS, *extra_flags)
    assert status == 1
    assert "Renew the credentials" in err
    assert "damaged" not in err

    store.denial = None
    resume_command = re.search("dask-scalable (resume .*)", err)[1]
    status, out, _ = run(*resume_command.split(), "--json")
    assert status == 0
    assert json.loads(out) == expected


def deny_after(n_allowed, file_name):
    """Return a rule for the store that refuses one file after this many requests for it."""
    request_numbers = itertools.count(1)

    def denial(method, path, query):
        if path.endswith(file_name) and next(request_numbers) > n_allowed:
            return "AccessDenied"
        return None

    return denial


@pytest.mark.parametrize("suffix", ["parquet", "csv", "jsonl", "arrow", "npy"])
def test_a_denied_file_of_any_format_is_never_skipped(suffix, store):
    writers = {
        "parquet": pq.write_table,
        "csv": pyarrow.csv.write_csv,
        "jsonl": lambda table, to: table.to_pandas().to_json(to, orient="records", lines=True),
        "arrow": lambda table, to: table.to_pandas().to_feather(to),
        "npy": lambda table, to: np.save(to, table["x"]),
    }
    folder = f"bucket/denied-{suffix}"
    content = content_of(ONE_COLUMN, writers[suffix])
    store.files.pipe({f"{folder}/a.{suffix}": content, f"{folder}/b.{suffix}": content})
    for n_allowed in itertools.count():
        store.denial = deny_after(n_allowed, f"b.{suffix}")
        try:
            n_rows = ds.fit(f"s3://{folder}", k=3, unreadable="skip").describe()["rows"]
        except ds.Failure:
            continue
        assert n_rows == 12_000
        assert n_allowed > 1
        break


def test_a_failing_disk_is_no_damage(tmp_path, monkeypatch):
    def failing(*_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr("dask_scalable.sources.formats.row_groups.RowGroup._decode", failing)
    with pytest.raises(ds.Failure, match="Input/output error"):
        ds.fit(write(ONE_COLUMN, tmp_path / "t.parquet"), k=3, unreadable="skip")


def test_a_result_that_the_store_refuses_is_kept(store, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store.denial = lambda method, *_: method == "PUT" and "ExpiredToken"
    status, _, err = run(
        "fit", write(ONE_COLUMN, tmp_path / "t.parquet"), "-k", 3, "-o", "s3://bucket/late.model"
    )
    assert status == 2
    assert ds.load(re.search(r"kept in (.*)\.", err)[1]).describe()["rows"] == 6000


def test_rights_on_one_prefix_are_enough(store, run):
    def deny_outside(method, path, query):
        key = path.removeprefix("/bucket").lstrip("/") or parse_qs(query).get("prefix", [""])[0]
        return None if key.startswith("team/") else "AccessDenied"

    store.files.pipe("bucket/team/t/a.parquet", content_of(ONE_COLUMN))
    store.denial = deny_outside
    home = "s3://bucket/team"
    assert run("fit", f"{home}/t/", "-k", 3, "-o", f"{home}/m", "--checkpoint", f"{home}/c")[0] == 0
    assert run("predict", f"{home}/m", f"{home}/t", "-o", f"{home}/out/")[0] == 0
    assert run("report", f"{home}/m", "-o", f"{home}/r.html")[0] == 0
    status, _, err = run("fit", f"{home}/t/", "-k", 3, "-o", "s3://bucket/other/m")
    assert status == 2
    assert "Scanning" not in err


def upload_in_parts(store, key, content):
    """Store a file by a multipart upload, which gives it an ETag that is no hash."""
    call = store.files.call_s3
    upload = {"Bucket": "bucket", "Key": key}
    upload["UploadId"] = call("create_multipart_upload", **upload)["UploadId"]
    etag = call("upload_part", PartNumber=1, Body=content, **upload)["ETag"]
    parts = [{"PartNumber": 1, "ETag": etag}]
    call("complete_multipart_upload", MultipartUpload={"Parts": parts}, **upload)


def test_a_file_counts_once_whatever_becomes_of_its_etag(store):
    plain = {"compression": "none", "use_dictionary": False}
    content = content_of(ONE_COLUMN, **plain)
    reordered = content_of(ONE_COLUMN.take(np.roll(np.arange(6000), 1)), **plain)
    negated = content_of(pa.table({"x": -ONE_COLUMN["x"].to_numpy()}), **plain)
    folder = "s3://bucket/moves"
    upload_in_parts(store, "moves/a.parquet", content)
    model = ds.fit(folder, k=3)

    store.files.pipe("bucket/moves/a.parquet", content)
    assert model.update(folder).describe()["rows"] == 6000

    upload_in_parts(store, "moves/a.parquet", content)
    store.files.pipe("bucket/moves/copy.parquet", content)
    store.files.pipe("bucket/moves/same-footer.parquet", reordered)
    assert model.update(folder).describe()["rows"] == 12_000

    store.files.rm(["bucket/moves/a.parquet", "bucket/moves/same-footer.parquet"])
    with pytest.warns(ds.DataWarning, match="has their rows already"):
        assert model.update(folder).describe()["rows"] == 6000
    with pytest.raises(ds.InputError, match="both hold"):
        ds.merge(model, ds.fit(folder, k=3))

    store.files.pipe("bucket/moves/a.parquet", negated)
    with pytest.raises(ds.InputError, match="Changed since"):
        model.update(folder)
