"""What may stand below the rows of a CSV file: closing remarks, and a line of sums.

The text that these functions take is that of whole rows, up to the file's end.
"""

import csv
import math
import re
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError
from dask_scalable.sources.formats.text.csv_parsing import parse_as_text
from dask_scalable.sources.formats.text.layout import Layout
from dask_scalable.sources.formats.text.lines import end_of_last_line
from dask_scalable.sources.formats.text.missing_texts import clean_values
from dask_scalable.sources.formats.text.numbers import affix_of, normalise_numbers, parse_numbers

_WORD_FOR_TOTAL = re.compile(
    r'[" ]*(grand total|totals?|totale|totaal|sum|summe|gesamt|somme|suma|average)[": ]*',
    re.IGNORECASE,
)
_REMARK = re.compile(
    r'\(\d+ rows?( affected)?\)|"?(source|notes?|quelle|generated|exported)( \w+)?: .*',
    re.IGNORECASE,
)
# Sums without a word for them are looked for only below this many lines.
_MIN_LINES_FOR_UNLABELLED_SUMS = 10
_SUM_TOLERANCE = 1e-4


class _SplitAtLastLine(NamedTuple):
    """Text, cut in front of its last line that is not blank."""

    before: str
    last_line: str


def without_remarks(text: str, delimiter: str) -> str:
    """Return the text without closing lines such as "(344 rows)" or "Source: a survey"."""
    while True:
        before, last_line = _split_at_last_line(text, delimiter)
        is_unlike_rows = delimiter not in last_line and delimiter in before
        if not (is_unlike_rows and _REMARK.fullmatch(last_line)):
            return text
        text = before


def without_total(text: str, layout: Layout, file_name: str) -> str:
    """Return the text without a line of sums, which would pass for one very large row.

    A line that is only labelled as a total is refused, unless the user has said what to do.
    """
    if layout.total_row == "keep":
        return text
    before, last_line = _split_at_last_line(text, layout.delimiter)
    if layout.total_row == "sums":
        return before
    if not _is_labelled_total(last_line, layout.delimiter):
        return text
    if layout.total_row == "skip":
        return before
    raise InputError(
        f"The last line of {file_name} may be a row, or may sum up the others: "
        f"{last_line[:60]!r}. Give <<total_row=skip>> or <<total_row=keep>>.",
        file=file_name,
    )


def ends_with_sums(text: str, layout: Layout, file_name: str) -> bool:
    """Tell whether the last line has the sums of all the rows, under a word for that or none."""
    before, last_line = _split_at_last_line(text, layout.delimiter)
    fields = next(csv.reader([last_line], delimiter=layout.delimiter, skipinitialspace=True))
    has_blank_label = len(fields) > 1 and not fields[0].strip()
    may_be_unlabelled = has_blank_label and before.count("\n") >= _MIN_LINES_FOR_UNLABELLED_SUMS
    if not (may_be_unlabelled or _is_labelled_total(last_line, layout.delimiter)):
        return False
    if last_line.count('"') % 2:  # it is only the end of a row
        return False
    columns = parse_as_text(before, layout, file_name).table.columns
    are_sums = [
        _is_sum(field, column.combine_chunks())
        for field, column in zip(fields, columns, strict=False)
        if re.search(r"\d", field)
    ]
    return bool(are_sums) and all(are_sums)


def _split_at_last_line(text: str, delimiter: str) -> _SplitAtLastLine:
    # Backticks close a table that was copied from Markdown.
    text = text.rstrip(f" \t\r\n`{delimiter}")
    start = end_of_last_line(text)
    return _SplitAtLastLine(before=text[:start], last_line=text[start:])


def _is_labelled_total(line: str, delimiter: str) -> bool:
    """Tell whether the line has a digit, and a word such as "Total" in its first filled field."""
    label = line.lstrip(f" {delimiter}").partition(delimiter)[0]
    return bool(_WORD_FOR_TOTAL.fullmatch(label) and re.search(r"\d", line))


def _is_sum(total: str, column: pa.Array) -> bool:
    """Tell whether `total` sums up a column of two or more numbers, by either decimal mark."""
    texts = pa.concat_arrays([pa.array([total]), column])
    texts = clean_values(texts, declared=None).drop_null()
    texts = normalise_numbers(texts, affix_of(texts))
    for decimal in ".,":
        numbers = parse_numbers(texts, decimal, pa.float64())
        if len(numbers) <= 2 or numbers.null_count:
            continue
        if math.isclose(pc.sum(numbers[1:]).as_py(), numbers[0].as_py(), rel_tol=_SUM_TOLERANCE):
            return True
    return False
