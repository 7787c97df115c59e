"""The report: one HTML file that needs nothing else.

A cube's report needs none of the clustering code, so that is imported only where it is used.
"""

import base64
import hashlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dask_scalable import formatting
from dask_scalable.describe import tables
from dask_scalable.describe.tables import Document, TextColumns
from dask_scalable.errors import flag_of_setting
from dask_scalable.settings import SETTINGS_OF, Settings
from dask_scalable.ui.pages import asset, render_template

if TYPE_CHECKING:
    from dask_scalable.models.results.clustering import Clustering
    from dask_scalable.models.results.membership import Membership

_MAX_CLUSTERS = 200
_MAX_COLUMNS = 400
_MAX_COLUMNS_OF_A_ROW = 30
_MAX_UNUSUAL_ROWS = 20

_SCRIPTS = ("plotly.js", "charts.js", "report.js")
_SCRIPTS_FOR_VECTORS = ("plotly.js", "charts.js", "vectors.js", "report.js")


class _ClusterView(NamedTuple):
    """The part of a model's report that shows its clusters, by their columns or by their rows."""

    template: str
    scripts: tuple[str, ...]
    script_data: Document
    template_values: Document
    row_columns: list[str]  # the columns that are shown of an example row


class _ReportSection(NamedTuple):
    """Some words, and the table that goes with them."""

    words: str | list[str]
    table: TextColumns


def model_report(
    clustering: "Clustering",
    membership: Callable[[], "Membership"],
    document: Document,
    title: str,
) -> str:
    """Return a model's report as HTML. `document` is what `describe` gave for it."""
    from dask_scalable.describe.document import unstable_clusters

    if clustering.is_described_by_rows:
        view = _view_by_rows(clustering, document)
    else:
        view = _view_by_columns(clustering, membership(), document)
    selection = document["selection"]
    script_data = {
        **view.script_data,
        "models": document["models"],
        "chosen": document["model"],
        "tests": None if selection is None else selection["rounds"],
        "rounds": document["rounds"],
    }
    unusual_rows = formatting.most_unusual_rows(document, _MAX_UNUSUAL_ROWS)
    return _page(
        view.template,
        view.scripts,
        script_data,
        title=title,
        model=document,
        only_model=formatting.ONLY_MODEL,
        columns=list(dict.fromkeys(clustering.scan.schema.in_table.short_names)),
        unusual=tables.example_table(unusual_rows, view.row_columns, document["times_of_day"]),
        unstable=unstable_clusters(document["stability"]),
        comparison=tables.comparison_table(document),
        selection=_selection_section(document),
        drift=_drift_section(document["drift"]),
        files=clustering.scan.files,
        settings=_given_flags(clustering.settings),
        has_rows=clustering.settings.job.raw_rows == "keep",
        **view.template_values,
    )


def cube_report(document: Document, title: str) -> str:
    """Return a cube's report as HTML, from the cube's document."""
    return _page(
        "cube.html",
        _SCRIPTS,
        {"accuracy": document["accuracy"]},
        title=title,
        cube=document,
        accuracy=tables.accuracy_table(document),
    )


