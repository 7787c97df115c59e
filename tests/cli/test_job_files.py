"""Job files, and the examples in jobs/."""

import json
import os
import re
import socket
import ssl
import subprocess

import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import ROOT, blobs, shop_table, write
from processes import Processes

from dask_scalable import fit, load


@pytest.fixture
def places(tmp_path, monkeypatch):
    write(shop_table(3000), tmp_path / "table" / "monday.parquet")
    for name, value in {"TABLE": tmp_path / "table", "OUT": tmp_path, "CUBE_SIZE": "5kB"}.items():
        monkeypatch.setenv(name, str(value))
    return tmp_path


def test_the_sweep_and_its_nightly_update(places, run):
    assert len(json.loads(run("run", ROOT / "jobs/sweep.toml", "--json")[1])["models"]) == 14
    for day, rows in (("tuesday", 100), (None, 0), ("thursday", 50)):
        if day:
            write(shop_table(rows), places / "table" / f"{day}.parquet")
        assert run("run", ROOT / "jobs/nightly-update.toml")[0] == 0
    document = load(places / "sweep.model").describe()
    assert document["rows"] == 3150
    assert sum(document["weights"]) == pytest.approx((3000 * 0.98 + 100) * 0.98 + 50)


def test_the_cube_job(places, run):
    cube, answer = json.loads(run("run", ROOT / "jobs/cube.toml", "--json")[1])["steps"]
    assert cube["bytes"] <= 5000
    assert answer["rows"][0]["count(*)_exact"] == 3000


def read_without_a_certificate(connection, authority):
    context = ssl.create_default_context(cafile=authority)
    with context.wrap_socket(connection, server_hostname="dask") as encrypted:
        if not encrypted.recv(1):
            raise ConnectionResetError


def test_the_segmentation_job_over_mutual_tls_with_everything_on_s3(s3, tmp_path):
    key = tmp_path / "key"
    cert = tmp_path / "cert"
    command = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=dask -keyout {key} -out {cert}"
    subprocess.run(command.split(), check=True, capture_output=True)
    tls = ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
    s3.files.mkdir("shop")
    values = blobs(600_000, 3, 2)[0]
    for number, part in enumerate(np.array_split(values, 3)):
        s3.files.put(str(write(part, tmp_path / "part.parquet")), f"shop/table/{number}.parquet")
    shared = f'tls_ca_file = "{cert}"\ntls_cert = "{cert}"\ntls_key = "{key}"\n'
    (tmp_path / "job.toml").write_text(shared + (ROOT / "jobs/segmentation.toml").read_text())
    with Processes() as started:
        _, address = started.scheduler(*tls, protocol="tls")
        for _ in range(2):
            started.worker(address, *tls)
        environment = os.environ | {"BUCKET": "shop", "DASK_SCHEDULER_ADDRESS": address}
        for is_restart in (False, True):
            job = started.command("run", tmp_path / "job.toml", env=environment)
            _, err = job.communicate(timeout=240)
            assert (job.returncode, "Taking up" in err) == (0, is_restart), err
        port = int(address.split(":")[-1])
        stranger = socket.create_connection(("127.0.0.1", port), timeout=30)
        with pytest.raises((ssl.SSLError, ConnectionError)):
            read_without_a_certificate(stranger, authority=cert)
    model = load("s3://shop/segments.model")
    assert model.describe() == fit("s3://shop/table/", max_k=20).describe()
    labelled = pq.read_table("shop/labelled", filesystem=s3.files)
    assert np.bincount(labelled["cluster"].to_pylist()).tolist() == model.describe()["counts"]
    assert s3.files.exists("shop/segments.html")


@pytest.mark.parametrize(
    "arguments",
    [
        [
            "fit",
            "table",
            "-o",
            "odd ${name}",
            "-k",
            "2,3",
            "--where",
            "city = 'O''Hare'",
            "--importance",
            "price=2",
            "--json",
        ],
        ["refit", "m", "-o", "m2", "-k", 3, "--json"],
        ["query", "m", "SELECT avg(price) FROM t", "--clusters-only", "--json"],
        ["show", "m", "--model", 0, "--json"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_any_command_line_can_be_saved_and_gives_the_same(arguments, places, run, monkeypatch):
    monkeypatch.chdir(places)
    fit("table", k=2).save("m")
    assert run(*arguments, "--save-job", "job.toml")[:2] == (0, "")
    assert sorted(os.listdir()) == ["job.toml", "m", "table"]
    assert run("run", "job.toml")[:2] == run(*arguments)[:2]


FIT = 'command = "fit"\nsource = "${TABLE}"\noutput = "${OUT}/m"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FIT + "colums = 'a'", "no key 'colums'. Did you mean 'columns'"),
        (FIT + "k = 0", "-k 0 will not do"),
        (FIT + "workers = 'many'", "not a valid integer"),
        (FIT + "json = 1", "true or false"),
        (FIT + "seed = {a = 1}", "must be text, a number"),
        (FIT + "where = '${UNSET_VARIABLE}'", "environment variable UNSET_VARIABLE"),
        (FIT + "[storage.s3]\nsecret = 'hunter2'", "secret is a secret"),
        (FIT + "k = ", "not TOML.*line 4|not TOML.*end of document"),
        ('command = "fitt"', "Did you mean 'fit'"),
        ('command = "run"', "needs a command"),
        (
            f"[[steps]]\n{FIT}k = 2\n[[steps]]\ncommand = 'predict'",
            "step 2: predict needs the key 'input'",
        ),
        (f"sede = 1\n[[steps]]\n{FIT}", "no step takes 'sede'"),
    ],
)
def test_a_mistake_is_named_before_any_step_runs(text, message, places, run):
    (places / "job.toml").write_text(text)
    status, _, err = run("run", places / "job.toml")
    assert status == 2
    assert re.search(rf"job\.toml: .*({message})", err)
    assert "hunter2" not in err
    assert not (places / "m").exists()


def test_mangled_job_files_are_valid_or_refused(places, run, monkeypatch):
    monkeypatch.setenv("BUCKET", "b")
    random = np.random.default_rng(0)
    statuses = set()
    lines = [
        line
        for path in sorted(ROOT.glob("jobs/*.toml"))
        for line in path.read_text().splitlines()
        if line and not line.startswith("#")
    ]
    odd = [
        "[]",
        "{}",
        "true",
        "nan",
        "inf",
        "-1",
        "1e999",
        "2024-01-01",
        '""',
        '"--help"',
        '"\\u0000"',
        "[[1]]",
        '["-o"]',
        "9" * 30,
    ]
    keys = [
        "k",
        "steps",
        "storage",
        "command",
        "source",
        "output",
        "memory",
        "init",
        "wait",
        "importance",
        "size",
        "max_time",
    ]
    for _ in range(400):
        text = FIT.splitlines() if random.random() < 0.7 else []
        text += random.choice(lines, random.integers(3)).tolist()
        key = random.choice(keys)
        odd_line = f"{key} = {random.choice(odd)}"
        text = [line for line in text if not line.startswith(f"{key} ")]
        if random.integers(2):
            text.insert(0, odd_line)
        (places / "job.toml").write_text("\n".join(text))
        status, _, err = run("run", places / "job.toml", "--check")
        assert status in (0, 2), (text, err)
        statuses.add(status)
    assert statuses == {0, 2}
