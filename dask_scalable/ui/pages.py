"""Filling the pages' templates. Whatever comes from a table is escaped on the way."""

from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any

import jinja2

from dask_scalable import formatting
from dask_scalable.errors import needs_extra
from dask_scalable.version import __version__


@cache
def _environment() -> jinja2.Environment:
    """Return the templates in `assets/`, with the filters and the names that they use."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dask_scalable.ui", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {
        "counted": formatting.count_with_noun,
        "percent": formatting.percent,
        "readable": formatting.readable,
        "figures_of": formatting.trait_figures,
    }
    environment.globals |= {"asset": asset, "version": __version__, "zip": zip}
    return environment


def render_template(template: str, **values: Any) -> str:
    """Return the template of this file name, filled with `values`."""
    return _environment().get_template(template).render(values)


def asset_file(name: str) -> Traversable:
    """Return a file in `assets/`. "plotly.js" comes from the plotly package instead."""
    if name == "plotly.js":
        with needs_extra("ui", "Drawing charts"):
            return resources.files("plotly") / "package_data" / "plotly.min.js"
    return resources.files("dask_scalable.ui") / "assets" / name


def asset(name: str) -> str:
    """Return the text of a script or a style sheet."""
    return asset_file(name).read_text("utf-8")
