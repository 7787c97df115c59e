"""Errors that are the user's to mend, and wording that they share."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_CREDENTIALS = re.compile(r"(?<=://)[^/\s]*:[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*")


class InputError(ValueError):
    """Bad input or usage. The message names the file, column or option, and the remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(without_secrets(message))


class Failure(RuntimeError):
    """The cluster or a store has failed. The input is fine, so the job may be tried again."""

    def __init__(self, message: str) -> None:
        super().__init__(without_secrets(message))


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError(
            f"{purpose} needs another package. Install the extra: pip install 'dask-scalable[{extra}]'"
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
