"""Telling codes from numbers. Invoice 536365 looks like a number, until C536379 turns up."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.sources.formats.text.patterns import any_matches, share_matching

NA_ALONE = "^ *NA *$"

_NAME_OF_CODES = re.compile(
    r"(?i:(^|[ _.-])(no|nr|id|ref)\.?$|(code|sku|zip|ticket|invoice|isbn|[ _]number)$)"
    r"|[a-z](No|Nr|Id|ID|Ref|Number)$"
)
# One word in which a letter and a digit meet, such as C536379 or 85123A.
_CODE_WITH_LETTERS = r"^[\w/-]*(\d-?[A-Z]|[A-Za-z][-_/]?\d)[\w/-]*$"

_MIN_DIGITS_ONLY_SHARE = 0.95
_MIN_SAME_LENGTH_SHARE = 0.8
_MIN_CODE_LENGTH = 4


def numbers_may_be_codes(column: str, texts: pa.Array) -> bool:
    """Tell whether texts that read as numbers could be codes.

    They must be digits alone, and either stand under a name for codes or mostly have one length.
    """
    if not len(texts) or share_matching(texts, r"^\d+$") < _MIN_DIGITS_ONLY_SHARE:
        return False
    if _NAME_OF_CODES.search(column):
        return True
    commonest_length = pc.mode(pc.utf8_length(texts))[0].as_py()
    is_long = commonest_length["mode"] >= _MIN_CODE_LENGTH
    return is_long and commonest_length["count"] >= _MIN_SAME_LENGTH_SHARE * len(texts)


def has_leading_zeros(column: str, texts: pa.Array) -> bool:
    """Tell whether some digits start with a zero. Months and hours do so too, but have only two."""
    if _NAME_OF_CODES.search(column):
        return any_matches(texts, r"^0\d+$")
    return any_matches(texts, r"^0\d\d+$")


def is_na_a_code(words: pa.Array) -> bool:
    """Tell whether a column's other words are all two capitals, as for countries and regions."""
    return len(words) > 0 and share_matching(words, "^[A-Z]{2}$") == 1


def misfits_are_codes(column: str, misfits: pa.Array) -> bool:
    """Tell whether a column's texts that are no numbers show it to hold codes."""
    return bool(_NAME_OF_CODES.search(column)) or share_matching(misfits, _CODE_WITH_LETTERS) > 0
