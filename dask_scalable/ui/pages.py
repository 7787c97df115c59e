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
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("dask_scalable.ui", "assets")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    templates.filters |= {
        name: getattr(formatting, name) for name in ("counted", "percent", "readable", "figures_of")
    }
    templates.globals |= {"asset": asset, "version": __version__, "zip": zip}
    return templates


def rendered(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)


def asset_file(name: str) -> Traversable:
    if name != "plotly.js":
        return resources.files("dask_scalable.ui") / "assets" / name
    with needs_extra("ui", "Drawing charts"):
        return resources.files("plotly") / "package_data" / "plotly.min.js"


def asset(name: str) -> str:
    return asset_file(name).read_text("utf-8")
