"""Choosing each column's form, and the table's decimal mark, from the text of the first rows."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.formats.text.codes import (
    NA_ALONE,
    has_leading_zeros,
    is_na_a_code,
    misfits_are_codes,
    numbers_may_be_codes,
)
from dask_scalable.sources.formats.text.conversion import Converter, parse_booleans
from dask_scalable.sources.formats.text.forms import (
    TEXT_FORM,
    ColumnProblem,
    Form,
    describe_misfit,
    misfits_among,
    refused_form,
)
from dask_scalable.sources.formats.text.missing_texts import clean_values, clean_words
from dask_scalable.sources.formats.text.numbers import (
    NEGATIVE_BY_BRACKETS,
    affix_of,
    normalise_numbers,
    number_pattern,
    parse_numbers,
)
from dask_scalable.sources.formats.text.patterns import (
    any_matches,
    keep_matching,
    share_matching,
    share_valid,
)
from dask_scalable.sources.formats.text.times import TIME_OF_DAY, parse_dates

_N_TEXTS_FOR_AFFIX = 2000
# From here on a whole number is taken for an identifier, which a float might round.
_LONG_INTEGER = 10**14
# A date format is tried on all texts only if it reads this share of the first few.
_N_TEXTS_FOR_TRIAL = 20
_MIN_TRIAL_SHARE = 0.3
# A spreadsheet's day numbers, from 1954 to 2064.
_MIN_DATE_SERIAL = 20_000
_MAX_DATE_SERIAL = 60_000

_DAY_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%m/%Y", "%d/%m/%y", "%d-%m-%Y", "%d-%m-%y"),
    *("%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y", "%m-%d-%y"),
    *("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y", "%d%b%Y"),
)
_CLOCK_FORMATS = ("", " %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p")

_NAME_OF_DATES = re.compile(r"(?i:(^|[ _.-])(date|day|datum)($|[ _.-]))|[a-z]Date$")
# Versions and IP addresses.
_DOTTED = r"^\d+(\.\d+){2,3}$"
_DOTTED_DATE_OR_NUMBER = (
    r"^(\d\d\.\d\d\.\d\d|\d{4}\.\d\d?\.\d\d?|\d\d?\.\d\d?\.\d{4}|\d+(\.\d{3})+)$"
)
# 1,234 or 1.234
_NUMBER_WITH_UNCLEAR_MARK = r"^[-+]?\d+[.,]\d{3}$"
# What a person would call a number or a date, whether or not it can be read.
_LIKE_A_NUMBER = (
    r"^[(\p{Sc}='\"+\x{2212} -]*[.,]?\d[\d.,' \x{a0}\x{202f}]*([eE][-+]?\d+)?"
    r"[ \x{a0}]?[%)\p{Sc}\"-]?$"
    r"|^([A-Z]{3} [\d.,]+|[\d.,]+ [A-Za-z]{1,3})$"
)
_LIKE_A_DATE = (
    r"^(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
    r"|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}"
    r"|[A-Za-z]{3,9} \d{1,2},? \d{4})(\b|T)"
)


class _ColumnSample(NamedTuple):
    """The first values of a column that are not missing. There is at least one."""

    column: str
    texts: pa.Array
    affix: str
    number_texts: pa.Array  # the same texts, after `normalise_numbers`


class _DecimalMark(NamedTuple):
    """The table's decimal mark, and a number that leaves it in doubt, if there is one."""

    mark: str
    unclear_number: str | None = None


def infer_converter(
    head: Mapping[str, pa.Array],
    table_name: str,
    settings: ReadingSettings,
    *,
    is_whole: bool,
    delimiter: str,
) -> Converter:
    """Return a converter with a form for each column.

    `head` has the texts of the first rows by column, or those of all rows if it `is_whole`.
    """
    samples = {}
    for column, texts in head.items():
        values = clean_values(texts, settings.missing_values).drop_null()
        if len(values) and column not in settings.text_columns:
            affix = affix_of(values[:_N_TEXTS_FOR_AFFIX])
            samples[column] = _ColumnSample(column, values, affix, normalise_numbers(values, affix))

    if settings.decimal == "auto":
        decimal = _infer_decimal_mark(samples.values(), delimiter)
    else:
        decimal = _DecimalMark(settings.decimal)

    judge = _FormJudge(table_name, decimal, settings.date_format, is_whole=is_whole)
    forms = {}
    for column in head:
        if column in samples:
            forms[column] = judge.form_of(samples[column])
        elif column in settings.text_columns:
            forms[column] = TEXT_FORM
        else:
            forms[column] = Form(pa.float64(), is_blind_guess=True)
        if forms[column] == TEXT_FORM and settings.missing_values is None:
            forms[column] = _form_of_words(head[column])
    return Converter(forms, decimal.mark, settings.missing_values)


