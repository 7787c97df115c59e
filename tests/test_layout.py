"""Imports point one way."""

import ast
from pathlib import Path

import dask_scalable

LAYERS = [
    {"__init__", "arrays", "errors", "history", "wording", "settings", "schema"},
    {"kernels"},
    {"summary"},
    {"models"},
    {"selection", "query"},
    {"cube"},
    {"sources"},
    {"store"},
    {"engine"},
    {"api", "ui", "estimators", "cli", "__main__"},
]
NUMERICAL = ("kernels", "summary", "models", "selection", "query", "cube")
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imports():
    """(part of the package, module that it imports)."""
    root = Path(dask_scalable.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        part = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield part, node.module
            elif isinstance(node, ast.Import):
                yield from ((part, alias.name) for alias in node.names)


def test_no_part_imports_a_later_one():
    inner = [(part, module.split(".")[1]) for part, module in imports() if module.startswith("dask_scalable.")]
    assert len(inner) > 100
    assert [(part, other) for part, other in inner if RANK[other] > RANK[part]] == []


def test_the_numerical_parts_know_neither_dask_nor_arrow():
    used = {module.split(".")[0] for part, module in imports() if part in NUMERICAL}
    assert "numba" in used
    assert not used & {"dask", "distributed", "pyarrow", "fsspec"}
