"""A scheduler that starts late is waited for, but not one that can never be reached."""

import time
from contextlib import ExitStack

import pytest
from distributed import LocalCluster
from helpers import write
from processes import free_port
from source_helpers import ONE_COLUMN

from dask_scalable import load
from dask_scalable.engine.running import distributed


@pytest.fixture
def fit_on(run, tmp_path, monkeypatch):
    table = write(ONE_COLUMN, tmp_path / "t.parquet")
    monkeypatch.setattr(distributed, "_CONNECT_SECONDS", 0.5)
    return lambda *flags: run("fit", table, "-k", 2, "-o", tmp_path / "m", "--scheduler", *flags)


def test_a_scheduler_that_starts_late_is_waited_for(fit_on, tmp_path, monkeypatch):
    port = free_port()
    try_to_connect = distributed._try_to_connect
    n_misses = 0

    def start_after_two_misses(*arguments):
        nonlocal n_misses
        client = try_to_connect(*arguments)
        n_misses += client is None
        if client is None and n_misses == 2:
            cluster = LocalCluster(
                n_workers=1,
                processes=False,
                host="127.0.0.1",
                protocol="tcp://",
                scheduler_port=port,
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
            )
            stack.enter_context(cluster)
            monkeypatch.setattr(distributed, "_CONNECT_SECONDS", 10)
        return client

    monkeypatch.setattr(distributed, "_try_to_connect", start_after_two_misses)
    with ExitStack() as stack:
        status, _, err = fit_on(f"tcp://127.0.0.1:{port}", "--wait", 60)
    assert status == 0
    assert err.count("Waiting up to 60 s for it") == 1
    assert load(tmp_path / "m").describe()["rows"] == 6000


def test_a_scheduler_that_never_comes_is_a_failure_after_the_wait(fit_on):
    began = time.monotonic()
    status, _, err = fit_on(f"tcp://127.0.0.1:{free_port()}", "--wait", 1.2)
    assert time.monotonic() - began >= 1.2
    assert status == 1
    assert "--wait" in err


@pytest.mark.parametrize(
    "address", ["127.0.0.1", "tcp://127.0.0.1:port", "tcp://127.0.0.1:99999", "odd://127.0.0.1:1"]
)
def test_a_malformed_address_is_not_waited_for(address, fit_on):
    status, _, err = fit_on(address, "--wait", 5)
    assert status == 2
    assert "Waiting" not in err


def test_bad_tls_files_are_not_waited_for(fit_on, tmp_path):
    (tmp_path / "pem").write_text("no certificate")
    flags = ["--tls-ca-file", tmp_path / "pem", "--tls-cert", tmp_path / "pem"]
    status, _, err = fit_on(f"tls://127.0.0.1:{free_port()}", "--wait", 5, *flags)
    assert status == 2
    assert "--tls" in err
    assert "Waiting" not in err
