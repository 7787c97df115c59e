"""The declared settings as keyword parameters, for `inspect.signature`, `help` and notebooks."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from dask_scalable.errors import for_python
from dask_scalable.settings import COMMON, DECLARATIONS, SETTINGS_OF, Declaration

Documented = TypeVar("Documented", bound=Callable[..., Any])

_TYPES = {
    "k": "int | str | Iterable[int]",
    "init": "Any",
    "stop_when": "str | float",
    "max_time": "float | str",
    "measure": "Mapping[str, str]",
}
_TYPES_BY_METAVAR = {
    "SIZE": "int | str",
    "A,B": "str | Sequence[str]",
    "A=3,B=0": "str | Mapping[str, float]",
}
_SHARED = {
    "source": "path, URL, glob, list of those, data frame, array or stream of batches\n    The table.",
    "n_jobs": "int, optional\n    Threads, without a cluster. By default Dask's `num_workers`, or one a core.",
    "storage_options": "dict, optional\n    Passed to fsspec, for credentials and endpoints.",
    "checkpoint": "path or URL, optional\n    Keep the job's progress here, and take it up if it is there.",
    "on_round": "callable, optional\n    Called with the job's `Status` after every round of the scan.",
}


def keywords_of(command: str) -> list[Declaration]:
    """The common ones first, then group by group."""
    declared = {name: own for name, own in DECLARATIONS.items() if name in SETTINGS_OF[command]}
    return [declared[name] for name in dict.fromkeys([*COMMON, *declared]) if name in declared]


def type_of(declared: Declaration) -> str:
    """What a caller may give."""
    plain = (
        "str | Sequence[str]"
        if declared.name == "algorithm"
        else inspect.formatannotation(declared.annotation)
    )
    return _TYPES.get(declared.name) or _TYPES_BY_METAVAR.get(
        declared.metavar, plain.removesuffix(" | None")
    )


def _entry(declared: Declaration, default: Any) -> str:
    metavar, text = declared.metavar, for_python(declared.help)
    kind = (
        "{" + ", ".join(map(repr, metavar.split("|"))) + "}"
        if "|" in metavar
        else type_of(declared)
    )
    return f"{declared.name} : {kind}, {'optional' if default is None else f'default {default!r}'}\n    {text}"


def with_settings(
    command: str | None, has_defaults: bool = True
) -> Callable[[Documented], Documented]:
    """Spell out `**settings` in the signature, and at {parameters} in the docstring."""

    def decorate(function: Documented) -> Documented:
        signature, declared = inspect.signature(function), keywords_of(command) if command else []
        own, added, common, others = (
            list(signature.parameters.values()),
            [],
            list[str](),
            list[str](),
        )
        for setting in declared:
            default = setting.default if has_defaults else None
            default = None if default in ((), "") else default
            added.append(
                inspect.Parameter(
                    setting.name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=default,
                    annotation=type_of(setting),
                )
            )
            (common if setting.name in COMMON or len(declared) < 16 else others).append(
                _entry(setting, default)
            )
        if declared:
            first = sum(parameter.kind < parameter.KEYWORD_ONLY for parameter in own)
            ordered = [
                *own[:first],
                *added[: len(common)],
                *own[first:-1],
                *added[len(common) :],
                own[-1],
            ]
            function.__signature__ = signature.replace(parameters=ordered)  # type: ignore[attr-defined]
        shared = [
            f"{name} : {text}" for name, text in _SHARED.items() if name in signature.parameters
        ]
        has_source = "source" in signature.parameters
        text = "\n".join(
            [
                *shared[:has_source],
                *common,
                *shared[has_source:],
                *["\nOther Parameters\n" + "-" * 16] * bool(others),
                *others,
            ]
        )
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{parameters}", text)
        return function

    return decorate
