"""Stores as they behave: credentials that expire, rights on one prefix, ETags that are no hashes, and web servers."""

import errno
import io
import itertools
import json
import re
import threading
from urllib.parse import parse_qs

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from helpers import write
from werkzeug import Request, Response
from werkzeug.serving import make_server

import dask_scalable as ds

FLAGS = ["-k", 5, "--exclude", "unused", "--cells", 512, "--json"]
TABLE = pa.table({"x": np.arange(6000) % 3 * 10 + np.random.default_rng(0).normal(size=6000)})


def content_of(table, writer=pq.write_table, **options):
    writer(table, buffer := io.BytesIO(), **options)
    return buffer.getvalue()


@pytest.fixture
def store(s3):
    yield s3
    s3.denial = s3.fault = None


@pytest.mark.parametrize("more", [["--unreadable", "skip"], ["--memory", "60MB"]])
def test_expired_credentials_stop_the_job_and_keep_its_progress(
    more, store, remote, run, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    expected, served = json.loads(run("fit", remote, "-o", "whole", *FLAGS, *more)[1]), store.served
    served.clear()
    store.denial = lambda *_: sum(served) > 30e6 and "ExpiredToken"
    status, _, err = run("fit", remote, "-o", "s3://bucket/expired/m", *FLAGS, *more)
    assert status == 1
    assert "Renew the credentials" in err
    assert "damaged" not in err
    store.denial = None
    status, out, _ = run(*re.search("dask-scalable (resume .*)", err)[1].split(), "--json")
    assert (status, json.loads(out)) == (0, expected)


@pytest.mark.parametrize("name", ["parquet", "csv", "jsonl", "arrow", "npy"])
def test_a_denied_file_of_any_format_is_never_skipped(name, store):
    writers = {
        "parquet": pq.write_table,
        "csv": pyarrow.csv.write_csv,
        "jsonl": lambda table, to: table.to_pandas().to_json(to, orient="records", lines=True),
        "arrow": lambda table, to: table.to_pandas().to_feather(to),
        "npy": lambda table, to: np.save(to, table["x"]),
    }
    store.files.pipe(
        {f"bucket/denied-{name}/{n}.{name}": content_of(TABLE, writers[name]) for n in "ab"}
    )
    for allowed in itertools.count():
        requests = itertools.count(1)
        store.denial = lambda _, path, __: (
            path.endswith(f"b.{name}") and next(requests) > allowed and "AccessDenied"
        )  # noqa: B023
        try:
            rows = ds.fit(f"s3://bucket/denied-{name}", k=3, unreadable="skip").describe()["rows"]
        except ds.Failure:
            continue
        assert (rows, allowed > 1) == (12_000, True)
        break


def test_a_failing_disk_is_no_damage(tmp_path, monkeypatch):
    def failing(*_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr("dask_scalable.sources.formats.row_groups.RowGroup._decoded", failing)
    with pytest.raises(ds.Failure, match="Input/output error"):
        ds.fit(write(TABLE, tmp_path / "t.parquet"), k=3, unreadable="skip")


def test_a_result_that_the_store_refuses_is_kept(store, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store.denial = lambda method, *_: method == "PUT" and "ExpiredToken"
    status, _, err = run(
        "fit", write(TABLE, tmp_path / "t.parquet"), "-k", 3, "-o", "s3://bucket/late.model"
    )
    assert status == 2
    assert ds.load(re.search(r"kept in (.*)\.", err)[1]).describe()["rows"] == 6000


def test_rights_on_one_prefix_are_enough(store, run):
    def outside(_, path, query):
        key = path.removeprefix("/bucket").lstrip("/") or parse_qs(query).get("prefix", [""])[0]
        return not key.startswith("team/") and "AccessDenied"

    store.files.pipe("bucket/team/t/a.parquet", content_of(TABLE))
    store.denial, home = outside, "s3://bucket/team"
    assert (
        run("fit", f"{home}/t/", "-k", 3, "-o", f"{home}/m", "--checkpoint", f"{home}/c")[::2][0]
        == 0
    )
    assert run("predict", f"{home}/m", f"{home}/t", "-o", f"{home}/out/")[0] == 0
    assert run("report", f"{home}/m", "-o", f"{home}/r.html")[0] == 0
    status, _, err = run("fit", f"{home}/t/", "-k", 3, "-o", "s3://bucket/other/m")
    assert (status, "Scanning" in err) == (2, False)


def in_parts(store, key, content):
    call, place = store.files.call_s3, {"Bucket": "bucket", "Key": key}
    place["UploadId"] = call("create_multipart_upload", **place)["UploadId"]
    etag = call("upload_part", PartNumber=1, Body=content, **place)["ETag"]
    call(
        "complete_multipart_upload",
        MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]},
        **place,
    )


def test_a_file_counts_once_whatever_becomes_of_its_etag(store):
    plain = {"compression": "none", "use_dictionary": False}
    content, other = (
        content_of(own, **plain) for own in (TABLE, TABLE.take(np.roll(np.arange(6000), 1)))
    )
    in_parts(store, "moves/a.parquet", content)
    model, folder = ds.fit("s3://bucket/moves", k=3), "s3://bucket/moves"
    store.files.pipe("bucket/moves/a.parquet", content)
    assert model.update(folder).describe()["rows"] == 6000
    in_parts(store, "moves/a.parquet", content)
    store.files.pipe(
        {"bucket/moves/copy.parquet": content, "bucket/moves/same-footer.parquet": other}
    )
    assert model.update(folder).describe()["rows"] == 12_000
    store.files.rm(["bucket/moves/a.parquet", "bucket/moves/same-footer.parquet"])
    with pytest.warns(ds.DataWarning, match="has their rows already"):
        assert model.update(folder).describe()["rows"] == 6000
    with pytest.raises(ds.InputError, match="both hold"):
        ds.merge(model, ds.fit(folder, k=3))
    store.files.pipe(
        "bucket/moves/a.parquet", content_of(pa.table({"x": -TABLE["x"].to_numpy()}), **plain)
    )
    with pytest.raises(ds.InputError, match="Changed since"):
        model.update(folder)


@pytest.fixture(scope="module")
def web():
    """Serves /HOW/t.FORMAT, by GET and with a signature only."""
    contents = {"parquet": content_of(TABLE), "csv": content_of(TABLE, pyarrow.csv.write_csv)}

    @Request.application
    def application(request):
        how, content = request.path.split("/")[1], contents[request.path.rpartition(".")[2]]
        if request.method != "GET" or request.args.get("Signature") != "s3cret":
            return Response(status=403)
        reply = Response(iter([content]) if how == "no-length" else content)
        return reply.make_conditional(request, True, len(content)) if how == "ranges" else reply

    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}/{{}}?Credential=key/2026/region/s3&Signature=s3cret&a=b/c"
    server.shutdown()


