"""Notes to the user, on standard error."""

import sys

from dask_scalable.escaping import printable


def note(text: str) -> None:
    """Print a line on standard error at once, which leaves standard output to the results."""
    print(printable(text), file=sys.stderr, flush=True)
