"""Dates and times as text. Each parser returns null for a text that it cannot read."""

from datetime import datetime

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.sources.formats.text.patterns import keep_matching

# The end of a time that has a zone.
ZONE = r":\d\d(\.\d+)? ?([Z+-]|UTC)"
TIME_OF_DAY = r"^([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d)?$"
_ISO = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z| ?UTC| ?[-+]\d\d(:?\d\d)?)?)?$"


def parse_times_of_day(texts: pa.Array) -> pa.Array:
    """Read texts such as 9:30 or 23:59:01."""
    texts = keep_matching(texts, TIME_OF_DAY)
    with_seconds = pc.replace_substring_regex(texts, r"^(\d+:\d+)$", r"\1:00")
    return pc.strptime(with_seconds, "%H:%M:%S", "us").cast(pa.time64("us"))


def parse_dates(texts: pa.Array, date_format: str, data_type: pa.DataType) -> pa.Array:
    """Read dates or timestamps in a format of `strptime`, or with "" in ISO 8601."""
    if date_format:
        return _parse_formatted(texts, date_format).cast(data_type)
    return _parse_iso(texts, data_type)


def _parse_formatted(texts: pa.Array, date_format: str) -> pa.Array:
    """Read timestamps with Arrow's `strptime`, but without its two ways of being lenient."""
    # It would take a year of two digits for one of the first century.
    if "%Y" in date_format:
        texts = keep_matching(texts, r"\d{4}")
    timestamps = pc.strptime(texts, date_format, "us", error_is_null=True)
    # It would also take the 31st of February for one of the first three days of March.
    suspects = texts.filter(pc.less_equal(pc.day(timestamps), 3)).unique().to_pylist()
    impossible = [text for text in suspects if _has_impossible_day(text, date_format)]
    return pc.if_else(pc.is_in(texts, pa.array(impossible, pa.string())), None, timestamps)


def _has_impossible_day(text: str, date_format: str) -> bool:
    """Tell whether Python refuses the date because its month has no such day."""
    try:
        datetime.strptime(text, date_format)
    except ValueError as problem:
        before_quoted_text = str(problem).partition("'")[0]
        return "day" in before_quoted_text
    return False


def _parse_iso(texts: pa.Array, data_type: pa.DataType) -> pa.Array:
    """Read ISO 8601. Times with a zone become UTC, and those without stay as they are."""
    texts = keep_matching(texts, _ISO)
    texts = pc.replace_substring_regex(texts, r"(\.\d{6})\d+", r"\1")  # down to microseconds
    texts = pc.replace_substring_regex(texts, " ?UTC$", "Z")
    texts = pc.replace_substring_regex(texts, " ([-+])", r"\1")
    has_zone = pc.match_substring_regex(texts, ZONE)
    try:
        zoned = pc.if_else(has_zone, texts, None).cast(pa.timestamp("us", "UTC"))
        naive = pc.if_else(has_zone, None, texts).cast(pa.timestamp("us"))
        return pc.coalesce(zoned.cast(naive.type), naive).cast(data_type)
    except pa.ArrowInvalid:
        # One impossible date fails the whole cast, so such dates are found by halving.
        if len(texts) == 1:
            return pa.nulls(1, data_type)
        middle = len(texts) // 2
        halves = [texts[:middle], texts[middle:]]
        return pa.concat_arrays([_parse_iso(half, data_type) for half in halves])
