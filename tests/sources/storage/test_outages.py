"""A full disk or a failing store ends a job with status 1, and bad input with status 2."""

import resource
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from helpers import write
from source_helpers import ONE_COLUMN

import dask_scalable as ds


@pytest.fixture(scope="module")
def model():
    return ds.fit(ONE_COLUMN, k=3)


@contextmanager
def file_size_limit(n_bytes):
    earlier = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, earlier[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, earlier)


@pytest.mark.parametrize(
    "command",
    [
        "fit t.parquet -k 3 -o out",
        "fit t.parquet -k 3 -o out --checkpoint c",
        "fit t.parquet -k 3 -o out --save-job job.toml",
        "refit m -k 2 -o out",
        "report m -o out.html",
        "predict m t.parquet -o out/",
    ],
)
def test_a_limit_on_file_size_is_a_failure(command, model, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(ONE_COLUMN, tmp_path / "t.parquet")
    model.save("m")
    with file_size_limit(20):
        status, _, err = run(*command.split())
    assert status == 1
    assert "Error: Cannot write" in err
    assert "File too large. Raise the limit on file size" in err


def test_a_folder_as_output_or_an_unknown_bucket_is_bad_input(model, run, s3, tmp_path):
    model.save(tmp_path / "m")
    assert run("refit", tmp_path / "m", "-k", 2, "-o", tmp_path)[0] == 2
    assert run("refit", tmp_path / "m", "-k", 2, "-o", "s3://no-such-bucket/m")[0] == 2


@contextmanager
def store_that_answers(status):
    """Serve one status for every request, or with None, hang up. Yield the options for s3fs."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            if status is not None:
                self.send_response(status)
                self.send_header("Content-Length", "0")
                self.end_headers()

        do_GET = do_HEAD = do_PUT = answer  # noqa: N815

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield {
            "endpoint_url": f"http://127.0.0.1:{server.server_port}",
            "config_kwargs": {"retries": {"total_max_attempts": 1}},
        }
        server.shutdown()


@pytest.mark.parametrize(
    ("status", "is_outage"),
    [(503, True), (500, True), (429, True), (None, True), (400, False), (403, False)],
)
def test_a_store_that_keeps_failing_is_told_from_one_that_refuses(
    status, is_outage, model, monkeypatch
):
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    with store_that_answers(status) as options:
        for attempt in (model.save, ds.load, ds.fit):
            with pytest.raises(ds.InputError, match="s3://bucket/m") as caught:
                attempt("s3://bucket/m", storage_options=options)
            assert isinstance(caught.value, ds.Failure) == is_outage


@pytest.mark.parametrize("command", ["show", "run"])
def test_a_web_server_that_keeps_failing_is_no_missing_file(command, run):
    with store_that_answers(503) as options:
        status, _, err = run(command, options["endpoint_url"] + "/file")
    assert status == 1
    assert "Service Unavailable" in err
