"""Recognising the columns that `predict` has added to a table, which are no data to cluster on."""

import json
from collections.abc import Iterable
from contextlib import suppress

import pyarrow as pa

# `predict` puts this before a name that the table has already.
RENAMING_PREFIX = "predicted_"

_METADATA_KEY = b"dask-scalable predictions"


def prediction_field(name: str, data_type: pa.DataType, all_names: Iterable[str]) -> pa.Field:
    """Return the field of an added column. It lists all, since one may become a folder's name."""
    return pa.field(name, data_type, metadata={_METADATA_KEY: json.dumps(list(all_names))})


def prediction_marks(schema: pa.Schema) -> dict[str, dict[bytes, bytes]]:
    """Return the metadata that `prediction_field` gave to any of the fields, by their names."""
    return {
        field.name: {_METADATA_KEY: field.metadata[_METADATA_KEY]}
        for field in schema
        if _METADATA_KEY in (field.metadata or {})
    }


def prediction_columns(schema: pa.Schema) -> set[str]:
    """Return the columns that the metadata lists, or that make up a whole set of predictions."""
    recorded: set[str] = set()
    for mark in prediction_marks(schema).values():
        with suppress(TypeError, ValueError):
            recorded.update(json.loads(mark[_METADATA_KEY]))
    return recorded | _whole_sets([name for name in schema.names if name not in recorded])


def _whole_sets(names: list[str]) -> set[str]:
    """Return the columns of each whole set. A table that was labelled twice has two."""
    remaining = list(names)
    while latest := _latest_set(remaining):
        remaining = [name for name in remaining if name not in latest]
    return set(names) - set(remaining)


def _latest_set(names: list[str]) -> list[str]:
    """Return the last whole set among the names, or nothing if there is none."""
    # Of namesakes, ours is the one with the most prefixes.
    name_of_output = {name.replace(RENAMING_PREFIX, ""): name for name in sorted(names, key=len)}
    if not {"cluster", "outlier_score"} <= name_of_output.keys():
        return []
    distance = name_of_output.get("distance")
    if {"probability", "log_density"} <= name_of_output.keys():
        scores = [name_of_output["probability"], name_of_output["log_density"]]
        # Only some mixtures give a distance, which then stands just before their other scores.
        if distance and names.index(distance) + 1 == names.index(scores[0]):
            scores.append(distance)
    elif distance is not None:
        scores = [distance]
    else:
        return []
    return [name_of_output["cluster"], *scores, name_of_output["outlier_score"]]
