"""Dask Gateway, and a SLURM cluster of one node."""

import os
import socket
import subprocess
from pathlib import Path

import pytest
from distributed import Client
from processes import BIN, Processes, free_port, until

import dask_scalable as ds

ROOT = Path(__file__).parents[2]
OPTIONS = {"k": 5, "exclude": "unused", "cells": 512}


@pytest.fixture(scope="module")
def expected(wide_folder):
    return ds.fit(wide_folder, **OPTIONS).describe()


def test_dask_gateway_from_no_workers(wide_folder, expected, tmp_path):
    from dask_gateway import BasicAuth, Gateway

    address = f"127.0.0.1:{free_port()}"
    (tmp_path / "config.py").write_text(f"""
c.DaskGateway.address = "127.0.0.1:0"
c.Proxy.address = "{address}"
c.Proxy.api_address = "127.0.0.1:0"
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.ClusterConfig.scheduler_cmd = ["{BIN}/dask", "scheduler"]
c.ClusterConfig.worker_cmd = ["{BIN}/dask", "worker", "--host", "127.0.0.1"]
c.ClusterConfig.adaptive_period = 0.5
""")
    with Processes() as started:
        started.start(
            BIN / "dask-gateway-server", "-f", tmp_path / "config.py", cwd=tmp_path, gently=True
        )
        with Gateway(f"http://{address}", auth=BasicAuth("tests")) as gateway:
            until(lambda: answers(gateway.list_clusters))
            with gateway.new_cluster() as cluster, cluster.get_client() as client:
                cluster.adapt(minimum=0, maximum=2)
                client.get_task_stream()
                assert ds.fit(wide_folder, **OPTIONS).describe() == expected
                assert len(client.get_task_stream()) > 12


def answers(call):
    try:
        call()
    except Exception:
        return False
    return True


def output(*command, **options):
    words = [str(word) for word in command]
    finished = subprocess.run(words, capture_output=True, text=True, check=False, **options)
    return finished.stdout.strip()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slurm")
    host = socket.gethostname().partition(".")[0]
    (folder / "key").write_bytes(os.urandom(128))
    (folder / "key").chmod(0o600)
    (folder / "slurm.conf").write_text(f"""
ClusterName=tests
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2,batch_sched_delay=0
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=20000
PartitionName=all Nodes=ALL Default=YES State=UP
""")
    # SLURM looks up addresses in a way that needs an interface besides loopback.
    subprocess.run(
        "ip link add spare type veth && ip address add 10.99.0.1/32 dev spare",
        shell=True,
        check=True,
    )
    with Processes() as started, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = [f"--{name}-file={folder}/{name}" for name in ("key", "pid", "seed")]
        started.start("munged", "--foreground", "--force", f"--socket={folder}/munge", *files)
        until((folder / "munge").exists)
        started.start("slurmctld", "-D", gently=True)
        started.start("slurmd", "-D", gently=True)
        until(lambda: output("sinfo", "-h", "-o", "%T") == "idle")
        yield
        output("scancel", "--partition", "all")
        until(lambda: not output("squeue", "-h"))


def test_the_slurm_script_is_requeued_before_its_time_is_up(slurm, wide_folder, tmp_path):
    options = OPTIONS | {"refine": 40}
    lines = [f"{name} = {value!r}" for name, value in options.items()]
    step = [
        "[[steps]]",
        "command = 'fit'",
        f"source = '{wide_folder}'",
        "output = 'm'",
        "checkpoint = 'c'",
        *lines,
    ]
    (tmp_path / "job.toml").write_text("\n".join(step))
    environment = os.environ | {"DASK_HOST": "127.0.0.1", "DASK_PORT": str(free_port())}
    flags = (
        "--parsable",
        "--nodes=1",
        "--cpus-per-task=2",
        "--mem=4G",
        "--output=log",
        "--open-mode=append",
    )
    job = output(
        "sbatch", *flags, ROOT / "deploy/slurm.sh", "job.toml", cwd=tmp_path, env=environment
    )
    until(lambda: (tmp_path / "c").exists() and b'"scan": {' in (tmp_path / "c").read_bytes())
    assert "cpu=2" in output("scontrol", "show", "step", job)
    output("scancel", "--batch", "--signal=TERM", job)
    until(lambda: not output("squeue", "-h"), 300)
    assert "Restarts=1" in output("scontrol", "show", "job", job)
    assert "Taking up" in (tmp_path / "log").read_text()
    assert ds.load(tmp_path / "m").describe() == ds.fit(wide_folder, **options).describe()
    assert not list(tmp_path.glob(".dask-*"))


def test_dask_jobqueue_from_no_workers(slurm, wide_folder, expected, tmp_path):
    from dask_jobqueue import SLURMCluster

    with (
        SLURMCluster(
            cores=1,
            memory="2GB",
            log_directory=str(tmp_path),
            scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
        ) as cluster,
        Client(cluster),
    ):
        cluster.adapt(minimum=0, maximum=2)
        assert ds.fit(wide_folder, **OPTIONS).describe() == expected
    assert any("Registered to" in path.read_text() for path in tmp_path.glob("*.err"))