def _form_of_words(texts: pa.Array) -> Form:
    """Return the form of plain text, in which NA is missing unless it stands among its like."""
    if not is_na_a_code(clean_words(texts, declared=None).drop_null()):
        return TEXT_FORM
    note = "na_as_code" if any_matches(texts, NA_ALONE) else ""
    return Form(pa.string(), note=note, is_na_a_code=True)


def stays_integer(integers: pa.Array, *, is_whole: bool) -> bool:
    """Tell whether a column that starts with these whole numbers is read as integers.

    It is if they are the whole column. Otherwise later rows may have fractions, unless these are
    identifiers, which floats would round.
    """
    if is_whole or pc.max(pc.abs(integers)).as_py() >= _LONG_INTEGER:
        return True
    return len(integers) > 100 and len(integers.unique()) == len(integers)


def _infer_decimal_mark(samples: Iterable[_ColumnSample], delimiter: str) -> _DecimalMark:
    """Let the numbers that only one mark can explain decide for the whole table."""
    n_point_only = 0
    n_comma_only = 0
    unclear_numbers: list[str] = []
    # A point is doubted only beside semicolons, which usually go with decimal commas.
    doubted_mark = "[.,]" if delimiter == ";" else ","
    for sample in samples:
        texts = sample.number_texts
        fits_point = keep_matching(texts, number_pattern(".")).is_valid()
        fits_comma = keep_matching(texts, number_pattern(",")).is_valid()
        if pc.or_(fits_point, fits_comma).true_count <= 0.5 * len(texts):
            continue
        n_point_only += pc.and_not(fits_point, fits_comma).true_count
        n_comma_only += pc.and_not(fits_comma, fits_point).true_count
        fitting_both = texts.filter(pc.and_(fits_point, fits_comma))
        unclear_numbers += keep_matching(fitting_both, doubted_mark).drop_null()[:1].to_pylist()

    is_unanimous = (n_point_only > 0) != (n_comma_only > 0)
    if unclear_numbers and not is_unanimous:
        return _DecimalMark(".", unclear_numbers[0])
    return _DecimalMark("," if n_comma_only > n_point_only else ".")


