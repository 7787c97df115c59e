"""Errors and warnings, and how the settings that they name are spelled.

A message is written once, as a template that marks a setting as `<<name>>` or `<<name=value>>`.
`spell_for_python` spells those as parameters, and `spell_for_shell` as flags.
"""

import difflib
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from dask_scalable.escaping import printable
from dask_scalable.secret_search import MASK, find_echoes, find_secrets

_MARKED_SETTING = re.compile(r"<<([a-z_]+)(?:=(.*?))?>>", re.DOTALL)
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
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
        if file is not None:
            # Alone, a location shows where it ends. In a sentence that has to be guessed.
            template = template.replace(str(file), without_secrets(str(file)))
        self.template = without_secrets(template)
        self.settings = _settings_in(template)
        self.columns = _as_names(column)
        self.files = _as_names(file)
        self.code = code or self._default_code()
        super().__init__(printable(spell_for_python(self.template)))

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


def without_secrets(text: str, given: Iterable[str] = ()) -> str:
    """Return `text` without its URLs' logins and queries, and with other passwords masked.

    For the message of a driver or a store's client, `given` has the secrets that it was handed.
    Whatever it repeats of those is masked too.
    """
    masked = find_echoes(text, given)
    removed: set[int] = set()
    for secret in find_secrets(text):
        if secret.kind == "value":
            masked.update(secret.outer)
        else:
            removed.update(secret.outer)
    if not masked and not removed:
        return text

    masked -= removed
    shown = []
    for position, character in enumerate(text):
        if position in masked:
            if position - 1 not in masked:
                shown.append(MASK)
        elif position not in removed:
            shown.append(character)
    return "".join(shown)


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
