"""Machines of different kinds may share one folder of compiled kernels."""

import os
import subprocess
import sys


def test_processors_that_share_a_cache_have_a_file_each(tmp_path):
    program = """
import numpy as np, sys
from dask_scalable.kernels import columns, compile
compile.on_first_compile(lambda: print("compiled"))
print(columns.interleave([np.arange(3.0)], 3)[0].sum())
"""

    def outputs_on_two_processors():
        shared = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        runs = [
            subprocess.Popen(
                [sys.executable, "-c", program], env=environment, stdout=subprocess.PIPE
            )
            for environment in (shared, shared | {"NUMBA_CPU_NAME": "generic"})
        ]
        return [run.communicate()[0].split() for run in runs]

    assert outputs_on_two_processors() == [[b"compiled", b"3.0"]] * 2
    assert not list(tmp_path.rglob("*.nbi"))
    assert outputs_on_two_processors() == [[b"3.0"]] * 2
