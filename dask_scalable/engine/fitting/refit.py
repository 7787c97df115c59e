"""Other models from a stored summary. No data is read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dask_scalable.engine.fitting.columns import settings_for_vectors
from dask_scalable.engine.fitting.sharing import as_it_may_be_saved
from dask_scalable.engine.strategies.choice import strategy_of
from dask_scalable.errors import InputError
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.selection.importance import check_named_columns
from dask_scalable.settings import SETTINGS_OF, Settings, idle_notes


def refit(base: Clustering, given: Mapping[str, Any]) -> Clustering:
    """Fit the models that `given` asks for. Other settings stay as `base` has them."""
    settings = _refit_settings(base.settings, given)
    check_named_columns(base.scan.columns, settings)
    lasting_notes = [note for note in base.scan.notes if note.is_lasting]
    scan = replace(base.scan, notes=(*lasting_notes, *idle_notes(settings, given)))
    if settings.model.scale == "auto":
        settings = settings_for_vectors(base.scan.schema, settings).settings
    return as_it_may_be_saved(strategy_of(scan.full_summary).refit(base, scan, settings))


def _refit_settings(old: Settings, given: Mapping[str, Any]) -> Settings:
    """Return the old settings with the given ones, less those that would be in their way."""
    to_reset = ["init", "refine", "cells", "memory"]
    if given.get("init") is not None:
        to_reset += ["k", "restarts"]
    if "variance_floor" in given:
        to_reset.append("reg_covar")
    settings = old.with_given(dict.fromkeys(to_reset) | dict(given))
    needing_rows = [name for name in given if name not in SETTINGS_OF["refit"]]
    if needing_rows:
        raise InputError(
            f"<<{needing_rows[0]}>> needs the data, which refit does not read. Use fit."
        )
    return settings
