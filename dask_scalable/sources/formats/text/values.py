"""What a column of text holds, judged on the first rows, and converting it strictly."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import product
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError, listed
from dask_scalable.history import Tally
from dask_scalable.notes import Note
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.formats.text.numbers import (
    NEGATIVE_BY_BRACKETS,
    affix_of,
    matching,
    number_pattern,
    numbers_in,
    plain,
)
from dask_scalable.sources.table import LateText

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
_ERRORS = (
    *(
        "#DIV/0!",
        "#VALUE!",
        "#REF!",
        "#NAME?",
        "#NUM!",
        "#NULL!",
        "#SPILL!",
        "#CALC!",
        "#ERROR!",
        "Err:502",
        "Err:504",
    ),
    *(
        "#WERT!",
        "#BEZUG!",
        "#ZAHL!",
        "#NV",
        "#VALEUR!",
        "#NOM?",
        "#NOMBRE!",
        "#¡DIV/0!",
        "#¡VALOR!",
        "#¡REF!",
        "#N/D",
    ),
)
_MOST_TOLD = 12
_NAME_OF_CODES = re.compile(
    r"(?i:(^|[ _.-])(no|nr|id|ref)\.?$|(code|sku|zip|ticket|invoice|isbn|[ _]number)$)|[a-z](No|Nr|Id|ID|Ref|Number)$"
)
_NAME_OF_DATES = re.compile(r"(?i:(^|[ _.-])(date|day|datum)($|[ _.-]))|[a-z]Date$")
# Versions and IP addresses.
_DOTTED = r"^\d+(\.\d+){2,3}$"
_DOTTED_DATE_OR_NUMBER = (
    r"^(\d\d\.\d\d\.\d\d|\d{4}\.\d\d?\.\d\d?|\d\d?\.\d\d?\.\d{4}|\d+(\.\d{3})+)$"
)
ZONE = r":\d\d(\.\d+)? ?([Z+-]|UTC)"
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
_LIKE_A_DATE = r"^(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}|[A-Za-z]{3,9} \d{1,2},? \d{4})(\b|T)"
_CLOCK = r"^([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d)?$"


class Form(NamedTuple):
    type: pa.DataType
    spelling: str = ""  # of a date
    problem: str = ""  # why the column cannot be used as it is
    remedy: str = ""
    note: str = ""  # the code of one on what was assumed
    affix: str = ""  # a currency or unit beside each number
    may_be_codes: bool = False
    is_blind: bool = False  # whether the first rows had no value to judge by

    @property
    def has_leading_zeros(self) -> bool:
        return self.note == "leading_zeros"


def is_gap(text: str) -> bool:
    return text in _MISSING_AMONG_VALUES or text in _ERRORS


@dataclass(frozen=True)
class Converter:
    forms: dict[str, Form]
    decimal: str
    missing: tuple[str, ...] | None

    def cleaned(self, texts: pa.Array, among_words: bool) -> pa.Array:
        texts = pc.utf8_trim(texts, _SPACES)
        # Words keep NA and the like if the user has named the gaps.
        usual = (
            (*_MISSING_AMONG_VALUES, *_ERRORS)
            if not among_words
            else (*_MISSING, *_ERRORS) * (self.missing is None)
        )
        return pc.if_else(
            pc.is_in(texts, pa.array(["", *usual, *(self.missing or ())])), None, texts
        )

    def is_plain(self, column: str) -> bool:
        """Whether the column's numbers are written as Arrow reads them."""
        return (
            self.decimal == "."
            and self.forms[column].type == pa.float64()
            and not self.forms[column].affix
        )

    @property
    def missing_among_numbers(self) -> list[str]:
        return [*_MISSING_AMONG_VALUES, *(self.missing or ())]

    def converted(
        self, texts: pa.Array, column: str, file: str, tally: Tally | None = None
    ) -> pa.Array:
        form, tally = self.forms[column], Tally() if tally is None else tally
        if texts.type == form.type == pa.float64():
            return texts
        if pa.types.is_dictionary(texts.type):
            if (cleaned := self.cleaned(texts.dictionary, True)).equals(texts.dictionary):
                return texts
            if not pc.is_in(texts.dictionary, pa.array(_ERRORS)).true_count:
                coded = cleaned.dictionary_encode()
                return pa.DictionaryArray.from_arrays(
                    coded.indices.take(texts.indices), coded.dictionary
                )
            texts = texts.dictionary_decode()
        is_number = pa.types.is_floating(form.type) or pa.types.is_integer(form.type)
        is_plain = self.is_plain(column)
        if is_plain and self.missing is None:
            with suppress(pa.ArrowInvalid):
                return texts.cast(form.type)
        written, texts = texts, self.cleaned(texts, form.type == pa.string())
        if texts.null_count > written.null_count:
            tally["error_values", column] += pc.is_in(
                written.filter(texts.is_null()), pa.array(_ERRORS)
            ).true_count
        if is_plain:
            with suppress(pa.ArrowInvalid):
                return texts.cast(form.type)
        if (values := _cast(texts, form, column, tally)) is not None:
            return values
        values = (
            numbers_in(plain(texts, form.affix), self.decimal, form.type)
            if is_number
            else _others(texts, form)
        )
        if values.null_count > texts.null_count:
            what, odd = "numbers" if is_number else f"{form.type} values", _odd(texts, values)
            is_text = (form.is_blind and 2 * len(odd) > len(texts) - texts.null_count) or (
                form.may_be_codes and _are_codes(column, odd)
            )
            raise (LateText if is_text else InputError)(
                " ".join(_misfit(column, file, texts, values, what)), column=column, file=file
            )
        if pa.types.is_timestamp(form.type) and not form.spelling:
            zoned = pc.match_substring_regex(texts, ZONE).true_count
            tally.update(
                {
                    ("zoned", column): zoned,
                    ("unzoned", column): len(texts) - texts.null_count - zoned,
                }
            )
        return values

    def check(self, columns: Sequence[str]) -> list[Note]:
        """Refuse all the troubled columns at once, or return notes on what was assumed."""
        forms = {column: self.forms[column] for column in columns if column in self.forms}
        if troubled := {column: form for column, form in forms.items() if form.problem}:
            problems, remedies = zip(
                *((form.problem, form.remedy) for form in troubled.values()), strict=True
            )
            more = [f"So may: {listed(list(troubled)[_MOST_TOLD:], 100)}."] * (
                len(troubled) > _MOST_TOLD
            )
            refusal = InputError(
                " ".join([*problems[:_MOST_TOLD], *more, *dict.fromkeys(remedies)]), "column"
            )
            refusal.columns = tuple(troubled)
            raise refusal
        codes = dict.fromkeys(form.note for form in forms.values() if form.note)
        notes = [
            Note.of(code, columns=(c for c, form in forms.items() if form.note == code))
            for code in codes
        ]
        affixes = {
            column: f"{column} ({form.affix})" for column, form in forms.items() if form.affix
        }
        return notes + [Note.of("affixes", listed(affixes.values()), columns=affixes)] * bool(
            affixes
        )


