"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec

import pyarrow as pa
import pyarrow.compute as pc

_CURRENCY = r"[A-Z]{0,2}\p{Sc}|[A-Z]{3} "
_UNIT = r"[ \x{a0}\x{202f}]?(?:%|\p{Sc}|°[CF]?|[km]g|[kcm]m)|[ \x{a0}\x{202f}][A-Za-z]{1,3}(?:/[a-z]{1,2})?"
_DIGITS = r"[-+\x{2212} ]*[.,]?\d(?:[\d.,' \x{a0}\x{202f}]*\d)?"
_AFFIXED = rf"^[-+(\x{{2212}}]?(?P<before>{_CURRENCY})?\(?{_DIGITS}(?P<after>{_UNIT})?[-)]?$"
NEGATIVE_BY_BRACKETS = r"^\(.*\d.*\)$|\d-$"


_Others = ParamSpec("_Others")
_OfTexts = Callable[Concatenate[pa.Array, _Others], pa.Array]
_FIRST_TEXTS = 1000


def _once_for_each_text(convert: _OfTexts[_Others]) -> _OfTexts[_Others]:
    """Patterns are slow, and many columns repeat a few texts."""

    @wraps(convert)
    def converted(texts: pa.Array, /, *others: _Others.args, **named: _Others.kwargs) -> pa.Array:
        if len(texts) < 2 * _FIRST_TEXTS or len(texts[:_FIRST_TEXTS].unique()) > 0.9 * _FIRST_TEXTS:
            return convert(texts, *others, **named)
        coded = texts.dictionary_encode()
        return convert(coded.dictionary, *others, **named).take(coded.indices)

    return converted


def number_pattern(decimal: str) -> str:
    groups, point = (
        r"[%s' \x{a0}\x{202f}\x{2019}]" % ("," if decimal == "." else "."),
        re.escape(decimal),
    )
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" * (decimal == ".")
    digits = rf"(\d+|[1-9]\d{{0,2}}({groups}\d{{3}})+{lakhs})({point}\d*)?|{point}\d+"
    return rf"^[-+\x{{2212}}]?(({digits})([eE][-+]?\d+)?|(?i:inf|infinity))$"


@_once_for_each_text
def matching(texts: pa.Array, pattern: str) -> pa.Array:
    return pc.if_else(pc.match_substring_regex(texts, pattern), texts, None)


def affix_of(texts: pa.Array) -> str:
    """The currency or unit that most of the texts have beside a number, if no text has another."""
    parts = pc.extract_regex(texts, _AFFIXED).drop_null()
    found = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*parts.flatten(), ""))
    affixes = set(found.unique().to_pylist()) - {""}
    return (
        affixes.pop()
        if len(affixes) == 1 and pc.not_equal(found, "").true_count > 0.5 * len(texts)
        else ""
    )


@_once_for_each_text
def plain(texts: pa.Array, affix: str) -> pa.Array:
    """With ordinary digits, a minus in front, and no `affix`. A number that lacks the affix may be in another unit."""
    if pc.match_substring_regex(texts, r"[\x{ff01}-\x{ff5e}]").true_count:
        texts = pc.utf8_normalize(texts, "NFKC")
    if affix:
        is_money = len(affix) > 2 or pc.match_substring_regex(affix, r"\p{Sc}").as_py()
        texts = texts if is_money else matching(texts, rf"\Q{affix}\E|^0$")
        texts = pc.replace_substring_regex(
            texts, rf"[ \x{{a0}}\x{{202f}}]*\Q{affix}\E *", "", max_replacements=1
        )
        # Accountants write $- for nothing.
        texts = pc.replace_substring_regex(texts, "^-$", "0")
    if pc.match_substring_regex(texts, NEGATIVE_BY_BRACKETS).true_count:
        texts = pc.replace_substring_regex(
            texts, r"^\(([\d.,][^()]*)\)$|^([\d.,][^-]*)-$", r"-\1\2"
        )
    return texts


@_once_for_each_text
def numbers_in(texts: pa.Array, decimal: str, kind: pa.DataType) -> pa.Array:
    """Of `plain` texts. Null where one is no number."""
    texts = pc.replace_substring(matching(texts, number_pattern(decimal)), "\u2212", "-")
    texts = pc.replace_substring_regex(texts, rf"^\+|[^-+0-9A-Za-z{decimal}]", "")
    texts = pc.replace_substring(texts, ",", ".") if decimal == "," else texts
    return (
        matching(texts, r"^-?(\d{1,18}|([0-8]\d|9[01])\d{17})$") if kind == pa.int64() else texts
    ).cast(kind)
