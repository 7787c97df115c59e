"""Prints dask_scalable/api/options.py from the declared settings. `make options` writes it."""

from collections.abc import Iterator

from dask_scalable.api.signatures import keywords_of, type_of
from dask_scalable.settings import SETTINGS_OF

HEAD = '''"""Written by `make options` from settings.py, so that editors and type checkers know the keywords."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict
'''


def lines() -> Iterator[str]:
    """Each setting stands once, in a base class of just the commands that take it."""
    bases: dict[str, dict[str, str]] = {}
    for command in SETTINGS_OF:
        for declared in keywords_of(command):
            takers = "_" + "".join(
                name.title() for name, own in SETTINGS_OF.items() if declared.name in own
            )
            kind = type_of(declared)
            bases.setdefault(takers, {})[declared.name] = (
                kind if kind == "Any" else f"{kind} | None"
            )
    yield HEAD
    for base, members in bases.items():
        yield f"class {base}(TypedDict, total=False):"
        yield from (f"    {name}: {kind}" for name, kind in members.items())
        yield ""
    for command in map(str.title, SETTINGS_OF):
        yield f"class {command}Options({', '.join(base for base in bases if command in base)}): ..."
    yield "class EstimatorOptions(FitOptions, UpdateOptions): ..."


if __name__ == "__main__":
    print("\n".join(lines()))
