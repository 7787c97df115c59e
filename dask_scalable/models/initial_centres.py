"""Starting centres given by the user."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from dask_scalable.errors import InputError, listed, suggestion
from dask_scalable.features.space import Space
from dask_scalable.models.kmeans import KMeans
from dask_scalable.schema import Column, Schema
from dask_scalable.settings import Centres


class InitialCentres:
    """Centres in the table's units, checked against its columns before any data is read."""

    def __init__(self, centres: Centres, schema: Schema) -> None:
        numeric = [column.name for column in schema.numeric]
        self._centres: list[Mapping[str, Any]] = []
        for centre in centres:
            if not isinstance(centre, Mapping):
                if len(centre) != len(numeric):
                    raise InputError(
                        f"<<init>>: a centre has {len(centre)} numbers. Give one for each of: {listed(numeric)}."
                    )
                centre = dict(zip(numeric, centre, strict=True))
            for name in centre:
                if name not in schema.names:
                    raise InputError(
                        f"<<init>>: the model has no column {name!r}. {suggestion(name, schema.names)}",
                        column=name,
                    )
            self._centres.append(
                {**centre, **{c.name: _number(c, centre.get(c.name)) for c in schema.numeric}}
            )

    def model(self, schema: Schema, space: Space) -> KMeans:
        values = np.array(
            [[centre[column.name] for column in schema.numeric] for centre in self._centres],
            np.float64,
        )
        shares, vocabulary = np.zeros((len(values), len(space.vocabulary))), space.vocabulary
        for level, (column, text) in enumerate(vocabulary.named, vocabulary.columns):
            named = schema.categorical[column]
            shares[:, level] = [
                centre.get(named.name) == named.shown(text) for centre in self._centres
            ]
        return KMeans(space.rescale_values(space.transformed(values)), shares, vocabulary.column_of)


def _number(column: Column, value: Any) -> float:
    try:
        if column.kind == "timestamp" and isinstance(value, str | datetime):
            moment = datetime.fromisoformat(value) if isinstance(value, str) else value
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        if math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"<<init>>: every centre needs a finite value for column {column.name!r}, not {value!r}.",
        column=column.name,
    )
