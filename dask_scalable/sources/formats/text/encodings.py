"""Finding a text file's encoding. A code page must make words of one alphabet to be taken."""

import codecs
import re
from itertools import pairwise

from dask_scalable.errors import InputError

WESTERN = "cp1252"
_CYRILLIC = "cp1251"
_GREEK = "cp1253"
_HEBREW = "cp1255"
_JAPANESE = "cp932"

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_N_BYTES_FOR_UTF16 = 200
_N_LINES_FOR_CODE_PAGE = 2000

# The letters that languages have beyond ASCII's.
_WESTERN_ALPHABETS = (
    "àâæçèéêëîïôœùûüÿ",  # French
    "äåæéöøüß",  # German and Scandinavian
    "áéíñóúü",  # Spanish
    "àáâãçéêíóôõú",  # Portuguese
    "àèéìòù",  # Italian
    "àçèéíïòóúü",  # Catalan
)
_OTHER_ALPHABETS = (
    (_CYRILLIC, "\u0430-\u044f\u0451\u0454\u0456\u0457\u0491"),
    (_GREEK, "\u0390\u03ac-\u03ce"),
    (_HEBREW, "\u05d0-\u05ea"),
    (_JAPANESE, "\u3001-\u30ff\u4e00-\u9fff\uff01-\uff5e"),
    ("cp1250", "ąćęłńóśźż"),  # Polish
    ("cp1250", "áäčďéěíĺľňóôřŕšťúůýž"),  # Czech and Slovak
    ("cp1250", "áéíóöőúüű"),  # Hungarian
    ("cp1250", "ăâîşţ"),  # Romanian
    ("cp1250", "čćđšž"),  # Croatian
    ("cp1254", "âçğ\u0131İîöşûü"),  # Turkish
    ("cp1257", "ąčęėįšųūž"),  # Lithuanian
    ("cp1257", "āčēģīķļņšūž"),  # Latvian
    (WESTERN, "áæðéíóöúýþ"),  # Icelandic
)
_WORD_OF_ONE_WESTERN_LANGUAGE = re.compile(
    "|".join(f"[a-zµºª²³¼½¾{letters}]+" for letters in _WESTERN_ALPHABETS), re.IGNORECASE
)
_KANA = "[\u3041-\u30ff]"
_ACCENTED_GREEK = "[\u03ac-\u03af\u03cc-\u03ce]"
# Signs that text in any language may have.
_SIGNS = "\u00a0€£¥¢°±²³µ·\u00d7÷¼½¾§©®™«»¡¿ªº\u00b4\u2013\u2014\u2018\u2019\u201a“”„…•‰№"
# What a wrong page makes of letters: a sign inside a word, or the two bytes of UTF-8.
_GARBLED = re.compile(r"[^\W\d_][£¥¢±³¼½¾§©«»¡¿\u201a„‰][^\W\d_]|[ÂÃ][^\x00-\x7f]")


def encoding_of(start: bytes, given: str | None) -> str:
    """Return the encoding of a file that starts so. Only a byte-order mark overrules `given`."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if given is not None:
        return given
    if utf16 := _unmarked_utf16(start[:_N_BYTES_FOR_UTF16]):
        return utf16
    if _decode_start(start, "utf-8") is not None:
        return "utf-8"
    # If no page fits, reading as UTF-8 raises the error that asks for the encoding.
    return code_page_of(start) or "utf-8"


def code_page_of(content: bytes) -> str | None:
    """Return the Western code page if it fits, or else the only other that does, or None."""
    lines = [line for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:_N_LINES_FOR_CODE_PAGE]) + b"\n"
    if _is_written_in(sample, WESTERN, "".join(_WESTERN_ALPHABETS)):
        words = _non_ascii_words(sample.decode(WESTERN))
        n_plausible = sum(bool(_WORD_OF_ONE_WESTERN_LANGUAGE.fullmatch(word)) for word in words)
        if n_plausible >= 0.9 * len(words):
            return WESTERN
    pages = {page for page, letters in _OTHER_ALPHABETS if _is_written_in(sample, page, letters)}
    return pages.pop() if len(pages) == 1 else None


def encoding_error(file_name: str, problem: UnicodeError) -> InputError:
    """Return the error for a file that cannot be decoded, with the text around the fault."""
    where = ""
    if isinstance(problem, UnicodeDecodeError):
        nearby = problem.object[max(problem.start - 12, 0) : problem.end + 12]
        where = f", near {nearby.decode(WESTERN, 'replace')!r}"
    return InputError(
        f"{file_name} is not in the encoding that it was taken for{where}, and its text fits no "
        "one code page. Name it, as in <<encoding=cp1252>> for Western European Windows.",
        file=file_name,
    )


def _unmarked_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 and its byte order by the zero byte that each ASCII character has."""
    n_even_zeros = start[0::2].count(0)
    n_odd_zeros = start[1::2].count(0)
    if max(n_even_zeros, n_odd_zeros) < max(len(start) // 5, 1):
        return None
    return "utf-16-be" if n_even_zeros > n_odd_zeros else "utf-16-le"


def _decode_start(content: bytes, encoding: str) -> str | None:
    """Decode bytes that may end inside a character. Return None if they are not valid."""
    try:
        return codecs.getincrementaldecoder(encoding)().decode(content)
    except UnicodeError:
        return None


def _non_ascii_words(text: str) -> list[str]:
    """Return the words of three letters or more that have a letter beyond ASCII."""
    return [word for word in re.findall(r"[^\W\d_]{3,}", text) if not word.isascii()]


def _is_written_in(content: bytes, page: str, letters: str) -> bool:
    """Tell whether the code page turns `content` into plausible text with only these letters."""
    text = _decode_start(content, page)
    if text is None or _GARBLED.search(text):
        return False
    if re.search(f"(?i)[^\\x00-\\x7f{letters}{_SIGNS}]", text):
        return False
    if page == _JAPANESE:
        # Most pairs of bytes are some kanji, but few are kana.
        return len(re.findall(_KANA, text)) > 0.1 * len(re.findall(f"[{letters}]", text))
    return _are_plausible_words(_non_ascii_words(text), page)


def _are_plausible_words(words: list[str], page: str) -> bool:
    """Tell whether nearly all the words are built as those of the page's script are."""
    if sum(map(_has_inner_capital, words)) > 0.1 * len(words):
        return False
    n_without_ascii = sum(not re.search("[A-Za-z]", word) for word in words)
    if page not in (_CYRILLIC, _GREEK, _HEBREW):
        # In a Latin script, accented letters stand among plain ones.
        return n_without_ascii <= 0.1 * len(words)
    if page == _GREEK:
        # Greek words bear an accent.
        n_accented = sum(bool(re.search(_ACCENTED_GREEK, word)) for word in words)
        if n_accented <= 0.5 * len(words):
            return False
    return n_without_ascii > 0.9 * len(words)


def _has_inner_capital(word: str) -> bool:
    """Tell whether a capital beyond ASCII follows a small letter."""
    return any(
        before.islower() and letter.isupper() and not letter.isascii()
        for before, letter in pairwise(word)
    )
