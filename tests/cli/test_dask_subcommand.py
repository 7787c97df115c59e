"""The commands are also there as `dask scalable`."""

import subprocess
import sys
from pathlib import Path


def test_the_command_is_also_a_dask_subcommand_and_help_imports_nothing_heavy(tmp_path):
    dask_command = Path(sys.executable).with_name("dask")
    command = [dask_command, "scalable", "show", tmp_path / "none"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    assert "none" in done.stderr
    script = (
        "import sys, dask_scalable.cli.main\n"
        "assert not {'numpy', 'dask', 'rich', 'sqlglot'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
