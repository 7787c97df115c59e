"""Notes to the user, on standard error."""

import re
import sys

# All control characters but the newline.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Spell out control characters, so that a column's name cannot steer the terminal."""
    return _CONTROL_CHARACTER.sub(_escape_sequence, text)


def _escape_sequence(match: re.Match[str]) -> str:
    return repr(match.group()).strip("'")


def note(text: str) -> None:
    """Print a line on standard error at once, which leaves standard output to the results."""
    print(printable(text), file=sys.stderr, flush=True)
