"""The settings that give columns more or less of a say."""

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError, did_you_mean
from dask_scalable.schema import Schema
from dask_scalable.settings import SelectionSettings, Settings


def check_named_columns(schema: Schema, settings: Settings) -> None:
    """Raise an error if `importance` or `column_weights` names a column that the model lacks."""
    names_and_sources = list(dict.fromkeys([*schema.names, *schema.sources]))
    for option, names in (("importance", schema.names), ("column_weights", names_and_sources)):
        for name in dict(settings.as_keywords()[option]).keys() - set(names):
            raise InputError(
                f"<<{option}>>: the model has no column {name!r}. {did_you_mean(name, names)}",
                column=name,
            )


def importance_of(schema: Schema, settings: SelectionSettings) -> Floats:
    """Return the importance of each numeric, and then each categorical column. The default is 1."""
    given = dict(settings.importance)
    return np.array([given.get(column.name, 1.0) for column in schema.numeric + schema.categorical])
