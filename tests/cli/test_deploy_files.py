"""What can be checked of the files in deploy/, which run job files."""

import os
import re
import shutil
import subprocess
import tomllib

import pytest
import yaml
from helpers import ROOT, shop_table, write
from processes import BIN, Processes, free_port, until

from dask_scalable import __version__, load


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


def test_the_kubernetes_pods_run_this_version():
    images = re.findall(r"image: (\S+)", (ROOT / "deploy/daskjob.yaml").read_text())
    assert images == [f"dask-scalable:{__version__}"] * 3


def start_runner(started, job_file, *, programs=BIN):
    """Start the command of the job's pod, which Kubernetes itself must never restart."""
    pod = yaml.safe_load((ROOT / "deploy/daskjob.yaml").read_text())["spec"]["job"]["spec"]
    assert pod["restartPolicy"] == "Never"
    (container,) = pod["containers"]
    # Kubernetes would rewrite these before the shell sees them.
    assert not re.search(r"\$[$(]", "".join(container["command"]))
    environment = os.environ | {variable["name"]: "0" for variable in container["env"]}
    environment["PATH"] = f"{programs}:{environment['PATH']}"
    return started.start(*container["command"], job_file, env=environment, quiet=False, gently=True)


def stand_in_program(folder, script):
    program = folder / "dask-scalable"
    program.write_text(f"#!/bin/sh\ncd {folder}\n{script}\n")
    program.chmod(0o755)


def test_bad_input_fails_the_kubernetes_job_at_once(places):
    (places / "job.toml").write_text(FIT + "k = 'many'")
    with Processes() as started:
        runner = start_runner(started, places / "job.toml")
        _, err = runner.communicate(timeout=60)
    assert runner.returncode == 2
    assert err.count("Error: Job file") == 1


def test_other_failures_restart_the_kubernetes_job(tmp_path):
    script = 'echo "$@" >> runs; case $(wc -l < runs) in 1) exit 1;; 2) kill -KILL $$;; esac'
    stand_in_program(tmp_path, script)
    with Processes() as started:
        assert start_runner(started, "job.toml", programs=tmp_path).wait(60) == 0
    assert (tmp_path / "runs").read_text() == "run job.toml\n" * 3


def test_a_pod_that_is_stopped_lets_the_job_save_its_checkpoint(tmp_path):
    script = "trap 'sleep 0.2; touch saved; exit 1' TERM; touch begun; while sleep 0.05; do :; done"
    stand_in_program(tmp_path, script)
    with Processes() as started:
        runner = start_runner(started, "job.toml", programs=tmp_path)
        until((tmp_path / "begun").exists)
        runner.terminate()
        assert runner.wait(60) == 143
        assert (tmp_path / "saved").exists()


def test_one_compose_service_builds_the_image_that_the_others_use():
    services = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
    nodes = {name: service for name, service in services.items() if name != "store"}
    assert [name for name, service in nodes.items() if "build" in service] == ["scheduler"]
    images = {(service["image"], service["pull_policy"]) for service in nodes.values()}
    assert images == {("dask-scalable", "never")}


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