def _view_by_columns(
    clustering: "Clustering", membership: "Membership", document: Document
) -> _ClusterView:
    """Show the largest clusters by their profiles, a heat map, their distributions and a map."""
    from dask_scalable.describe.contrasts import Contrasts
    from dask_scalable.ui.column_charts import ColumnCharts
    from dask_scalable.ui.maps import cell_map

    shares = np.array([profile["share"] for profile in document["profiles"]])
    clusters = np.sort(np.argsort(-shares, kind="stable")[:_MAX_CLUSTERS])
    profiles = [document["profiles"][cluster] for cluster in clusters]
    contrasts = Contrasts(clustering, membership)
    charts = ColumnCharts(
        membership,
        contrasts,
        cluster_shares=shares,
        clusters=clusters,
        max_columns=_MAX_COLUMNS,
    )
    most_telling = charts.names[:_MAX_COLUMNS_OF_A_ROW]
    row_columns = list(document["captions"])
    row_columns += [name for name in document["columns"] if name in most_telling]

    keys_for_scripts = ("cluster", "rows", "share", "description")
    script_data = {
        "clusters": [{key: profile[key] for key in keys_for_scripts} for profile in profiles],
        "heat": charts.heat_map(),
        "distributions": charts.distributions(),
        "map": cell_map(clustering, membership, contrasts, clusters),
    }
    template_values = {
        "profiles": profiles,
        "typical": [
            tables.row_values(profile["typical_rows"], row_columns, document["times_of_day"])
            for profile in profiles
        ],
        "described": tables.described_table(document, clusters.tolist()),
    }
    return _ClusterView("report.html", _SCRIPTS, script_data, template_values, row_columns)


def _view_by_rows(clustering: "Clustering", document: Document) -> _ClusterView:
    """Show clusters of vectors by their nearest rows.

    Every cluster goes into the page as data, of which a script shows a part at a time.
    """
    from dask_scalable.ui.maps import centre_map

    described = tables.described_table(document, range(document["k"]))
    clusters = []
    for cluster, profile in enumerate(document["profiles"]):
        entry = {
            "rows": profile["rows"],
            "spread": float(f"{profile['spread']:.3g}"),
            "description": profile["description"],
            "nearest": [_row_in_full(row) for row in profile["typical_rows"]],
            "described": [cells[cluster] for _, cells in described],
        }
        clusters.append(entry)
    return _ClusterView(
        template="vectors.html",
        scripts=_SCRIPTS_FOR_VECTORS,
        script_data={"list": clusters, "centres": centre_map(clustering.fit)},
        template_values={"described": [title for title, _ in described]},
        row_columns=document["captions"],
    )


def _row_in_full(row: Document) -> str:
    """Return a row's place and all its captions as one line."""
    parts = [tables.place_of(row), *row["values"].values()]
    return " | ".join(part for part in parts if part)


def _selection_section(document: Document) -> _ReportSection | None:
    selection = document["selection"]
    if selection is None:
        return None
    return _ReportSection(
        [*formatting.choice_in_words(document), formatting.growth_in_words(selection)],
        tables.tile_test_table(selection),
    )


def _drift_section(drift: Document | None) -> _ReportSection | None:
    if drift is None:
        return None
    return _ReportSection(formatting.drift_in_words(drift), tables.drift_table(drift))


def _given_flags(settings: Settings) -> dict[str, str]:
    """Return the settings of the fit that are not at their defaults, as flags with values."""
    # Initial centres are too long to show.
    given = settings.non_default(name for name in SETTINGS_OF["fit"] if name != "init")
    return {flag_of_setting(name): _as_typed(value) for name, value in given.items()}


def _as_typed(value: Any) -> str:
    """Spell a setting's value as on the command line: a list as "a,b", and pairs as "a=1,b=2"."""
    if not isinstance(value, tuple):
        return str(value)
    items = ["=".join(map(str, item)) if isinstance(item, tuple) else str(item) for item in value]
    return ",".join(items)


def _page(template: str, script_names: tuple[str, ...], data: Document, **values: Any) -> str:
    """Fill a template with `values`, and put the scripts and their `data` into the page."""
    scripts = [_inline_script(name) for name in script_names]
    # The page's content security policy lets only these scripts run, and nothing be fetched.
    hashes = " ".join(_policy_hash(script) for script in scripts)
    return render_template(template, data=data, scripts=scripts, hashes=hashes, **values)


def _inline_script(name: str) -> str:
    """Return a script that cannot end its own tag, with line ends as a browser hashes them."""
    return asset(name).replace("</script", "<\\/script").replace("\r\n", "\n")


def _policy_hash(script: str) -> str:
    digest = hashlib.sha256(script.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"
