"""A family that is added as CONTRIBUTING.md says can be selected, stored and used."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dask_scalable

PACKAGE = Path(dask_scalable.__file__).parent

FAMILY_MODULE = '''
from dataclasses import replace

from dask_scalable.models.families.kmeans import KMeansFamily
from dask_scalable.models.family import Fit


class WholeNumberFamily(KMeansFamily):
    """K-means whose centres are rounded to whole numbers of the table's units."""

    noun = "rounded K-means"
    stream = 99

    def finish(self, data, candidate, model, random, *, effort, is_alone):
        fit = super().finish(data, candidate, model, random, effort=effort, is_alone=is_alone)
        means = data.space.scale_values(data.space.unscale_values(fit.model.means).round())
        model = replace(fit.model, means=means)
        measured = model.measure(data.fine.points)
        return Fit.from_statistics(candidate, model, measured, data.basis, fit.steps, move=False)


FAMILY = WholeNumberFamily()
'''

USER_SCRIPT = """
import numpy as np

import dask_scalable as ds

random = np.random.default_rng(0)
truth = np.repeat([0, 1, 2], [300, 200, 100])
means = np.array([[0.2, 0.2], [20.2, 0.2], [0.2, 20.2]])
values = means[truth] + random.normal(0, 0.5, (600, 2))


def check(model):
    document = model.describe()
    assert document["algorithm"] == "rounded"
    centres = [list(centre.values()) for centre in document["centers"]]
    np.testing.assert_allclose(centres, means.round(), atol=1e-9)
    assert model.predict(values)["cluster"].to_pylist() == truth.tolist()


ds.fit(values, k=3, algorithm="rounded").save("rounded.model")
model = ds.load("rounded.model")
check(model)
check(model.update(values))
check(ds.fit(values, k=3, algorithm="kmeans,rounded").select(algorithm="rounded"))
model.report("report.html")
assert "rounded K-means" in open("report.html", encoding="utf-8").read()
"""


def copy_package(folder):
    package = folder / "dask_scalable"
    shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Compiled kernels are cached by their path, so the copy uses the original's.
    with open(package / "kernels" / "__init__.py", "a") as file:
        file.write(f"__path__ = [{str(PACKAGE / 'kernels')!r}]\n")
    return package


def test_a_new_family_can_be_selected_saved_loaded_and_applied(tmp_path):
    package = copy_package(tmp_path)
    (package / "models" / "families" / "rounded.py").write_text(FAMILY_MODULE)
    limits = package / "settings" / "limits.py"
    text, n_edits = re.subn(r"(?m)^(FAMILIES = \(.*)\)$", r'\1, "rounded")', limits.read_text())
    assert n_edits == 1
    limits.write_text(text)

    finished = subprocess.run(
        [sys.executable, "-c", USER_SCRIPT],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert finished.returncode == 0, finished.stderr


def test_groups_cannot_be_asked_for():
    with pytest.raises(dask_scalable.InputError, match="algorithm"):
        dask_scalable.fit([[0.0], [1.0]], k=2, algorithm="groups")
