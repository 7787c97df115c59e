"""Errors and warnings, and how their settings are spelled for Python and for the shell."""

import difflib
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

_CREDENTIALS = re.compile(r"(?<=://)[^/\s]*:[^/\s]*@")
_SETTING, _NUMBER = re.compile(r"<<([a-z_]+)(?:=(.*?))?>>", re.DOTALL), r"-?\d+(\.\d+)?"
_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*")


def flag(name: str) -> str:
    return "-k" if name == "k" else "--" + name.replace("_", "-")


def for_shell(template: str) -> str:
    """With settings spelled as flags: `<<missing=drop>>` becomes `--missing drop`."""

    def spelled(found: re.Match[str]) -> str:
        return flag(found[1]) + ("" if found[2] is None else f" {shlex.quote(found[2])}")

    return _SETTING.sub(spelled, template)


def for_python(template: str, aliases: Mapping[str, str] | None = None) -> str:
    """With settings spelled as parameters: `<<missing=drop>>` becomes `missing='drop'`."""

    def spelled(found: re.Match[str]) -> str:
        name, value = (aliases or {}).get(found[1], found[1]), found[2]
        return (
            f"`{name}`"
            if value is None
            else f"{name}={value if re.fullmatch(_NUMBER, value) else repr(value)}"
        )

    return _SETTING.sub(spelled, template)


def settings_in(template: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name, _ in _SETTING.findall(template)))


class _Error(Exception):
    """`template` marks each setting as <<name>> or <<name=value>>, for Python or the shell to spell in its own way."""

    columns: tuple[str, ...]

    def __init__(
        self, template: str, code: str = "", *, column: object = None, file: object = None
    ) -> None:
        self.template, self.settings = without_secrets(template), settings_in(template)
        self.columns, self.files = (
            () if own is None else (without_secrets(str(own)),) for own in (column, file)
        )
        self.code = code or (
            "column" if self.columns else "file" if self.files else "setting" * bool(self.settings)
        )
        self.code = self.code or ("input" if isinstance(self, ValueError) else "failure")
        super().__init__(for_python(self.template))


class InputError(_Error, ValueError):
    """Bad input or usage. The message names the file, column or option, and the remedy.

    Attributes
    ----------
    code : str
        What is at fault: "column", "file", "setting", "query", "no_rows", "missing_extra", or else "input".
    columns, files, settings : tuple of str
        Those that it concerns, and the settings that may help.
    """


class DataWarning(UserWarning):
    """Data was lost, or is in doubt: a skipped file, dropped rows, folded categories. `args[0]` says which."""


class Failure(_Error, RuntimeError):
    """The cluster or a store has failed. The input is fine, so the job may be tried again."""


class Unavailable(Failure, InputError):
    """A listed file is denied or gone. That is no damage, so it is never skipped, and the job may be resumed."""


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError(
            f"{purpose} needs another package. Install the extra: pip install 'dask-scalable[{extra}]'",
            "missing_extra",
        ) from None


def without_secrets(text: str) -> str:
    """`text` with the passwords and query strings of its URLs taken out."""
    return _QUERY.sub(r"\1", _CREDENTIALS.sub("", text))


def listed(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def suggestion(name: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(name, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {listed(known, 30)}."
