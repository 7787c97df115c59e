"""What tables in CSV and in JSON Lines share: types that are judged from the first rows' text."""

from collections.abc import Iterable, Mapping, Sequence

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.history import Tally
from dask_scalable.notes import Note
from dask_scalable.schema import Column
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.formats.files import FileTable, PlannedFile
from dask_scalable.sources.formats.text.codes import NA_ALONE, is_na_a_code
from dask_scalable.sources.formats.text.conversion import Converter
from dask_scalable.sources.formats.text.forms import (
    TEXT_FORM,
    Form,
    notes_on_forms,
    refuse_problems,
)
from dask_scalable.sources.formats.text.lines import STRETCH_BYTES, FileSample
from dask_scalable.sources.formats.text.missing_texts import clean_words
from dask_scalable.sources.formats.text.patterns import any_matches
from dask_scalable.sources.formats.text.times import ZONE
from dask_scalable.sources.objects.memory import range_in
from dask_scalable.sources.table import (
    N_FIRST_VALUES,
    PARTITION_ROWS,
    WITH_ZONES,
    WITHOUT_ZONES,
    ValueRange,
)

# The memory that is allowed for parsing: so much for each byte of the files, up to a limit.
_PARSING_BYTES_PER_BYTE = 24
_MAX_PARSING_BYTES = 24 * 2**20
# The unit of a text column in which NA is a value. Models store it.
_CODES_WITH_NA = "codes of two capitals"


class ConvertedTable(FileTable):
    """Text files whose columns become values through a converter.

    `head` has the texts of the first rows, by column. The table's pieces hold the same
    `converter`, so a form that is changed here changes how they are read.
    """

    is_counted = False
    is_text = True

    def __init__(
        self,
        name: str,
        planned: Iterable[PlannedFile | InputError],
        settings: ReadingSettings,
        *,
        samples: Sequence[FileSample],
        head: Mapping[str, pa.Array],
        converter: Converter,
    ) -> None:
        self._head = head
        self._converter = converter
        skip_unreadable = settings.unreadable == "skip"
        super().__init__(name, planned, skip_unreadable)
        if not settings.encoding:
            for note in _notes_on_code_pages(samples):
                self.add_note(note)

    def check_columns(self, columns: Sequence[str]) -> list[Note]:
        """Refuse all the troubled columns at once, or return notes on what was assumed."""
        all_forms = self._converter.forms
        forms = {column: all_forms[column] for column in columns if column in all_forms}
        refuse_problems(forms)
        return notes_on_forms(forms) + super().check_columns(columns)

    def keep_as_written(self, columns: Sequence[str]) -> None:
        """Read as text those of the columns that converting would change or refuse."""
        for column in columns:
            form = self._form_of(column)
            if form.problem or form.has_leading_zeros or form.affix:
                self._set_form(column, TEXT_FORM)

    def keep_leading_zeros(self, columns: Sequence[str]) -> None:
        """Read as text the columns that hold only digits, with zeros in front of some."""
        for column in columns:
            form = self._form_of(column)
            if form.has_leading_zeros and form.is_digits:
                self._set_form(column, Form(pa.string(), note="zeros_kept"))

    def take_as_text(self, column: str) -> bool:
        """Give up a guess that the column holds numbers. Return False if there was none."""
        form = self._form_of(column)
        if form.may_be_codes:
            self._set_form(column, Form(pa.string(), note="codes"))
            return True
        if form.is_blind_guess:
            self._set_form(column, TEXT_FORM)
            self._judge_na_by_later_words(column)
            return True
        return False

    def _judge_na_by_later_words(self, column: str) -> None:
        """Read on to the first words of a column that began with only NA, as a sorted one may."""
        has_na = column in self._head and any_matches(self._head[column], NA_ALONE)
        if not has_na or self._converter.declared_missing is not None:
            return
        words = super().first_values(column).cast(pa.string())
        if is_na_a_code(words):
            self._set_form(column, Form(pa.string(), note="na_as_code", is_na_a_code=True))

    def read_as_fitted(self, columns: Sequence[Column]) -> None:
        """Keep leading zeros, and take NA for a code, just where the model's fit did."""
        for column in columns:
            if column.kind == "text" and self._form_of(column.source).has_leading_zeros:
                self._set_form(column.source, TEXT_FORM)
            form = self._converter.forms.get(column.source)
            was_code = column.unit == _CODES_WITH_NA
            if form is not None and form.type == pa.string() and form.is_na_a_code != was_code:
                self._set_form(column.source, form._replace(is_na_a_code=was_code, note=""))

    def unit_of(self, column: str) -> str:
        """Return the affix of numbers, whether the first times have zones, or if NA is a code."""
        form = self._form_of(column)
        if form.is_na_a_code:
            return _CODES_WITH_NA
        if not pa.types.is_timestamp(form.type):
            return form.affix
        return WITH_ZONES if any_matches(self._head[column], ZONE) else WITHOUT_ZONES

    def first_values(self, column: str, n_values: int = N_FIRST_VALUES) -> pa.Array:
        """Return some first values. Those of a text column need no further reading."""
        if self.schema.field(column).type == pa.string() and column in self._head:
            texts = self._head[column][:n_values]
            keeps_na = self._form_of(column).is_na_a_code
            words = clean_words(texts, self._converter.declared_missing, is_na_a_code=keeps_na)
            return words.drop_null()
        return super().first_values(column, n_values)

    def may_hold_text_vectors(self, column: str, is_needed: bool) -> bool:
        """Allow a look at any column whose first texts are already here."""
        return column in self._head

    def integer_range(self, column: str) -> ValueRange | None:
        """Return the range of the column in the first rows."""
        if column not in self._head:
            return None
        texts = self._head[column]
        if column in self._converter.forms:
            return range_in(self._converter.convert(texts, column, self.name, Tally()))
        return range_in(texts.cast(pa.int64()))

    def reader_bytes(self, columns: Sequence[str]) -> int:
        """Return the memory for parsing, and for a whole stretch if any file is split."""
        n_file_bytes = sum(file.size for file in self.files)
        n_bytes = min(n_file_bytes * _PARSING_BYTES_PER_BYTE, _MAX_PARSING_BYTES)
        keys = (piece.key for piece in self.pieces(PARTITION_ROWS))
        if any(number > 0 for _, number in keys):
            n_bytes += STRETCH_BYTES
        return n_bytes

    def _form_of(self, column: str) -> Form:
        """Return the column's form. One that is not converted has nothing to report, like text."""
        return self._converter.forms.get(column, TEXT_FORM)

    def _set_form(self, column: str, form: Form) -> None:
        self._converter.forms[column] = form
        position = self.schema.get_field_index(column)
        self.schema = self.schema.set(position, pa.field(column, form.type))


def _notes_on_code_pages(samples: Sequence[FileSample]) -> list[Note]:
    """Return a note for each code page that some files were found to be in."""
    files_by_page: dict[str, list[str]] = {}
    for sample in samples:
        if sample.encoding.startswith("cp"):
            files_by_page.setdefault(sample.encoding, []).append(sample.file.name)
    return [Note.of("code_page", page, files=files_by_page[page]) for page in sorted(files_by_page)]