def _cast(texts: pa.Array, form: Form, column: str, tally: Tally) -> pa.Array | None:
    """Whole numbers, or ISO dates and times, if all are written in one plain way. Patterns are far slower."""
    is_digits = (
        form.type == pa.int64() and not form.affix and pc.all(pc.ascii_is_decimal(texts)).as_py()
    )
    if is_digits or (form.type == pa.date32() and not form.spelling):
        with suppress(pa.ArrowInvalid):
            return texts.cast(form.type)
    for what, zone in (("unzoned", None), ("zoned", "UTC")) * (
        pa.types.is_timestamp(form.type) and not form.spelling
    ):
        with suppress(pa.ArrowInvalid):
            # A cast that fails takes long over it, so a few values go first.
            texts[:8].cast(kind := pa.timestamp("us", zone))
            values = texts.cast(kind).cast(form.type)
            tally[what, column] += len(texts) - texts.null_count
            return values
    return None


def _odd(texts: pa.Array, values: pa.Array) -> pa.Array:
    return texts.filter(pc.and_(texts.is_valid(), values.is_null()))


def _refused(problem: str, remedy: str) -> Form:
    return Form(pa.string(), problem=problem, remedy=remedy)


def _misfit(
    column: str, file: str, texts: pa.Array, values: pa.Array, what: str
) -> tuple[str, str]:
    """(the problem, its remedy)."""
    odd = _odd(texts, values)[0].as_py()[:60]
    if values.null_count == len(values):
        return (
            f"Column {column!r} of {file} seems to hold {what}, but they cannot be read, such as {odd!r}.",
            "Write them plainly, check <<decimal>> and <<date_format>>, or give the column to <<categorical>> or "
            "<<exclude>>.",
        )
    return (
        f"Column {column!r} of {file} holds {what}, but also {odd!r}.",
        "If that means missing, add it to <<missing_values>>. Otherwise correct it, check <<decimal>>, <<date_format>> "
        "and <<skip_lines>>, or give the column to <<categorical>> or <<exclude>>.",
    )


