"""Errors and warnings, and how the settings that they name are spelled.

A message is written once, as a template that marks a setting as `<<name>>` or `<<name=value>>`.
`spell_for_python` spells those as parameters, and `spell_for_shell` as flags.
"""

import difflib
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

_MARKED_SETTING = re.compile(r"<<([a-z_]+)(?:=(.*?))?>>", re.DOTALL)
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_URL_CREDENTIALS = re.compile(r"(?<=://)[^/\s]*:[^/\s]*@")
_URL_WITH_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*")
_MAX_CHOICES_LISTED = 30


def flag_of_setting(name: str) -> str:
    """Return a setting's flag on the command line, such as `--max-k` for `max_k`."""
    if name == "k":
        return "-k"
    return "--" + name.replace("_", "-")


def spell_for_shell(template: str) -> str:
    """Spell a template's settings as flags: `<<missing=drop>>` becomes `--missing drop`."""

    def as_flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        if value is None:
            return flag_of_setting(name)
        return f"{flag_of_setting(name)} {shlex.quote(value)}"

    return _MARKED_SETTING.sub(as_flag, template)


def spell_for_python(template: str, aliases: Mapping[str, str] | None = None) -> str:
    """Spell a template's settings as parameters: `<<missing=drop>>` becomes `missing='drop'`.

    `aliases` has the caller's own names for settings, such as `n_clusters` for `k`.
    """

    def as_parameter(match: re.Match[str]) -> str:
        name, value = match.groups()
        if aliases:
            name = aliases.get(name, name)
        if value is None:
            return f"`{name}`"
        if _NUMBER.fullmatch(value):
            return f"{name}={value}"
        return f"{name}={value!r}"

    return _MARKED_SETTING.sub(as_parameter, template)


def _settings_in(template: str) -> tuple[str, ...]:
    """Return the names of the settings that a template marks, each once."""
    names = [name for name, _ in _MARKED_SETTING.findall(template)]
    return tuple(dict.fromkeys(names))


class _Error(Exception):
    """An error that knows what it concerns, and keeps its template for the shell to spell."""

    def __init__(
        self, template: str, code: str = "", *, column: object = None, file: object = None
    ) -> None:
        self.template = without_secrets(template)
        self.settings = _settings_in(template)
        self.columns = _as_names(column)
        self.files = _as_names(file)
        self.code = code or self._default_code()
        super().__init__(spell_for_python(self.template))

    def _default_code(self) -> str:
        """Return the most specific kind of thing that the error names."""
        if self.columns:
            return "column"
        if self.files:
            return "file"
        if self.settings:
            return "setting"
        return "input" if isinstance(self, ValueError) else "failure"


def _as_names(column_or_file: object) -> tuple[str, ...]:
    if column_or_file is None:
        return ()
    return (without_secrets(str(column_or_file)),)


class InputError(_Error, ValueError):
    """Bad input or usage. The message names the file, column or option, and the remedy.

    Attributes
    ----------
    code : str
        What is at fault: "column", "file", "setting", "query", "no_rows", "missing_extra", or else
        "input".
    columns, files, settings : tuple of str
        Those that it concerns, and the settings that may help.
    """


class DataWarning(UserWarning):
    """Data was lost, or is in doubt: a skipped file, dropped rows, folded categories.

    `args[0]` says which.
    """


class Failure(_Error, RuntimeError):
    """The cluster or a store has failed. The input is fine, so the job may be tried again."""


class Unavailable(Failure, InputError):
    """A disk or store is full or failing, or a listed file is denied or gone.

    That is no damage, so a file is never skipped, and the job may be resumed.
    """


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Turn a failed import inside the block into an error that says which extra to install."""
    try:
        yield
    except ImportError:
        raise InputError(
            f"{purpose} needs another package. "
            f"Install the extra: pip install 'dask-scalable[{extra}]'",
            code="missing_extra",
        ) from None


def without_secrets(text: str) -> str:
    """Return `text` with the passwords and query strings of its URLs taken out."""
    text = _URL_CREDENTIALS.sub("", text)
    return _URL_WITH_QUERY.sub(r"\1", text)


def join_names(names: Iterable[str], most: int = 12) -> str:
    """Join the first `most` names with commas, and say how many more there are."""
    names = list(names)
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name closest to `name`, or else lists them."""
    known = list(known)
    closest = difflib.get_close_matches(name, known, n=1)
    if closest:
        return f"Did you mean {closest[0]!r}?"
    return f"Choose from: {join_names(known, most=_MAX_CHOICES_LISTED)}."