@dataclass(frozen=True)
class _FormJudge:
    """Chooses the form of one column after another, by what is known of the whole table."""

    table_name: str
    decimal: _DecimalMark
    date_format: str | None  # as the user gave it
    is_whole: bool  # whether the samples are from all rows

    def form_of(self, sample: _ColumnSample) -> Form:
        """Return the column's form. Refuse numbers whose value hangs on a doubtful decimal mark."""
        floats = parse_numbers(sample.number_texts, self.decimal.mark, pa.float64())
        if floats.null_count:
            form = self._other_form(sample, floats)
        else:
            form = self._number_form(sample, floats)

        if self.decimal.unclear_number is None or form.type == pa.string():
            return form
        if not any_matches(sample.number_texts, _NUMBER_WITH_UNCLEAR_MARK):
            return form
        problem = ColumnProblem(
            f"Column {sample.column!r} of {self.table_name} has numbers like "
            f"{self.decimal.unclear_number!r}, whose mark may part decimals or thousands.",
            "Give <<decimal=.>> or <<decimal=,>>.",
        )
        return refused_form(problem)

    def _number_form(self, sample: _ColumnSample, floats: pa.Array) -> Form:
        """Return the form of a column whose texts can all be read as these floats."""
        integers = parse_numbers(sample.number_texts, self.decimal.mark, pa.int64())
        if not integers.null_count:
            is_integer = stays_integer(integers, is_whole=self.is_whole)
            return Form(
                pa.int64() if is_integer else pa.float64(),
                affix=sample.affix,
                note=_note_on_numbers(sample, integers),
                may_be_codes=numbers_may_be_codes(sample.column, sample.texts),
                is_digits=share_matching(sample.texts, r"^\d+$") == 1,
            )
        is_long = pc.max(floats).as_py() >= _LONG_INTEGER
        if is_long and share_matching(sample.texts, r"^\d+$") == 1:
            problem = ColumnProblem(
                f"Column {sample.column!r} of {self.table_name} has whole numbers too long to be "
                "held.",
                "Give it to <<categorical>> or <<exclude>>.",
            )
            return refused_form(problem)
        return Form(pa.float64(), affix=sample.affix, note=_note_on_numbers(sample, floats))

    def _other_form(self, sample: _ColumnSample, floats: pa.Array) -> Form:
        """Return the form of a column in which some texts are no numbers, and so null `floats`."""
        texts = sample.texts
        if share_matching(texts, TIME_OF_DAY) == 1:
            return Form(pa.time64("us"))
        if not parse_booleans(texts).null_count:
            return Form(pa.bool_())
        dates_are_expected = self.date_format or _NAME_OF_DATES.search(sample.column)
        if not dates_are_expected and _are_versions_or_addresses(texts):
            return TEXT_FORM
        date_form = self._date_form(sample)
        if date_form is not None:
            return date_form
        return self._text_form(sample, floats)

    def _date_form(self, sample: _ColumnSample) -> Form | None:
        """Return the one way to read the texts as dates, or a refusal. None if they are none."""
        texts = sample.texts
        look_like_dates = share_matching(texts, _LIKE_A_DATE) > 0.5
        if not (look_like_dates or self.date_format):
            return None
        readings = _date_readings(texts, self.date_format)
        complete = {form: dates for form, dates in readings.items() if not dates.null_count}
        if complete:
            return self._only_reading(sample, complete)
        if not look_like_dates:
            return None
        best_dates = max(readings.values(), key=share_valid, default=pa.nulls(len(texts)))
        problem = describe_misfit(
            sample.column, self.table_name, texts, best_dates, expected="dates"
        )
        return refused_form(problem)

    def _only_reading(self, sample: _ColumnSample, readings: Mapping[Form, pa.Array]) -> Form:
        """Return the first form if all give the same dates, and otherwise a refusal."""
        first, *rivals = readings
        for rival in rivals:
            if not readings[rival].equals(readings[first]):
                problem = ColumnProblem(
                    f"The dates in column {sample.column!r} of {self.table_name}, such as "
                    f"{sample.texts[0].as_py()!r}, can be read in two ways.",
                    f"Give <<date_format={first.date_format}>> or "
                    f"<<date_format={rival.date_format}>>.",
                )
                return refused_form(problem)
        return first

    def _text_form(self, sample: _ColumnSample, floats: pa.Array) -> Form:
        """Return the form of words or codes, or a refusal if most texts seem to be numbers."""
        texts = sample.texts
        are_mostly_numbers = share_valid(floats) > 0.5
        if (
            are_mostly_numbers
            and numbers_may_be_codes(sample.column, texts.filter(floats.is_valid()))
            and misfits_are_codes(sample.column, misfits_among(texts, floats))
        ):
            return Form(pa.string(), note="codes")
        if are_mostly_numbers or share_matching(texts, _LIKE_A_NUMBER) > 0.5:
            problem = describe_misfit(
                sample.column, self.table_name, texts, floats, expected="numbers"
            )
            return refused_form(problem)
        return TEXT_FORM


def _note_on_numbers(sample: _ColumnSample, numbers: pa.Array) -> str:
    """Return the code of a note on how the numbers might be misread, or "" if there is no doubt."""
    if has_leading_zeros(sample.column, sample.texts):
        return "leading_zeros"
    if any_matches(sample.texts, NEGATIVE_BY_BRACKETS):
        return "brackets"
    if _NAME_OF_DATES.search(sample.column):
        bounds = pc.min_max(numbers).as_py()
        if bounds["min"] > _MIN_DATE_SERIAL and bounds["max"] < _MAX_DATE_SERIAL:
            return "date_serials"
    return ""


def _are_versions_or_addresses(texts: pa.Array) -> bool:
    """Tell whether all texts are like 1.2.10, and at most half could be dates or numbers."""
    if share_matching(texts, _DOTTED) < 1:
        return False
    return share_matching(texts, _DOTTED_DATE_OR_NUMBER) <= 0.5


def _date_readings(texts: pa.Array, given_format: str | None) -> dict[Form, pa.Array]:
    """Return the texts as dates in each promising form: ISO 8601, then the given or usual ones."""
    data_type = pa.timestamp("us") if any_matches(texts, ":") else pa.date32()
    day_formats = [given_format] if given_format else _DAY_FORMATS
    date_formats = [day + clock for day, clock in product(day_formats, _CLOCK_FORMATS)]
    readings = {}
    for date_format in ["", *date_formats]:
        trial = parse_dates(texts[:_N_TEXTS_FOR_TRIAL], date_format, data_type)
        if share_valid(trial) > _MIN_TRIAL_SHARE:
            readings[Form(data_type, date_format)] = parse_dates(texts, date_format, data_type)
    return readings
