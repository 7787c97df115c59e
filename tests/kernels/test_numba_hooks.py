"""Kernels work with a numba whose private parts are gone, or have changed."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import dask_scalable
from dask_scalable.kernels import numba_hooks

# Runs a kernel that has a helper and vector operations, and reports how that went.
PROGRAM = """
import json
import numpy as np
from dask_scalable.kernels import bins, columns, compile

notices = []
compile.on_first_compile(lambda: notices.append("compiling"))
values = np.random.default_rng(0).normal(size=(20, 9))
out = np.empty((20, 9), np.float32)
columns.rescale(values, values[0], values[1], values[2], out)
places = bins.places_among(np.arange(-2.0, 3.0), values[:, 0])
print(json.dumps({
    "result": [out.tolist(), places.tolist()],
    "was_loaded": bool(columns.rescale.stats.cache_hits and bins._find_places.stats.cache_hits),
    "options": sorted(columns.rescale.targetoptions),
    "notices": notices,
}))
"""

# Each part of numba still works for numba itself, but is no longer where we look for it.
REMOVE_HOOKS = """
import sys, types
import numba.core
from numba.core import caching, cpu

sys.modules["numba.core.event"] = numba.core.event = types.ModuleType("event")

for base in cpu.CPUTargetOptions.__mro__:
    if "_nrt" in vars(base):
        delattr(base, "_nrt")
del cpu.CPUTargetOptions

IndexFiles = caching.IndexDataCacheFile
def opaque_files(**arguments):
    files = IndexFiles(**arguments)
    return types.SimpleNamespace(save=files.save, load=files.load, flush=files.flush)
caching.IndexDataCacheFile = opaque_files

load_overload = caching.Cache.load_overload
caching.Cache.load_overload = lambda self, sig, context, new=None: load_overload(self, sig, context)
"""

# The cache's method looks the same, but accepts only numba's own context.
REFUSE_OTHER_CONTEXTS = """
from numba.core import base, caching

load_overload = caching.Cache.load_overload
def strict_load_overload(self, sig, context):
    assert isinstance(context, base.BaseContext)
    return load_overload(self, sig, context)
caching.Cache.load_overload = strict_load_overload
"""


def run_kernels(cache_folder, preamble=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache_folder)}
    command = [sys.executable, "-c", preamble + PROGRAM]
    return json.loads(subprocess.check_output(command, env=environment))


@pytest.fixture(scope="module")
def usual_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("kernels")


@pytest.fixture(scope="module")
def usual_run(usual_cache):
    return run_kernels(usual_cache)


def test_the_installed_numba_has_every_hook(usual_run, usual_cache):
    assert {"_nrt", "no_cfunc_wrapper"} <= set(usual_run["options"])
    assert usual_run["notices"] == ["compiling"]
    assert list(usual_cache.rglob("*.nbc"))
    assert not list(usual_cache.rglob("*.nbi"))


def test_without_hooks_kernels_compile_cache_and_give_the_same_result(usual_run, tmp_path):
    first = run_kernels(tmp_path, REMOVE_HOOKS)
    second = run_kernels(tmp_path, REMOVE_HOOKS)

    assert first["result"] == second["result"] == usual_run["result"]
    assert not first["was_loaded"]
    assert second["was_loaded"]
    assert "_nrt" not in first["options"]
    assert not first["notices"]
    assert list((tmp_path / "dask-scalable").rglob("*.nbi")), "numba's own index is in our folder"


def test_without_hooks_or_a_writable_folder_kernels_still_run(usual_run):
    run = run_kernels("/dev/null/nowhere", REMOVE_HOOKS)

    assert run["result"] == usual_run["result"]


def test_kernels_load_where_numba_refuses_the_quick_way(usual_run, usual_cache):
    run = run_kernels(usual_cache, REFUSE_OTHER_CONTEXTS)

    assert run["was_loaded"]
    assert run["result"] == usual_run["result"]


def test_a_function_without_a_private_cache_is_left_alone():
    dispatcher = SimpleNamespace()

    numba_hooks.improve_cache(dispatcher)

    assert not vars(dispatcher)


def test_no_other_module_reaches_into_numba():
    sources = Path(dask_scalable.__file__).parent.rglob("*.py")
    private_use = re.compile(r"numba\.core|from numba import .*\bcore\b")

    users = [source.name for source in sources if private_use.search(source.read_text())]

    assert users == ["numba_hooks.py"]
