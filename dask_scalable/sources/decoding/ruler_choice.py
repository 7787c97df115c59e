"""Which columns get a ruler: those that the user declares, times of day, and ordered categories."""

from dataclasses import replace

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.schema import SECONDS_IN_A_DAY, Column, Ruler, Schema
from dask_scalable.settings import FeatureSettings
from dask_scalable.sources.decoding.categorical_columns import texts_of
from dask_scalable.sources.table import Table

_HOURS_IN_A_DAY = 24
_DEGREES_IN_A_TURN = 360.0
# Two levels are as far apart in any order.
_MIN_ORDERED_LEVELS = 3


def with_rulers(table: Table, schema: Schema, settings: FeatureSettings) -> Schema:
    """Return the schema with each ruler's stand-ins, after the columns that they are made from."""
    plain_columns = {column.name: column for column in schema.columns if len(column.path) == 1}
    rulers = _declared_rulers(plain_columns, settings)
    settled = {*dict(settings.cyclic), *settings.coordinates, *settings.categorical}
    for name, column in plain_columns.items():
        if name not in settled and (ruler := _ruler_of_type(table, column, settings)):
            rulers.append(ruler)

    stand_ins = [stand_in for ruler in rulers for stand_in in ruler.stand_ins]
    columns = []
    for column in schema.columns:
        columns += [column, *(stand_in for stand_in in stand_ins if stand_in.path == column.path)]
    for name in {stand_in.name for stand_in in stand_ins}.intersection(schema.names):
        raise InputError(
            f"Column {name!r} has the name of one that the model computes. Rename or exclude it.",
            column=name,
        )
    return replace(schema, columns=tuple(columns))


def _declared_rulers(columns: dict[str, Column], settings: FeatureSettings) -> list[Ruler]:
    rulers = []
    for name, given_period in settings.cyclic:
        column = _checked_column(columns, name, "cyclic", kinds=("number", "duration"))
        period = given_period
        if column.is_time_of_day and period == _HOURS_IN_A_DAY:
            period = SECONDS_IN_A_DAY
        if period:
            rulers.append(Ruler("circle", (column,), period, is_declared=True))
    if settings.coordinates:
        pair = tuple(
            _checked_column(columns, name, "coordinates", kinds=("number",))
            for name in settings.coordinates
        )
        rulers.append(Ruler("globe", pair, _DEGREES_IN_A_TURN, is_declared=True))
    return rulers


def _checked_column(
    columns: dict[str, Column], name: str, setting: str, kinds: tuple[str, ...]
) -> Column:
    """Return the column that a setting names, or refuse one that is of none of these kinds."""
    if name not in columns or columns[name].kind not in kinds:
        raise InputError(
            f"<<{setting}>>: column {name!r} does not hold plain numbers. Convert it, or make a "
            "column of numbers from it.",
            column=name,
        )
    return columns[name]


def _ruler_of_type(table: Table, column: Column, settings: FeatureSettings) -> Ruler | None:
    """Return the ruler that the column's type calls for, if any."""
    if column.is_time_of_day:
        return Ruler("circle", (column,), SECONDS_IN_A_DAY)
    data_type = table.schema.field(column.name).type
    is_ordered = pa.types.is_dictionary(data_type) and data_type.ordered
    if not is_ordered or column.kind not in ("text", "code"):
        return None
    # The type tells only that there is an order. The levels come with the values.
    values = table.first_values(column.name)
    if not pa.types.is_dictionary(values.type) or len(values.dictionary) > settings.max_categories:
        return None
    texts = [text for text in texts_of(values.dictionary) if text is not None]
    levels = tuple(dict.fromkeys(map(column.category_of, texts)))
    if len(levels) < _MIN_ORDERED_LEVELS:
        return None
    return Ruler("order", (column,), levels=levels)
