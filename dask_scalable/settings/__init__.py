"""Every setting, declared once, and sorted into the groups that each part of the code needs.

Users give flat keywords, flags or keys of a job file. `Settings.of` checks them, resolves the
defaults that depend on each other, and returns frozen groups such as `settings.reading` and
`settings.model`. Jobs and stored files hold all of them; the code that reads or computes is handed
its own group. Start with `groups.py`, which has the declarations, and then `resolution.py`.
"""

from dask_scalable.settings.commands import COMMON, LIVE_SETTINGS, SETTINGS_OF
from dask_scalable.settings.declaration import Declaration, Section
from dask_scalable.settings.groups import (
    DECLARATIONS,
    CubeSettings,
    FeatureSettings,
    JobSettings,
    ModelSettings,
    ReadingSettings,
    ScanSettings,
    SelectionSettings,
    names_in,
)
from dask_scalable.settings.idle import idle_notes
from dask_scalable.settings.limits import (
    ALGORITHMS,
    FAMILIES,
    LARGE_K,
    MAX_COLUMNS,
    MAX_K,
    MAX_K_WITH_CELLS,
    MAX_MODELS,
    MIN_GROUP_ROWS,
)
from dask_scalable.settings.parsers import Centres, items_of
from dask_scalable.settings.resolution import Settings, check_names

__all__ = [
    "ALGORITHMS",
    "COMMON",
    "DECLARATIONS",
    "FAMILIES",
    "LARGE_K",
    "LIVE_SETTINGS",
    "MAX_COLUMNS",
    "MAX_K",
    "MAX_K_WITH_CELLS",
    "MAX_MODELS",
    "MIN_GROUP_ROWS",
    "SETTINGS_OF",
    "Centres",
    "CubeSettings",
    "Declaration",
    "FeatureSettings",
    "JobSettings",
    "ModelSettings",
    "ReadingSettings",
    "ScanSettings",
    "Section",
    "SelectionSettings",
    "Settings",
    "check_names",
    "idle_notes",
    "items_of",
    "names_in",
]
