"""How the texts of one column are to be read, or why they cannot be."""

from collections.abc import Mapping
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError, join_names
from dask_scalable.notes import Note

_MAX_PROBLEMS_SHOWN = 12
_MAX_TEXT_SHOWN = 60


class ColumnProblem(NamedTuple):
    """Two sentences for the user: why a column cannot be used as it is, and what to do."""

    description: str
    remedy: str


class Form(NamedTuple):
    """The type that a column's texts become, and the way in which they are written."""

    type: pa.DataType
    date_format: str = ""  # for `strptime`; "" means ISO 8601
    affix: str = ""  # a currency or unit beside each number
    problem: ColumnProblem | None = None
    note: str = ""  # the code of a note on what was assumed
    may_be_codes: bool = False  # whether its numbers could turn out to be codes
    is_digits: bool = False  # whether the first rows had no sign, point or separator
    is_blind_guess: bool = False  # whether the first rows had no value to judge by
    is_na_a_code: bool = False  # as for Namibia or North America, and not a missing value

    @property
    def has_leading_zeros(self) -> bool:
        """Whether some numbers start with zeros, which converting them would lose."""
        return self.note == "leading_zeros"

    @property
    def is_iso_timestamp(self) -> bool:
        """Whether the texts are ISO 8601 with a time, and so may have zones."""
        return pa.types.is_timestamp(self.type) and not self.date_format


TEXT_FORM = Form(pa.string())


def refused_form(problem: ColumnProblem) -> Form:
    """Return the form of a column that can be copied as text, but is refused if it is used."""
    return Form(pa.string(), problem=problem)


def misfits_among(texts: pa.Array, values: pa.Array) -> pa.Array:
    """Return the texts that are not missing, yet became null when they were read as `values`."""
    return texts.filter(pc.and_(texts.is_valid(), values.is_null()))


def describe_misfit(
    column: str, file: str, texts: pa.Array, values: pa.Array, *, expected: str
) -> ColumnProblem:
    """Describe the first text that could not be read. `expected` is a plural, such as "dates"."""
    example = misfits_among(texts, values)[0].as_py()[:_MAX_TEXT_SHOWN]
    if values.null_count == len(values):
        return ColumnProblem(
            f"Column {column!r} of {file} seems to hold {expected}, but they cannot be read, "
            f"such as {example!r}.",
            "Write them plainly, check <<decimal>> and <<date_format>>, or give the column to "
            "<<categorical>> or <<exclude>>.",
        )
    return ColumnProblem(
        f"Column {column!r} of {file} holds {expected}, but also {example!r}.",
        "If that means missing, add it to <<missing_values>>. Otherwise correct it, check "
        "<<decimal>>, <<date_format>> and <<skip_lines>>, or give the column to <<categorical>> "
        "or <<exclude>>.",
    )


def refuse_problems(forms: Mapping[str, Form]) -> None:
    """Raise one error for all the columns that have a problem, if there are any."""
    problems = {column: form.problem for column, form in forms.items() if form.problem}
    if not problems:
        return
    sentences = [problem.description for problem in problems.values()][:_MAX_PROBLEMS_SHOWN]
    if further_columns := list(problems)[_MAX_PROBLEMS_SHOWN:]:
        sentences.append(f"So may: {join_names(further_columns, 100)}.")
    sentences += dict.fromkeys(problem.remedy for problem in problems.values())
    error = InputError(" ".join(sentences), "column")
    error.columns = tuple(problems)
    raise error


def notes_on_forms(forms: Mapping[str, Form]) -> list[Note]:
    """Return notes on what was assumed about the columns, and on the affixes that are dropped."""
    columns_by_code: dict[str, list[str]] = {}
    for column, form in forms.items():
        if form.note:
            columns_by_code.setdefault(form.note, []).append(column)
    notes = [Note.of(code, columns=columns) for code, columns in columns_by_code.items()]

    affixed = {column: f"{column} ({form.affix})" for column, form in forms.items() if form.affix}
    if affixed:
        notes.append(Note.of("affixes", join_names(affixed.values()), columns=affixed))
    return notes
