"""Which settings each command takes, and which may change while a job runs."""

from dask_scalable.settings.declaration import Section
from dask_scalable.settings.groups import names_in

# Shown first, in help and in signatures.
COMMON = (
    "k",
    "size",
    "measure",
    "columns",
    "exclude",
    "describe",
    "categorical",
    "weight",
    "where",
    "algorithm",
    "scale",
    "metric",
    "seed",
    "decay",
)

LIVE_SETTINGS = (
    "stop",
    "tolerance",
    "window",
    "stop_when",
    "primary",
    "primary_share",
    "confidence",
    "radius",
    "secondary",
    "density_tolerance",
    "min_cell_rows",
    "rows_per_cell",
)

_OF_A_SOURCE = names_in(Section.READING, Section.CSV)
_OF_MODELS = names_in(Section.MODELS, Section.CHOICE)
_NEED_THE_ROWS = ("confirm", "metric")
_NOT_FOR_CUBES = ("weight", "missing", "describe", "cyclic", "coordinates")

SETTINGS_OF = {
    "fit": [
        *_OF_MODELS,
        *names_in(Section.TABLE),
        *_OF_A_SOURCE,
        *names_in(Section.STOPPING, Section.RESOURCES, Section.COMPRESSION),
    ],
    "refit": [*(name for name in _OF_MODELS if name not in _NEED_THE_ROWS), "raw_rows"],
    "update": [*_OF_A_SOURCE, *names_in(Section.STOPPING, Section.UPDATE), "memory"],
    "predict": _OF_A_SOURCE,
    "cube": [
        *("size", "measure", "importance", "sample", "refine", "seed"),
        *(name for name in names_in(Section.TABLE) if name not in _NOT_FOR_CUBES),
        *_OF_A_SOURCE,
    ],
}
