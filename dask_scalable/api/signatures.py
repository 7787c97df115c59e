"""The declared settings as keyword parameters, for `inspect.signature`, `help` and notebooks."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar, cast

from dask_scalable.errors import spell_for_python
from dask_scalable.settings import COMMON, DECLARATIONS, SETTINGS_OF, Declaration

Function = TypeVar("Function", bound=Callable[..., Any])

# A function with this many settings lists the common ones apart from the others.
_MANY_SETTINGS = 16

# Callers may give more types than the one that a setting has after parsing.
_TYPE_BY_NAME = {
    "k": "int | str | Iterable[int]",
    "algorithm": "str | Sequence[str]",
    "init": "Any",
    "stop_when": "str | float",
    "max_time": "float | str",
    "measure": "Mapping[str, str]",
}
_TYPE_BY_METAVAR = {
    "SIZE": "int | str",
    "A,B": "str | Sequence[str]",
    "A=3,B=0": "str | Mapping[str, float]",
    "A=24,B=7": "str | Mapping[str, float]",
    "LAT,LON": "str | Sequence[str]",
}

# The docstring entries of parameters that are no settings, and that several functions have.
_SOURCE_ENTRY = (
    "source : path, URL, glob, list of those, data frame, array or stream of batches\n"
    "    The table."
)
_JOB_ENTRIES = {
    "n_jobs": (
        "n_jobs : int, optional\n"
        "    Threads, without a cluster. By default Dask's `num_workers`, or one a core."
    ),
    "storage_options": (
        "storage_options : dict, optional\n    Passed to fsspec, for credentials and endpoints."
    ),
    "checkpoint": (
        "checkpoint : path or URL, optional\n"
        "    Keep the job's progress here, and take it up if it is there."
    ),
    "on_round": (
        "on_round : callable, optional\n"
        "    Called with the job's `Status` after every round of the scan."
    ),
}
_OTHER_PARAMETERS_HEADING = "\nOther Parameters\n----------------"


def with_settings(command: str, *, show_defaults: bool = True) -> Callable[[Function], Function]:
    """Return a decorator that spells out `**settings` as the settings that `command` takes.

    They appear in the signature, and at {parameters} in the docstring. Without `show_defaults`
    each default is None, as suits a method whose settings come from its model unless given.
    A setting that is passed as None does not reach the function.
    """
    parameters = [
        _keyword_parameter(declaration, show_default=show_defaults)
        for declaration in declarations_for(command)
    ]
    common = parameters
    others = []
    if len(parameters) >= _MANY_SETTINGS:
        common = [parameter for parameter in parameters if parameter.name in COMMON]
        others = [parameter for parameter in parameters if parameter.name not in COMMON]

    def decorate(function: Function) -> Function:
        _fill_docstring(function, common, others)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            return function(*arguments, **without_unset(keywords, SETTINGS_OF[command]))

        signature = _extended(inspect.signature(function), common, others)
        call.__signature__ = signature  # type: ignore[attr-defined]
        return cast(Function, call)

    return decorate


def without_unset(keywords: Mapping[str, Any], setting_names: Collection[str]) -> dict[str, Any]:
    """Return the keywords less the named settings that are None, which means "not given".

    Further in, None would restore a setting's default, and so undo what a model was fitted with.
    Other names stay even if they are None, so that a misspelt one is still refused.
    """
    return {
        name: value
        for name, value in keywords.items()
        if value is not None or name not in setting_names
    }


def with_parameter_docs(function: Function) -> Function:
    """Fill in {parameters} in the docstring of a function that takes no settings."""
    _fill_docstring(function, common=[], others=[])
    return function


def declarations_for(command: str) -> list[Declaration]:
    """Return the settings that `command` takes: the common ones first, then section by section."""
    names_in_order = dict.fromkeys([*COMMON, *DECLARATIONS])
    return [DECLARATIONS[name] for name in names_in_order if name in SETTINGS_OF[command]]


def accepted_type(declaration: Declaration) -> str:
    """Return the annotation, as text, of what a caller may give for this setting."""
    if declaration.name in _TYPE_BY_NAME:
        return _TYPE_BY_NAME[declaration.name]
    if declaration.metavar in _TYPE_BY_METAVAR:
        return _TYPE_BY_METAVAR[declaration.metavar]
    return inspect.formatannotation(declaration.annotation).removesuffix(" | None")


def _keyword_parameter(declaration: Declaration, *, show_default: bool) -> inspect.Parameter:
    """Return the setting as a keyword-only parameter. An empty default is shown as None."""
    default = None
    if show_default and declaration.default not in ((), ""):
        default = declaration.default
    return inspect.Parameter(
        declaration.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=default,
        annotation=accepted_type(declaration),
    )


def _extended(
    signature: inspect.Signature,
    common: Sequence[inspect.Parameter],
    others: Sequence[inspect.Parameter],
) -> inspect.Signature:
    """Return the signature with `common` before its own keywords, and `others` after them."""
    *named, catch_all = signature.parameters.values()
    positional = [parameter for parameter in named if parameter.kind < parameter.KEYWORD_ONLY]
    keyword_only = named[len(positional) :]
    return signature.replace(parameters=[*positional, *common, *keyword_only, *others, catch_all])


def _fill_docstring(
    function: Callable[..., Any],
    common: Sequence[inspect.Parameter],
    others: Sequence[inspect.Parameter],
) -> None:
    """Replace {parameters} in the docstring by an entry for each parameter, in NumPy's style."""
    names = inspect.signature(function).parameters
    entries = []
    if "source" in names:
        entries.append(_SOURCE_ENTRY)
    entries += [_setting_entry(parameter) for parameter in common]
    entries += [entry for name, entry in _JOB_ENTRIES.items() if name in names]
    if others:
        entries.append(_OTHER_PARAMETERS_HEADING)
        entries += [_setting_entry(parameter) for parameter in others]
    template = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = template.replace("{parameters}", "\n".join(entries))


def _setting_entry(parameter: inspect.Parameter) -> str:
    """Return a setting's entry in a docstring: its type or choices, its default and its help."""
    declaration = DECLARATIONS[parameter.name]
    if "|" in declaration.metavar:
        choices = [repr(choice) for choice in declaration.metavar.split("|")]
        type_text = "{" + ", ".join(choices) + "}"
    else:
        type_text = parameter.annotation
    default_text = "optional" if parameter.default is None else f"default {parameter.default!r}"
    return (
        f"{parameter.name} : {type_text}, {default_text}\n    {spell_for_python(declaration.help)}"
    )
