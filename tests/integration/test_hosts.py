"""A scheduler, two workers and a store on hosts of their own.

The hosts are network namespaces, with no shared folder.
"""

import os
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import s3fs
from distributed import Client
from processes import BIN, NO_DASHBOARD, Processes, until

import dask_scalable as ds

OPTIONS = {"k": 5, "exclude": "unused", "cells": 512}
HOSTS = {
    "store": "10.77.0.2",
    "scheduler": "10.77.0.3",
    "worker1": "10.77.0.4",
    "worker2": "10.77.0.5",
}
SCHEDULER = f"tcp://{HOSTS['scheduler']}:8786"
STORE = f"http://{HOSTS['store']}:5000"


def ip(*commands):
    for command in commands:
        subprocess.run(["ip", *command.split()], check=True)


@pytest.fixture(scope="module")
def client(wide_folder):
    os.makedirs("/run/netns", exist_ok=True)
    subprocess.run(["mount", "-t", "tmpfs", "none", "/run/netns"], check=True)
    ip("link add switch type bridge", "address add 10.77.0.1/24 dev switch", "link set switch up")
    for name, address in HOSTS.items():
        ip(f"netns add {name}", f"link add {name} type veth peer name eth0 netns {name}")
        ip(f"link set {name} master switch up", f"-n {name} address add {address}/24 dev eth0")
        ip(f"-n {name} link set eth0 up", f"-n {name} link set lo up")
    with Processes() as started, pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", STORE)
        patch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL", "15s")

        def start(name, *command):
            apart = 'mount -t tmpfs none /tmp && cd /tmp && HOME=/tmp exec "$@"'
            started.start(
                "ip", "netns", "exec", name, "sh", "-c", apart, "sh", *command, gently=True
            )

        start("store", BIN / "moto_server", "-H", HOSTS["store"], "-p", 5000)
        start("scheduler", BIN / "dask", "scheduler", "--host", SCHEDULER, *NO_DASHBOARD)
        for name in ("worker1", "worker2"):
            flags = ("--host", HOSTS[name], "--nthreads", 1, *NO_DASHBOARD)
            start(name, BIN / "dask", "worker", SCHEDULER, *flags)
        with Client(SCHEDULER, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, 120)
            s3fs.S3FileSystem.clear_instance_cache()
            files = s3fs.S3FileSystem()
            files.mkdir("bucket")
            files.put(f"{wide_folder}/", "bucket/table/", recursive=True)
            assert not any(client.run(os.path.exists, str(wide_folder)).values())
            yield client


@pytest.mark.parametrize("seconds", [4, 45], ids=["a blip", "past the worker's time to live"])
def test_a_link_is_cut_in_the_middle_of_a_round_and_heals(seconds, client, wide_folder):
    expected = ds.fit(wide_folder, **OPTIONS).describe()
    rounds = []
    ended = threading.Event()

    def first_worker_is_busy():
        return any(tasks for name, tasks in client.processing().items() if HOSTS["worker1"] in name)

    def cut_and_heal():
        until(lambda: rounds and first_worker_is_busy())
        ip("link set worker1 down")
        had_ended = ended.wait(2)
        time.sleep(seconds - 2)
        ip("link set worker1 up")
        return had_ended

    with ThreadPoolExecutor(1) as beside, client.as_current():
        fault = beside.submit(cut_and_heal)
        model = ds.fit("s3://bucket/table/", on_round=rounds.append, **OPTIONS)
        ended.set()
    assert not fault.result()
    assert model.describe() == expected
