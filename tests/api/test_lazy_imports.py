"""Slow packages are imported only where they are needed."""

import subprocess
import sys

import numpy as np
from helpers import write


def test_a_fit_of_numbers_imports_no_slow_package_that_it_can_spare(tmp_path):
    path = write({"x": np.arange(3000.0)}, tmp_path / "t.parquet", row_group_size=10)
    slow = {"pandas", "scipy.sparse", "scipy.special", "sklearn", "sqlglot", "distributed"}
    program = (
        "import sys, dask_scalable\n"
        "dask_scalable.fit(sys.argv[1], k=2).describe()\n"
        f"print({slow} & set(sys.modules))"
    )
    command = [sys.executable, "-c", program, path]
    # The first run may have to compile, which imports more.
    subprocess.run(command, capture_output=True, check=True)
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "set()"
