"""What a column of text holds, judged on the first rows, and converting it strictly."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import product
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError
from dask_scalable.settings import Settings

_MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "\\N", "#N/A", "<NA>", "NaT")
# Among words, these could be meant.
_MISSING_AMONG_VALUES = (
    *_MISSING,
    "None",
    "none",
    "Null",
    "nil",
    "na",
    "NAN",
    "missing",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    ".",
)
_SPACES = " \t\u00a0\u202f\u200b\ufeff"
_TRUTH = {"true": True, "false": False}
_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y"),
    *(
        order.format(mark, year)
        for order in ("%d{0}%m{0}{1}", "%m{0}%d{0}{1}")
        for mark in "/-"
        for year in ("%Y", "%y")
    ),
    *("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y", "%d%b%Y"),
)
_CLOCKS = ("", " %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p")
_ISO = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z| ?UTC| ?[-+]\d\d(:?\d\d)?)?)?$"
_LIKE_A_NUMBER = r"^[(\p{Sc}='\"+\x{2212} -]*[.,]?\d[\d.,' \x{a0}\x{202f}]*([eE][-+]?\d+)?[ \x{a0}]?[%)\p{Sc}\"-]?$"
_LIKE_A_NUMBER += r"|^([A-Z]{3} [\d.,]+|[\d.,]+ [A-Za-z]{1,3})$"
_LIKE_A_DATE = (
    r"^(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}|[A-Za-z]{3,9} \d{1,2},? \d{4})(\b|T)"
)
_CLOCK = r"^([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d)?$"


def _number_pattern(decimal: str) -> str:
    groups, point = r"[%s' \x{a0}\x{202f}\x{2019}]" % ("," if decimal == "." else "."), re.escape(decimal)
    digits = rf"(\d+|[1-9]\d{{0,2}}({groups}\d{{3}})+)({point}\d*)?|{point}\d+"
    return rf"^[-+\x{{2212}}]?(({digits})([eE][-+]?\d+)?|(?i:inf|infinity))$"


class Form(NamedTuple):
    type: pa.DataType
    spelling: str = ""  # of a date
    problem: str = ""  # why the column cannot be used as it is
    has_leading_zeros: bool = False


@dataclass(frozen=True)
class Converter:
    forms: dict[str, Form]
    decimal: str
    missing: tuple[str, ...] | None

    def cleaned(self, texts: pa.Array, among_words: bool) -> pa.Array:
        texts = pc.utf8_trim(texts, _SPACES)
        spellings = (
            (_MISSING if among_words else _MISSING_AMONG_VALUES) if self.missing is None else ("", *self.missing)
        )
        return pc.if_else(pc.is_in(texts, pa.array(spellings)), None, texts)

    def converted(self, texts: pa.Array, column: str, file: str) -> pa.Array:
        form = self.forms[column]
        is_number = pa.types.is_floating(form.type) or pa.types.is_integer(form.type)
        if is_number and self.decimal == "." and self.missing is None and form.type == pa.float64():
            try:
                return texts.cast(form.type)
            except pa.ArrowInvalid:
                pass
        texts = self.cleaned(texts, form.type == pa.string())
        values = _numbers(texts, self.decimal, form.type) if is_number else _others(texts, form)
        if values.null_count > texts.null_count:
            raise InputError(
                _misfit(column, file, texts, values, "numbers" if is_number else f"{form.type} values"),
                column=column,
                file=file,
            )
        return values


def _misfit(column: str, file: str, texts: pa.Array, values: pa.Array, what: str) -> str:
    odd = texts.filter(pc.and_(texts.is_valid(), values.is_null()))[0].as_py()
    if values.null_count == len(values):
        return (
            f"Column {column!r} of {file} seems to hold {what}, but they cannot be read, such as {odd[:60]!r}. Write "
            f"them "
            "plainly, check <<decimal>> and <<date_format>>, or give the column to <<categorical>> or <<exclude>>."
        )
    return (
        f"Column {column!r} of {file} holds {what}, but also {odd[:60]!r}. If that marks a gap, add it to "
        "<<missing_values>>. Otherwise correct it, check <<decimal>>, <<date_format>> and <<skip_lines>>, or give the "
        "column to <<categorical>> or <<exclude>>."
    )


def _matching(texts: pa.Array, pattern: str) -> pa.Array:
    return pc.if_else(pc.match_substring_regex(texts, pattern), texts, None)


def _numbers(texts: pa.Array, decimal: str, kind: pa.DataType) -> pa.Array:
    """Null where a text is no number."""
    texts = pc.replace_substring(_matching(texts, _number_pattern(decimal)), "\u2212", "-")
    texts = pc.replace_substring_regex(texts, rf"^\+|[^-+0-9A-Za-z{decimal}]", "")
    texts = pc.replace_substring(texts, ",", ".") if decimal == "," else texts
    return (_matching(texts, r"^-?(\d{1,18}|([0-8]\d|9[01])\d{17})$") if kind == pa.int64() else texts).cast(kind)


def _others(texts: pa.Array, form: Form) -> pa.Array:
    if form.type == pa.bool_():
        return pa.array(list(_TRUTH.values())).take(pc.index_in(pc.utf8_lower(texts), pa.array(list(_TRUTH))))
    if form.type == pa.string():
        return texts
    if form.type == pa.time64("us"):
        return pc.strptime(
            pc.replace_substring_regex(_matching(texts, _CLOCK), r"^(\d+:\d+)$", r"\1:00"), "%H:%M:%S", "us"
        ).cast(form.type)
    if form.spelling:
        # strptime would take a year of two digits for one of the first century.
        texts = _matching(texts, r"\d{4}") if "%Y" in form.spelling else texts
        values = pc.strptime(texts, form.spelling, "us", error_is_null=True)
        # It would also take the 31st of February for a day in March.
        early = texts.filter(pc.less_equal(pc.day(values), 3)).unique().to_pylist()
        wrong = pa.array([text for text in early if not _is_real(text, form.spelling)], pa.string())
        values = pc.if_else(pc.is_in(texts, wrong), None, values)
        return values.cast(form.type)
    texts = pc.replace_substring_regex(_matching(texts, _ISO), r"(\.\d{6})\d+", r"\1")
    texts = pc.replace_substring_regex(pc.replace_substring_regex(texts, " ?UTC$", "Z"), " ([-+])", r"\1")
    has_zone, naive = pc.match_substring_regex(texts, r":\d\d(\.\d+)?[Z+-]"), pa.timestamp("us")
    try:
        zoned = pc.if_else(has_zone, texts, None).cast(pa.timestamp("us", "UTC")).cast(naive)
        return pc.coalesce(zoned, pc.if_else(has_zone, None, texts).cast(naive)).cast(form.type)
    except pa.ArrowInvalid:
        halves = [texts[: len(texts) // 2], texts[len(texts) // 2 :]]
        return pa.nulls(1, form.type) if len(texts) == 1 else pa.concat_arrays([_others(h, form) for h in halves])


def _is_real(text: str, spelling: str) -> bool:
    try:
        datetime.strptime(text, spelling)
    except ValueError as problem:
        return "day" not in str(problem).partition("'")[0]
    return True


def _share(values: pa.Array) -> float:
    return 1 - values.null_count / len(values)


def converter_for(
    head: Mapping[str, pa.Array], is_whole: bool, delimiter: str, name: str, settings: Settings
) -> Converter:
    """`head` has the first rows' text by column, or all rows' if it `is_whole`."""
    converter = Converter({}, ".", settings.missing_values)
    known = {column: converter.cleaned(texts, False).drop_null() for column, texts in head.items()}
    open_ = {column: texts for column, texts in known.items() if column not in settings.categorical and len(texts)}
    decimal, doubt = (settings.decimal, "") if settings.decimal != "auto" else _decimal(open_, delimiter)
    forms = {}
    for column, texts in known.items():
        if column in settings.categorical or not len(texts):
            forms[column] = Form(pa.string() if column in settings.categorical else pa.float64())
            continue
        forms[column] = _form(column, name, texts, decimal, is_whole, settings)
        if doubt and forms[column].type != pa.string() and len(_matching(texts, r"^[-+]?\d+[.,]\d{3}$").drop_null()):
            forms[column] = Form(pa.string(), problem=f"Column {column!r} of {name} {doubt}")
    return replace(converter, forms=forms, decimal=decimal)


def _decimal(columns: Mapping[str, pa.Array], delimiter: str) -> tuple[str, str]:
    """(the decimal mark, why it is in doubt). Values that only one reading allows decide for the whole file."""
    votes, twofold = {".": 0, ",": 0}, list[str]()
    for texts in columns.values():
        point, comma = (pc.match_substring_regex(texts, _number_pattern(mark)) for mark in votes)
        if pc.mean(pc.or_(point, comma)).as_py() > 0.5:
            votes["."] += pc.sum(pc.and_not(point, comma)).as_py()
            votes[","] += pc.sum(pc.and_not(comma, point)).as_py()
            twofold += (
                _matching(texts.filter(pc.and_(point, comma)), "[.,]" if delimiter == ";" else ",")
                .drop_null()[:1]
                .to_pylist()
            )
    if twofold and bool(votes["."]) == bool(votes[","]):
        return (
            ".",
            f"has numbers like {twofold[0]!r}, whose mark may part decimals or thousands. "
            "Give <<decimal=.>> or <<decimal=,>>",
        )
    return max(votes, key=votes.__getitem__), ""


def _form(column: str, name: str, texts: pa.Array, decimal: str, is_whole: bool, settings: Settings) -> Form:
    numbers = _numbers(texts, decimal, pa.float64())
    if not numbers.null_count:
        is_integer = not _numbers(texts, decimal, pa.int64()).null_count
        # Later rows may have fractions, unless these are identifiers, which floats would round.
        is_long = pc.max(pc.abs(numbers)).as_py() >= 10**14
        lasts = is_whole or is_long or (len(texts) > 100 and len(texts.unique()) == len(texts))
        if is_long and not is_integer and _share(_matching(texts, r"^\d+$")) == 1:
            return Form(
                pa.string(),
                problem=f"Column {column!r} of {name} has whole numbers too long to be held. Give it to "
                f"<<categorical>> or <<exclude>>.",
            )
        return Form(
            pa.int64() if is_integer and lasts else pa.float64(),
            has_leading_zeros=_share(_matching(texts, r"^0\d\d+$")) > 0,
        )
    if _share(_matching(texts, _CLOCK)) == 1:
        return Form(pa.time64("us"))
    if not _others(texts, Form(pa.bool_())).null_count:
        return Form(pa.bool_())
    may_be_dates = settings.date_format or _share(_matching(texts, _LIKE_A_DATE)) > 0.5
    if may_be_dates and (found := _date_form(column, name, texts, settings)):
        return found
    if _share(numbers) > 0.5 or _share(_matching(texts, _LIKE_A_NUMBER)) > 0.5:
        return Form(pa.string(), problem=_misfit(column, name, texts, numbers, "numbers"))
    return Form(pa.string())


def _date_form(column: str, name: str, texts: pa.Array, settings: Settings) -> Form | None:
    has_clock = len(_matching(texts, ":").drop_null()) > 0
    kind = pa.timestamp("us") if has_clock else pa.date32()
    spellings = [settings.date_format] if settings.date_format else _DAYS
    forms = [Form(kind), *(Form(kind, day + clock) for day, clock in product(spellings, _CLOCKS))]
    readings = {form: _others(texts, form) for form in forms if _share(_others(texts[:20], form)) > 0.3}
    whole = [form for form, values in readings.items() if not values.null_count]
    if rival := next((form for form in whole if not readings[form].equals(readings[whole[0]])), None):
        return Form(
            pa.string(),
            problem=f"The dates in column {column!r} of {name}, such as {texts[0].as_py()!r}, can be read in two ways. "
            f"Give <<date_format={whole[0].spelling}>> or <<date_format={rival.spelling}>>.",
        )
    if whole or _share(_matching(texts, _LIKE_A_DATE)) <= 0.5:
        return whole[0] if whole else None
    best = max(readings.values(), key=_share, default=pa.nulls(len(texts)))
    return Form(pa.string(), problem=_misfit(column, name, texts, best, "dates"))
