"""Starting centres given by the user."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from dask_scalable.errors import InputError, did_you_mean, join_names
from dask_scalable.features.rulers import axis_values
from dask_scalable.features.space import Space
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.schema import Column, Schema
from dask_scalable.settings import Centres


class InitialCentres:
    """Centres in the table's units, checked against its columns before any data is read."""

    def __init__(self, centres: Centres, schema: Schema) -> None:
        self._centres = [_checked_centre(centre, schema.in_table) for centre in centres]

    def model(self, schema: Schema, space: Space) -> KMeans:
        """Return the centres in `space`. A category that it does not name gets no share."""
        numbers = [
            [_number_in(centre, column) for column in schema.numeric] for centre in self._centres
        ]
        means = space.scale_values(space.transformed(np.array(numbers, np.float64)))
        vocabulary = space.vocabulary
        shares = np.zeros((len(means), len(vocabulary)))
        # The named levels come after each column's "other".
        for level, (position, text) in enumerate(vocabulary.named, start=vocabulary.n_columns):
            column = schema.categorical[position]
            category = column.to_json_value(text)
            shares[:, level] = [centre.get(column.name) == category for centre in self._centres]
        return KMeans(means, shares, vocabulary.column_of)


def _number_in(centre: dict[str, Any], column: Column) -> float:
    """Return a checked centre's number in a column, which for a stand-in is computed."""
    ruler = column.ruler
    if ruler is None:
        return float(centre[column.name])
    if ruler.kind != "order":
        values = [np.array([centre[own.name]]) for own in ruler.columns]
        return float(axis_values(ruler, column.axis, values)[0])
    ordered = column.in_table
    levels = [ordered.to_json_value(level) for level in ruler.levels]
    if ordered.name not in centre:
        return (len(levels) - 1) / 2
    if centre[ordered.name] not in levels:
        raise InputError(
            f"<<init>>: column {ordered.name!r} has no level {centre[ordered.name]!r}. "
            f"Give one of: {join_names(ruler.levels)}.",
            column=ordered.name,
        )
    return levels.index(centre[ordered.name])


def _checked_centre(centre: Any, schema: Schema) -> dict[str, Any]:
    """Return a mapping or a list of numbers as values by column, with a float for each number."""
    if not isinstance(centre, Mapping):
        numeric_names = [column.name for column in schema.numeric]
        if len(centre) != len(numeric_names):
            raise InputError(
                f"<<init>>: a centre has {len(centre)} numbers. "
                f"Give one for each of: {join_names(numeric_names)}."
            )
        centre = dict(zip(numeric_names, centre, strict=True))
    for name in centre:
        if name not in schema.names:
            raise InputError(
                f"<<init>>: the model has no column {name!r}. {did_you_mean(name, schema.names)}",
                column=name,
            )
    numbers = {
        column.name: _as_number(column, centre.get(column.name)) for column in schema.numeric
    }
    return {**centre, **numbers}


def _as_number(column: Column, value: Any) -> float:
    """Return a finite float. A timestamp becomes seconds, and is in UTC unless it has a zone."""
    try:
        if column.kind == "timestamp" and isinstance(value, str | datetime):
            moment = datetime.fromisoformat(value) if isinstance(value, str) else value
            if not moment.tzinfo:
                moment = moment.replace(tzinfo=UTC)
            return moment.timestamp()
        if math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"<<init>>: every centre needs a finite value for column {column.name!r}, not {value!r}.",
        column=column.name,
    )
