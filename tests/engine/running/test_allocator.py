"""Tasks reuse freed memory, though Dask tells the allocator to give it back."""

import os
import platform
import subprocess
import sys

import pytest

_COUNTING_FAULTS = """
import resource, numpy as np
from dask_scalable.engine.running import allocator

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

allocator._IDLE_SECONDS = 0
with allocator.reusing_memory():
    print(faults())
allocator.reusing_memory._timer.join()
print(faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_tasks_reuse_memory_under_dasks_trimming_and_then_restore_it():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", _COUNTING_FAULTS], env=environment)
    during, after = map(int, printed.split())
    assert 10 * during < after