@pytest.mark.parametrize(
    "name", ["ranges/t.parquet", "ranges/t.csv", "whole/t.parquet", "whole/t.csv"]
)
def test_a_signed_url_is_read_and_its_query_goes_nowhere(name, web, run, tmp_path):
    status, out, err = run(
        "fit",
        web.format(name),
        "-k",
        3,
        "-o",
        tmp_path / "m",
        "--checkpoint",
        tmp_path / "c",
        "--json",
    )
    assert (status, json.loads(out)["counts"], list(json.loads(out)["centers"][0])) == (
        0,
        [2000] * 3,
        ["x"],
    )
    assert (
        b"s3cret"
        not in (tmp_path / "m").read_bytes() + (tmp_path / "c").read_bytes() + (out + err).encode()
    )
    status, _, err = run("fit", web.format(name).replace("s3cret", "s3cret2"), "-o", tmp_path / "m")
    assert (status, "403" in err, "s3cret" in err) == (2, True, False)


def test_a_server_without_lengths_or_ranges_is_refused_by_name(web, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.storage.web._MOST_BYTES_WITHOUT_RANGES", 1000)
    for how, lack in (
        ("no-length", "does not tell the length"),
        ("whole", "serves no byte ranges"),
    ):
        with pytest.raises(ds.InputError, match=f"{lack} of http://.*/t.csv, .* Download it"):
            ds.fit(web.format(f"{how}/t.csv"), k=3)
