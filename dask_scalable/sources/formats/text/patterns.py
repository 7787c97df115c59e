"""Matching arrays of text against patterns, which Arrow reads in the syntax of RE2."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec

import pyarrow as pa
import pyarrow.compute as pc

_Arguments = ParamSpec("_Arguments")
_TextFunction = Callable[Concatenate[pa.Array, _Arguments], pa.Array]

# This many first texts show whether a column repeats itself.
_N_PROBED = 1000


def once_for_each_text(function: _TextFunction[_Arguments]) -> _TextFunction[_Arguments]:
    """Make a function of an array of texts work on the distinct texts only, where that pays.

    Patterns are slow, and many columns repeat a few texts.
    """

    @wraps(function)
    def wrapper(
        texts: pa.Array, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> pa.Array:
        if len(texts) < 2 * _N_PROBED or len(texts[:_N_PROBED].unique()) > 0.9 * _N_PROBED:
            return function(texts, *args, **kwargs)
        coded = texts.dictionary_encode()
        return function(coded.dictionary, *args, **kwargs).take(coded.indices)

    return wrapper


@once_for_each_text
def keep_matching(texts: pa.Array, pattern: str) -> pa.Array:
    """Return the texts, with null in place of those in which the pattern is not found."""
    return pc.if_else(pc.match_substring_regex(texts, pattern), texts, None)


def any_matches(texts: pa.Array, pattern: str) -> bool:
    """Tell whether the pattern is found in at least one text."""
    return pc.match_substring_regex(texts, pattern).true_count > 0


def share_matching(texts: pa.Array, pattern: str) -> float:
    """Return the share of the texts, of which there must be some, in which the pattern is found."""
    return share_valid(keep_matching(texts, pattern))


def share_valid(values: pa.Array) -> float:
    """Return the share of the values, of which there must be some, that are not null."""
    return 1 - values.null_count / len(values)
