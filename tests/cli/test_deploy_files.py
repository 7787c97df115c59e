"""What can be checked of the files in deploy/, which run job files."""

import os
import shutil
import subprocess
import tomllib

import pytest
import yaml
from helpers import ROOT, shop_table, write
from processes import BIN, free_port

from dask_scalable import load


@pytest.fixture
def places(tmp_path, monkeypatch):
    write(shop_table(3000), tmp_path / "table" / "monday.parquet")
    for name, value in {"TABLE": tmp_path / "table", "OUT": tmp_path, "CUBE_SIZE": "5kB"}.items():
        monkeypatch.setenv(name, str(value))
    return tmp_path


FIT = 'command = "fit"\nsource = "${TABLE}"\noutput = "${OUT}/m"\n'


def test_the_kubernetes_pods_and_service_fit_their_schemas_and_name_a_real_job():
    import kubernetes_validate

    spec = yaml.safe_load((ROOT / "deploy/daskjob.yaml").read_text())["spec"]
    cluster = spec["cluster"]["spec"]
    parts = [
        ("Pod", part["spec"]) for part in (spec["job"], cluster["worker"], cluster["scheduler"])
    ]
    for kind, part in [*parts, ("Service", cluster["scheduler"]["service"])]:
        kubernetes_validate.validate(
            {"apiVersion": "v1", "kind": kind, "metadata": {"name": "x"}, "spec": part},
            "1.33",
            strict=True,
        )
    arguments = spec["job"]["spec"]["containers"][0]["args"]
    job_file = ROOT / arguments[-1].lstrip("/")
    assert "steps" in tomllib.loads(job_file.read_text())


def has_docker_compose():
    if not shutil.which("docker"):
        return False
    done = subprocess.run(["docker", "compose", "version"], capture_output=True, check=False)
    return done.returncode == 0


def test_the_compose_file_is_valid_and_publishes_only_on_loopback():
    services = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
    ports = [port for service in services.values() for port in service.get("ports", ())]
    assert len(ports) == 2
    assert all(port.startswith("127.0.0.1:") for port in ports)
    if not has_docker_compose():
        pytest.skip("docker compose is not installed")
    command = [
        "docker",
        "compose",
        "-f",
        ROOT / "deploy/compose.yaml",
        "--profile",
        "job",
        "config",
        "--quiet",
    ]
    subprocess.run(command, check=True, env=os.environ | {"S3_USER": "u", "S3_PASSWORD": "p"})


def test_the_slurm_script_runs_a_job_with_a_stand_in_for_srun(places):
    srun = places / "bin" / "srun"
    srun.parent.mkdir()
    srun.write_text('#!/bin/sh\nshift\nexec "$@" --host 127.0.0.1\n')
    srun.chmod(0o755)
    (places / "job.toml").write_text(FIT + "k = 2")
    given = {"SLURM_CPUS_PER_TASK": "1", "DASK_HOST": "127.0.0.1", "DASK_PORT": str(free_port())}
    environment = os.environ | given | {"PATH": f"{srun.parent}:{BIN}:{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", ROOT / "deploy/slurm.sh", "job.toml"],
        cwd=places,
        env=environment,
        capture_output=True,
        timeout=200,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert load(places / "m").describe()["rows"] == 3000
    assert not list(places.glob(".dask-*"))
