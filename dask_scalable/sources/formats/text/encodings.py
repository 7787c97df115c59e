"""A text file's encoding. A code page is taken only where its letters make words of one alphabet."""

import codecs
import re
from itertools import pairwise

from dask_scalable.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WESTERN = "cp1252"
_WESTERN_LANGUAGES = (
    "àâæçèéêëîïôœùûüÿ",
    "äåæéöøüß",
    "áéíñóúü",
    "àáâãçéêíóôõú",
    "àèéìòù",
    "àçèéíïòóúü",
)
_WESTERN_WORD = re.compile(
    "|".join(f"[a-zµºª²³¼½¾{letters}]+" for letters in _WESTERN_LANGUAGES), re.IGNORECASE
)
# The letters of a language beyond ASCII's. The first four scripts have no others.
_ALPHABETS = (
    ("cp1251", "\u0430-\u044f\u0451\u0454\u0456\u0457\u0491"),
    ("cp1253", "\u0390\u03ac-\u03ce"),
    ("cp1255", "\u05d0-\u05ea"),
    ("cp932", "\u3001-\u30ff\u4e00-\u9fff\uff01-\uff5e"),
    ("cp1250", "ąćęłńóśźż"),
    ("cp1250", "áäčďéěíĺľňóôřŕšťúůýž"),
    ("cp1250", "áéíóöőúüű"),
    ("cp1250", "ăâîşţ"),
    ("cp1250", "čćđšž"),
    ("cp1254", "âçğ\u0131İîöşûü"),
    ("cp1257", "ąčęėįšųūž"),
    ("cp1257", "āčēģīķļņšūž"),
    (WESTERN, "áæðéíóöúýþ"),
)
_SIGNS = "\u00a0€£¥¢°±²³µ·\u00d7÷¼½¾§©®™«»¡¿ªº\u00b4\u2013\u2014\u2018\u2019\u201a“”„…•‰№"
_SIGN_IN_A_WORD = re.compile(r"[^\W\d_][£¥¢±³¼½¾§©«»¡¿\u201a„‰][^\W\d_]|[ÂÃ][^\x00-\x7f]")


def encoding_of(start: bytes, given: str | None) -> str:
    marked = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None
    )
    if marked or start.startswith(codecs.BOM_UTF8):
        return marked or "utf-8"
    if given is not None:
        return given
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) >= max(len(start[:200]) // 5, 1):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if _decoded(start, "utf-8") is not None else code_page_of(start) or "utf-8"


def code_page_of(content: bytes) -> str | None:
    content = (
        b"\n".join([line for line in content.splitlines() if not line.isascii()][:2000]) + b"\n"
    )
    if _is_written_in(content, WESTERN, "".join(_WESTERN_LANGUAGES)):
        words = _words(content.decode(WESTERN))
        if sum(bool(_WESTERN_WORD.fullmatch(word)) for word in words) >= 0.9 * len(words):
            return WESTERN
    pages = {page for page, letters in _ALPHABETS if _is_written_in(content, page, letters)}
    return pages.pop() if len(pages) == 1 else None


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(content)
    except UnicodeError:
        return None


def _words(text: str) -> list[str]:
    return [word for word in re.findall(r"[^\W\d_]{3,}", text) if not word.isascii()]


def _is_written_in(content: bytes, page: str, letters: str) -> bool:
    text = _decoded(content, page)
    if (
        text is None
        or _SIGN_IN_A_WORD.search(text)
        or re.search(f"(?i)[^\\x00-\\x7f{letters}{_SIGNS}]", text)
    ):
        return False
    words = _words(text)
    foreign = sum(not re.search("[A-Za-z]", word) for word in words)
    if page == "cp932":
        # Most pairs of bytes are some kanji, but few are kana.
        return len(re.findall("[\u3041-\u30ff]", text)) > 0.1 * len(
            re.findall(f"[{letters}]", text)
        )
    if sum(
        any(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(w)) for w in words
    ) > 0.1 * len(words):
        return False
    if page in ("cp1251", "cp1253", "cp1255"):
        # Greek words bear an accent.
        is_accented = sum(
            bool(re.search("[\u03ac-\u03af\u03cc-\u03ce]", word)) for word in words
        ) > 0.5 * len(words)
        return foreign > 0.9 * len(words) and (page != "cp1253" or is_accented)
    return foreign <= 0.1 * len(words)


def undecodable(name: str, problem: UnicodeError) -> InputError:
    around = ""
    if isinstance(problem, UnicodeDecodeError):
        around = f", near {problem.object[max(problem.start - 12, 0) : problem.end + 12].decode(WESTERN, 'replace')!r}"
    return InputError(
        f"{name} is not in the encoding that it was taken for{around}, and its text fits no one code page. Name it, as "
        "in <<encoding=cp1252>> for Western European Windows.",
        file=name,
    )
