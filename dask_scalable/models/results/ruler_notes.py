"""Notes on the rulers that a model was given without asking, and on one that it may want."""

import re

from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.summary.rows import Totals

_LATITUDE = re.compile(r"(?i:(?<![a-z])lat(itude)?)(?![a-z])|(?<=[a-z])Lat(itude)?(?![a-z])")
_LONGITUDE = re.compile(
    r"(?i:(?<![a-z])(lng|lon|long|longitude))(?![a-z])|(?<=[a-z])(Lng|Lon|Long|Longitude)(?![a-z])"
)
_MAX_LATITUDE = 90
_MAX_LONGITUDE = 360


def automatic_ruler_notes(clustered: Schema) -> list[Note]:
    """Name the columns that keep their order, and those that wrap, because of their types."""
    automatic = [ruler for ruler in clustered.rulers if not ruler.is_declared]
    ordered = [ruler.columns[0].name for ruler in automatic if ruler.kind == "order"]
    times = [ruler.columns[0].name for ruler in automatic if ruler.kind == "circle"]
    notes = []
    if ordered:
        notes.append(Note.of("ranked", columns=ordered))
    if times:
        notes.append(Note.of("wrapped", times[0], columns=times))
    return notes


def coordinates_notes(clustered: Schema, totals: Totals) -> list[Note]:
    """Suggest the globe for the first two columns with the names and ranges of coordinates.

    `totals` are of the `clustered` columns.
    """
    if any(ruler.kind == "globe" for ruler in clustered.rulers):
        return []
    # A pair's names are the same but for these words, as are pickup_lat and pickup_lon.
    latitudes: dict[str, str] = {}
    longitudes: dict[str, str] = {}
    for column, low, high in zip(clustered.numeric, totals.low, totals.high, strict=True):
        if len(column.path) > 1 or column.kind != "number" or column.ruler is not None:
            continue
        reach = max(-low, high)
        if _LATITUDE.search(column.name) and reach <= _MAX_LATITUDE:
            latitudes[_LATITUDE.sub("", column.name)] = column.name
        elif _LONGITUDE.search(column.name) and reach <= _MAX_LONGITUDE:
            longitudes[_LONGITUDE.sub("", column.name)] = column.name
    for rest, latitude in latitudes.items():
        if rest in longitudes:
            pair = [latitude, longitudes[rest]]
            return [Note.of("coordinates", ",".join(pair), columns=pair)]
    return []
