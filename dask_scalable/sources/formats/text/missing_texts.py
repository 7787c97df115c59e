"""The texts that stand for a missing value."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

_ALWAYS_MISSING = (
    *("", "NA", "N/A", "n/a", "NaN", "nan"),
    *("NULL", "null", "\\N", "#N/A", "<NA>", "NaT"),
)
# Among numbers or dates these are missing too. Among words, they could be meant.
MISSING_AMONG_VALUES = (
    *_ALWAYS_MISSING,
    *("None", "none", "Null", "nil", "na", "NAN", "missing"),
    *("-", "--", "\u2013", "\u2014", "?", "."),
)
SPREADSHEET_ERRORS = (
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!"),
    *("Err:502", "Err:504"),
    *("#WERT!", "#BEZUG!", "#ZAHL!", "#NV"),  # German
    *("#VALEUR!", "#NOM?", "#NOMBRE!"),  # French
    *("#¡DIV/0!", "#¡VALOR!", "#¡REF!", "#N/D"),  # Spanish
)
_SPACES = " \t\u00a0\u202f\u200b\ufeff"


def is_missing(text: str) -> bool:
    """Tell whether the text would count as missing in a column of numbers or dates."""
    return text in MISSING_AMONG_VALUES or text in SPREADSHEET_ERRORS


def clean_values(texts: pa.Array, declared: Sequence[str] | None) -> pa.Array:
    """Trim the texts of numbers or dates, and make the usual and the `declared` markers null."""
    return _clean(texts, [*MISSING_AMONG_VALUES, *SPREADSHEET_ERRORS, *(declared or ())])


def clean_words(
    texts: pa.Array, declared: Sequence[str] | None, *, is_na_a_code: bool = False
) -> pa.Array:
    """Trim words, and make missing ones null. `declared` markers replace NA and the like."""
    if declared is not None:
        return _clean(texts, declared)
    markers = [*_ALWAYS_MISSING, *SPREADSHEET_ERRORS]
    if is_na_a_code:
        markers.remove("NA")
    return _clean(texts, markers)


def count_spreadsheet_errors(texts: pa.Array) -> int:
    """Return how many of the texts are error values such as #DIV/0!."""
    return pc.is_in(texts, pa.array(SPREADSHEET_ERRORS)).true_count


def _clean(texts: pa.Array, markers: Sequence[str]) -> pa.Array:
    texts = pc.utf8_trim(texts, _SPACES)
    return pc.if_else(pc.is_in(texts, pa.array(["", *markers])), None, texts)
