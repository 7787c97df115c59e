"""Numbers as people and spreadsheets write them: "$1,200.50", "1.200,50 kg", "(12)" or "12-".

An affix is the currency or unit beside a number. `normalise_numbers` takes it off, and
`parse_numbers` then reads the digits.
"""

import re

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.sources.formats.text.patterns import (
    any_matches,
    keep_matching,
    once_for_each_text,
)

# \p{Sc} is any currency sign, \x{2212} the minus sign, and \x{a0} and \x{202f} no-break spaces.
_CURRENCY = r"[A-Z]{0,2}\p{Sc}|[A-Z]{3} "
_UNIT = (
    r"[ \x{a0}\x{202f}]?(?:%|\p{Sc}|°[CF]?|[km]g|[kcm]m)"  # these may touch the number
    r"|[ \x{a0}\x{202f}][A-Za-z]{1,3}(?:/[a-z]{1,2})?"
)
_DIGITS = r"[-+\x{2212} ]*[.,]?\d(?:[\d.,' \x{a0}\x{202f}]*\d)?"
_AFFIXED = rf"^[-+(\x{{2212}}]?(?P<before>{_CURRENCY})?\(?{_DIGITS}(?P<after>{_UNIT})?[-)]?$"
_FULL_WIDTH_CHARACTER = r"[\x{ff01}-\x{ff5e}]"
# Whole numbers below 9.2e18, which int64 holds.
_FITS_INT64 = r"^-?(\d{1,18}|([0-8]\d|9[01])\d{17})$"

# (12) or 12-
NEGATIVE_BY_BRACKETS = r"^\(.*\d.*\)$|\d-$"


def number_pattern(decimal: str) -> str:
    """Return the pattern of a number with this decimal mark, and any marks between thousands."""
    other_mark = "," if decimal == "." else "."
    thousands_mark = rf"[{other_mark}' \x{{a0}}\x{{202f}}\x{{2019}}]"
    whole_part = rf"\d+|[1-9]\d{{0,2}}({thousands_mark}\d{{3}})+"
    if decimal == ".":
        whole_part += r"|[1-9]\d?(,\d\d)+,\d{3}"  # in lakhs: 1,20,100
    point = re.escape(decimal)
    digits = rf"({whole_part})({point}\d*)?|{point}\d+"
    return rf"^[-+\x{{2212}}]?(({digits})([eE][-+]?\d+)?|(?i:inf|infinity))$"


def affix_of(texts: pa.Array) -> str:
    """Return the currency or unit that most texts have, or "" if there is none or several."""
    before, after = pc.extract_regex(texts, _AFFIXED).drop_null().flatten()
    affixes = pc.utf8_trim_whitespace(pc.binary_join_element_wise(before, after, ""))
    distinct_affixes = set(affixes.unique().to_pylist()) - {""}
    if len(distinct_affixes) != 1:
        return ""
    n_affixed = pc.not_equal(affixes, "").true_count
    return distinct_affixes.pop() if n_affixed > 0.5 * len(texts) else ""


@once_for_each_text
def normalise_numbers(texts: pa.Array, affix: str) -> pa.Array:
    """Return the texts with ordinary digits, any minus in front, and without the `affix`."""
    if any_matches(texts, _FULL_WIDTH_CHARACTER):
        texts = pc.utf8_normalize(texts, "NFKC")
    if affix:
        texts = _without_affix(texts, affix)
    if any_matches(texts, NEGATIVE_BY_BRACKETS):
        in_brackets_or_before_minus = r"^\(([\d.,][^()]*)\)$|^([\d.,][^-]*)-$"
        texts = pc.replace_substring_regex(texts, in_brackets_or_before_minus, r"-\1\2")
    return texts


def _without_affix(texts: pa.Array, affix: str) -> pa.Array:
    """Take the affix off. A number other than 0 that lacks a unit may be in another, so is null."""
    is_money = len(affix) > 2 or pc.match_substring_regex(affix, r"\p{Sc}").as_py()
    if not is_money:
        texts = keep_matching(texts, rf"\Q{affix}\E|^0$")
    affix_with_spaces = rf"[ \x{{a0}}\x{{202f}}]*\Q{affix}\E *"
    texts = pc.replace_substring_regex(texts, affix_with_spaces, "", max_replacements=1)
    # Accountants write $- for nothing.
    return pc.replace_substring_regex(texts, "^-$", "0")


@once_for_each_text
def parse_numbers(texts: pa.Array, decimal: str, number_type: pa.DataType) -> pa.Array:
    """Read normalised texts as int64 or float64, with null where one is no such number."""
    texts = keep_matching(texts, number_pattern(decimal))
    texts = pc.replace_substring(texts, "\u2212", "-")
    plus_or_thousands_mark = rf"^\+|[^-+0-9A-Za-z{decimal}]"
    texts = pc.replace_substring_regex(texts, plus_or_thousands_mark, "")
    if decimal == ",":
        texts = pc.replace_substring(texts, ",", ".")
    if number_type == pa.int64():
        texts = keep_matching(texts, _FITS_INT64)
    return texts.cast(number_type)
