"""Kernels compile on a machine that has no folder for their cache."""

import os
import subprocess
import sys


def test_kernels_compile_where_nothing_can_be_written():
    nowhere = "/dev/null/nowhere"
    script = (
        "from dask_scalable.kernels.compile import cache_folder\n"
        "assert cache_folder() is None\n"
        "import numpy\n"
        "from dask_scalable.kernels.columns import interleave\n"
        "interleave([numpy.ones(3)], 3)"
    )
    environment = os.environ | {
        "HOME": nowhere,
        "XDG_CACHE_HOME": nowhere,
        "NUMBA_CACHE_DIR": nowhere,
    }
    subprocess.run([sys.executable, "-B", "-c", script], env=environment, check=True)