def is_sum(total: str, texts: pa.Array) -> bool:
    texts = (
        Converter({}, ".", None)
        .cleaned(pa.concat_arrays([pa.array([total]), texts]), False)
        .drop_null()
    )
    for decimal in ".,":
        numbers = numbers_in(plain(texts, affix_of(texts)), decimal, pa.float64())
        if (
            len(numbers) > 2
            and not numbers.null_count
            and math.isclose(pc.sum(numbers[1:]).as_py(), numbers[0].as_py(), rel_tol=1e-4)
        ):
            return True
    return False


def _others(texts: pa.Array, form: Form) -> pa.Array:
    if form.type == pa.bool_():
        return pa.array(list(_TRUTH.values())).take(
            pc.index_in(pc.utf8_lower(texts), pa.array(list(_TRUTH)))
        )
    if form.type == pa.string():
        return texts
    if form.type == pa.time64("us"):
        return pc.strptime(
            pc.replace_substring_regex(matching(texts, _CLOCK), r"^(\d+:\d+)$", r"\1:00"),
            "%H:%M:%S",
            "us",
        ).cast(form.type)
    if form.spelling:
        # strptime would take a year of two digits for one of the first century.
        texts = matching(texts, r"\d{4}") if "%Y" in form.spelling else texts
        values = pc.strptime(texts, form.spelling, "us", error_is_null=True)
        # It would also take the 31st of February for a day in March.
        early = texts.filter(pc.less_equal(pc.day(values), 3)).unique().to_pylist()
        wrong = pa.array([text for text in early if not _is_real(text, form.spelling)], pa.string())
        values = pc.if_else(pc.is_in(texts, wrong), None, values)
        return values.cast(form.type)
    texts = pc.replace_substring_regex(matching(texts, _ISO), r"(\.\d{6})\d+", r"\1")
    texts = pc.replace_substring_regex(
        pc.replace_substring_regex(texts, " ?UTC$", "Z"), " ([-+])", r"\1"
    )
    has_zone, naive = pc.match_substring_regex(texts, ZONE), pa.timestamp("us")
    try:
        zoned = pc.if_else(has_zone, texts, None).cast(pa.timestamp("us", "UTC")).cast(naive)
        return pc.coalesce(zoned, pc.if_else(has_zone, None, texts).cast(naive)).cast(form.type)
    except pa.ArrowInvalid:
        halves = [texts[: len(texts) // 2], texts[len(texts) // 2 :]]
        return (
            pa.nulls(1, form.type)
            if len(texts) == 1
            else pa.concat_arrays([_others(h, form) for h in halves])
        )


def _is_real(text: str, spelling: str) -> bool:
    try:
        datetime.strptime(text, spelling)
    except ValueError as problem:
        return "day" not in str(problem).partition("'")[0]
    return True


def _share(values: pa.Array) -> float:
    return 1 - values.null_count / len(values)


def converter_for(
    head: Mapping[str, pa.Array],
    is_whole: bool,
    delimiter: str,
    name: str,
    settings: ReadingSettings,
) -> Converter:
    """`head` has the first rows' text by column, or all rows' if it `is_whole`."""
    converter = Converter({}, ".", settings.missing_values)
    known = {column: converter.cleaned(texts, False).drop_null() for column, texts in head.items()}
    open_ = {
        column: texts
        for column, texts in known.items()
        if column not in settings.text_columns and len(texts)
    }
    affixes = {column: affix_of(texts[:2000]) for column, texts in open_.items()}
    bare = {column: plain(texts, affixes[column]) for column, texts in open_.items()}
    decimal, doubt = (
        (settings.decimal, "") if settings.decimal != "auto" else _decimal(bare, delimiter)
    )
    forms = {}
    for column, texts in known.items():
        if column not in open_:
            forms[column] = (
                Form(pa.string())
                if column in settings.text_columns
                else Form(pa.float64(), is_blind=True)
            )
            continue
        numbers = numbers_in(bare[column], decimal, pa.float64())
        if numbers.null_count:
            forms[column] = _other_form(column, name, texts, numbers, settings)
        else:
            is_integer = not (integers := numbers_in(bare[column], decimal, pa.int64())).null_count
            form = _number_form(column, name, texts, integers if is_integer else numbers, is_whole)
            forms[column] = form._replace(affix=affixes[column])
        if (
            doubt
            and forms[column].type != pa.string()
            and _share(matching(bare[column], r"^[-+]?\d+[.,]\d{3}$"))
        ):
            forms[column] = _refused(
                f"Column {column!r} of {name} {doubt}", "Give <<decimal=.>> or <<decimal=,>>."
            )
    return replace(converter, forms=forms, decimal=decimal)


def _decimal(columns: Mapping[str, pa.Array], delimiter: str) -> tuple[str, str]:
    """(the decimal mark, why it is in doubt). Values that only one reading allows decide for the whole file."""
    votes, twofold = {".": 0, ",": 0}, list[str]()
    for texts in columns.values():
        point, comma = (matching(texts, number_pattern(mark)).is_valid() for mark in votes)
        if pc.or_(point, comma).true_count > 0.5 * len(texts):
            votes["."] += pc.sum(pc.and_not(point, comma)).as_py()
            votes[","] += pc.sum(pc.and_not(comma, point)).as_py()
            twofold += (
                matching(texts.filter(pc.and_(point, comma)), "[.,]" if delimiter == ";" else ",")
                .drop_null()[:1]
                .to_pylist()
            )
    if twofold and bool(votes["."]) == bool(votes[","]):
        return ".", f"has numbers like {twofold[0]!r}, whose mark may part decimals or thousands."
    return max(votes, key=votes.__getitem__), ""


def stays_whole(integers: pa.Array, is_whole: bool) -> bool:
    """Later rows may have fractions, unless these are identifiers, which floats would round."""
    is_long = pc.max(pc.abs(integers)).as_py() >= 10**14
    return bool(
        is_whole or is_long or (len(integers) > 100 and len(integers.unique()) == len(integers))
    )


def _may_be_codes(column: str, numbers: pa.Array) -> bool:
    """Of the texts that are numbers: digits alone, under a name for codes or else mostly of one length."""
    if not len(numbers) or _share(matching(numbers, r"^\d+$")) < 0.95:
        return False
    length, count = pc.mode(pc.utf8_length(numbers))[0].as_py().values()
    return bool(_NAME_OF_CODES.search(column)) or (length >= 4 and count >= 0.8 * len(numbers))


def _are_codes(column: str, odd: pa.Array) -> bool:
    return bool(
        _NAME_OF_CODES.search(column)
        or _share(matching(odd, r"^[\w/-]*(\d-?[A-Z]|[A-Za-z][-_/]?\d)[\w/-]*$"))
    )


def _number_form(
    column: str, name: str, texts: pa.Array, numbers: pa.Array, is_whole: bool
) -> Form:
    (low, high), is_integer = pc.min_max(numbers).as_py().values(), numbers.type == pa.int64()
    if high >= 10**14 and not is_integer and _share(matching(texts, r"^\d+$")) == 1:
        problem = f"Column {column!r} of {name} has whole numbers too long to be held."
        return _refused(problem, "Give it to <<categorical>> or <<exclude>>.")
    doubts = {
        "leading_zeros": _share(matching(texts, r"^0\d\d+$")),
        "brackets": _share(matching(texts, NEGATIVE_BY_BRACKETS)),
        "date_serials": _NAME_OF_DATES.search(column) and 20_000 < low <= high < 60_000,
    }
    return Form(
        pa.int64() if is_integer and stays_whole(numbers, is_whole) else pa.float64(),
        note=next((code for code, applies in doubts.items() if applies), ""),
        may_be_codes=is_integer and _may_be_codes(column, texts),
    )


def _other_form(
    column: str, name: str, texts: pa.Array, numbers: pa.Array, settings: ReadingSettings
) -> Form:
    """Of a column whose `numbers` have nulls."""
    if _share(matching(texts, _CLOCK)) == 1:
        return Form(pa.time64("us"))
    if not _others(texts, Form(pa.bool_())).null_count:
        return Form(pa.bool_())
    is_dotted = (
        _share(matching(texts, _DOTTED)) == 1
        and _share(matching(texts, _DOTTED_DATE_OR_NUMBER)) <= 0.5
    )
    if is_dotted and not (settings.date_format or _NAME_OF_DATES.search(column)):
        return Form(pa.string())
    may_be_dates = settings.date_format or _share(matching(texts, _LIKE_A_DATE)) > 0.5
    if may_be_dates and (found := _date_form(column, name, texts, settings)):
        return found
    if (
        _share(numbers) > 0.5
        and _may_be_codes(column, texts.filter(numbers.is_valid()))
        and _are_codes(column, _odd(texts, numbers))
    ):
        return Form(pa.string(), note="codes")
    if _share(numbers) > 0.5 or _share(matching(texts, _LIKE_A_NUMBER)) > 0.5:
        return _refused(*_misfit(column, name, texts, numbers, "numbers"))
    return Form(pa.string())


def _date_form(column: str, name: str, texts: pa.Array, settings: ReadingSettings) -> Form | None:
    has_clock = len(matching(texts, ":").drop_null()) > 0
    kind = pa.timestamp("us") if has_clock else pa.date32()
    spellings = [settings.date_format] if settings.date_format else _DAYS
    forms = [Form(kind), *(Form(kind, day + clock) for day, clock in product(spellings, _CLOCKS))]
    readings = {
        form: _others(texts, form) for form in forms if _share(_others(texts[:20], form)) > 0.3
    }
    whole = [form for form, values in readings.items() if not values.null_count]
    if rival := next(
        (form for form in whole if not readings[form].equals(readings[whole[0]])), None
    ):
        return _refused(
            f"The dates in column {column!r} of {name}, such as {texts[0].as_py()!r}, can be read in two ways.",
            f"Give <<date_format={whole[0].spelling}>> or <<date_format={rival.spelling}>>.",
        )
    if whole or _share(matching(texts, _LIKE_A_DATE)) <= 0.5:
        return whole[0] if whole else None
    best = max(readings.values(), key=_share, default=pa.nulls(len(texts)))
    return _refused(*_misfit(column, name, texts, best, "dates"))
