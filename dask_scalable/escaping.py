"""Making users' text harmless to a terminal."""

import re

# The joiners U+200C and U+200D are not here, since Persian, Indic scripts and emoji need them.
_UNPRINTABLE = re.compile(
    r"""[\x00-\x1f\x7f-\x9f]                             # controls
      | [\u061c\u200e\u200f\u202a-\u202e\u2066-\u206f]   # the direction of writing
      | [\u2028\u2029]                                   # ends of lines and paragraphs
      | [\u200b\u2060-\u2064\ufeff\ufff9-\ufffb]         # invisible
      | [\ud800-\udfff]                                  # a file name's bytes that are no UTF-8
    """,
    re.VERBOSE,
)


def printable(text: str) -> str:
    """Return text as one line, in which what could steer a terminal is spelled as in Python."""
    return _UNPRINTABLE.sub(_escape_sequence, text)


def _escape_sequence(match: re.Match[str]) -> str:
    return match.group().encode("unicode_escape").decode()
