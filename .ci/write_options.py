"""Print dask_scalable/api/options.py from the declared settings. `make options` writes it."""

from collections.abc import Iterator

from dask_scalable.api.signatures import accepted_type, declarations_for
from dask_scalable.settings import SETTINGS_OF

HEAD = '''"""The keywords of each function, as types for editors and type checkers.

Do not edit: `make options` writes this file from the declared settings. Each setting stands once,
in a base class that is named after the commands that take it.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict
'''

Commands = tuple[str, ...]


def annotations_by_commands() -> dict[Commands, dict[str, str]]:
    """Return each setting's annotation, in groups of settings that the same commands take."""
    groups: dict[Commands, dict[str, str]] = {}
    for command in SETTINGS_OF:
        for declaration in declarations_for(command):
            annotation = accepted_type(declaration)
            if annotation != "Any":
                annotation += " | None"
            group = groups.setdefault(commands_taking(declaration.name), {})
            group[declaration.name] = annotation
    return groups


def commands_taking(setting: str) -> Commands:
    """Return the commands that have this setting."""
    return tuple(command for command, settings in SETTINGS_OF.items() if setting in settings)


def base_class_name(commands: Commands) -> str:
    """Return a name such as `_FitRefit`."""
    return "_" + "".join(command.title() for command in commands)


def lines() -> Iterator[str]:
    """Yield the lines of the file, which ruff then formats."""
    groups = annotations_by_commands()
    yield HEAD
    for commands, annotations in groups.items():
        yield f"class {base_class_name(commands)}(TypedDict, total=False):"
        for name, annotation in annotations.items():
            yield f"    {name}: {annotation}"
        yield ""
    for command in SETTINGS_OF:
        bases = [base_class_name(commands) for commands in groups if command in commands]
        yield f"class {command.title()}Options({', '.join(bases)}):"
        yield f'    """The settings that the {command} command takes."""'
    yield "class EstimatorOptions(FitOptions, UpdateOptions):"
    yield '    """What the `settings` of an estimator may hold."""'


if __name__ == "__main__":
    print("\n".join(lines()))
