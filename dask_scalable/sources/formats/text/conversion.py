"""Converting texts strictly: one that does not fit its column's form is an error, never a null."""

from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError
from dask_scalable.history import Tally
from dask_scalable.sources.formats.text.codes import misfits_are_codes
from dask_scalable.sources.formats.text.forms import Form, describe_misfit, misfits_among
from dask_scalable.sources.formats.text.missing_texts import (
    MISSING_AMONG_VALUES,
    clean_values,
    clean_words,
    count_spreadsheet_errors,
)
from dask_scalable.sources.formats.text.numbers import normalise_numbers, parse_numbers
from dask_scalable.sources.formats.text.times import ZONE, parse_dates, parse_times_of_day
from dask_scalable.sources.table import LateText


@dataclass(frozen=True)
class Converter:
    """Turns the texts of a table's columns into values. All its files are read by the same one."""

    forms: dict[str, Form]  # by column
    decimal: str  # "." or ","
    declared_missing: tuple[str, ...] | None  # the setting `missing_values`

    @property
    def missing_among_numbers(self) -> list[str]:
        """The texts that a parser may turn into null in a column of numbers, without a count."""
        return [*MISSING_AMONG_VALUES, *(self.declared_missing or ())]

    def has_plain_floats(self, column: str) -> bool:
        """Tell whether the column holds floats that Arrow may be able to read by itself."""
        form = self.forms[column]
        return self.decimal == "." and form.type == pa.float64() and not form.affix

    def convert(self, texts: pa.Array, column: str, file: str, tally: Tally) -> pa.Array:
        """Return a column's texts as values of its form, and count in `tally` what deserves a note.

        Arrow's casts are tried first, since patterns are far slower.
        """
        form = self.forms[column]
        if texts.type == form.type == pa.float64():  # the parser has converted them
            return texts
        if pa.types.is_dictionary(texts.type):
            if (words := self._clean_dictionary(texts, column)) is not None:
                return words
            texts = texts.dictionary_decode()
        if self.has_plain_floats(column) and self.declared_missing is None:
            with suppress(pa.ArrowInvalid):
                return texts.cast(form.type)

        texts = self._clean(texts, column, tally)
        if (values := self._cast(texts, column, tally)) is not None:
            return values

        values = self._parse(texts, form)
        if values.null_count > texts.null_count:
            raise _misfit_error(column, file, form, texts, values)
        if form.is_iso_timestamp:
            n_zoned = pc.match_substring_regex(texts, ZONE).true_count
            tally["zoned", column] += n_zoned
            tally["unzoned", column] += _count_valid(texts) - n_zoned
        return values

    def _clean_words(self, words: pa.Array, column: str) -> pa.Array:
        is_na_a_code = self.forms[column].is_na_a_code
        return clean_words(words, self.declared_missing, is_na_a_code=is_na_a_code)

    def _clean_dictionary(
        self, words: pa.DictionaryArray, column: str
    ) -> pa.DictionaryArray | None:
        """Clean coded words by their entries. Return None if there are error values to count."""
        entries = self._clean_words(words.dictionary, column)
        if entries.equals(words.dictionary):
            return words
        if count_spreadsheet_errors(words.dictionary):
            return None
        recoded = entries.dictionary_encode()
        indices = recoded.indices.take(words.indices)
        return pa.DictionaryArray.from_arrays(indices, recoded.dictionary)

    def _clean(self, texts: pa.Array, column: str, tally: Tally) -> pa.Array:
        """Trim the texts, make the missing ones null, and count the error values among those."""
        if self.forms[column].type == pa.string():
            cleaned = self._clean_words(texts, column)
        else:
            cleaned = clean_values(texts, self.declared_missing)
        if cleaned.null_count > texts.null_count:
            missing_texts = texts.filter(cleaned.is_null())
            tally["error_values", column] += count_spreadsheet_errors(missing_texts)
        return cleaned

    def _cast(self, texts: pa.Array, column: str, tally: Tally) -> pa.Array | None:
        """Cast numbers, or ISO dates and times. Return None unless all are written in one way."""
        form = self.forms[column]
        if form.is_iso_timestamp:
            return _cast_timestamps(texts, column, tally)
        is_iso_date = form.type == pa.date32() and not form.date_format
        if self.has_plain_floats(column) or is_iso_date or _are_plain_integers(texts, form):
            with suppress(pa.ArrowInvalid):
                return texts.cast(form.type)
        return None

    def _parse(self, texts: pa.Array, form: Form) -> pa.Array:
        """Read cleaned texts by patterns, with null for any that does not fit the form."""
        if _is_number(form):
            return parse_numbers(normalise_numbers(texts, form.affix), self.decimal, form.type)
        if form.type == pa.bool_():
            return parse_booleans(texts)
        if form.type == pa.string():
            return texts
        if form.type == pa.time64("us"):
            return parse_times_of_day(texts)
        return parse_dates(texts, form.date_format, form.type)


def parse_booleans(texts: pa.Array) -> pa.Array:
    """Read "true" and "false" in any case. Other texts give nulls, by which callers find them."""
    positions = pc.index_in(pc.utf8_lower(texts), pa.array(["true", "false"]))
    return pa.array([True, False]).take(positions)


def _is_number(form: Form) -> bool:
    return pa.types.is_floating(form.type) or pa.types.is_integer(form.type)


def _count_valid(texts: pa.Array) -> int:
    return len(texts) - texts.null_count


def _are_plain_integers(texts: pa.Array, form: Form) -> bool:
    """Tell whether the form is one of whole numbers, and the texts are digits alone."""
    if form.type != pa.int64() or form.affix:
        return False
    return bool(pc.all(pc.ascii_is_decimal(texts)).as_py())


def _cast_timestamps(texts: pa.Array, column: str, tally: Tally) -> pa.Array | None:
    """Cast ISO timestamps if none has a zone or all have one, and count them as such."""
    for counted_as, zone in (("unzoned", None), ("zoned", "UTC")):
        written_type = pa.timestamp("us", zone)
        with suppress(pa.ArrowInvalid):
            # A cast that fails takes long over it, so a few values go first.
            texts[:8].cast(written_type)
            timestamps = texts.cast(written_type).cast(pa.timestamp("us"))
            tally[counted_as, column] += _count_valid(texts)
            return timestamps
    return None


def _misfit_error(
    column: str, file: str, form: Form, texts: pa.Array, values: pa.Array
) -> InputError:
    """Return the error for texts that do not fit. It is `LateText` if the column is really text."""
    expected = "numbers" if _is_number(form) else f"{form.type} values"
    problem = describe_misfit(column, file, texts, values, expected=expected)
    message = f"{problem.description} {problem.remedy}"

    misfits = misfits_among(texts, values)
    holds_words = form.is_blind_guess and 2 * len(misfits) > _count_valid(texts)
    holds_codes = form.may_be_codes and misfits_are_codes(column, misfits)
    if holds_words or holds_codes:
        return LateText(message, column=column, file=file)
    return InputError(message, column=column, file=file)
