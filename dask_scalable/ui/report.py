"""The report: one HTML file that needs nothing else."""

import base64
import hashlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_scalable import formatting
from dask_scalable.describe import tables
from dask_scalable.errors import flag
from dask_scalable.settings import SETTINGS_OF
from dask_scalable.ui.pages import asset, rendered

if TYPE_CHECKING:
    from dask_scalable.models.clustering import Clustering
    from dask_scalable.models.membership import Membership

_MOST_CLUSTERS, _MOST_COLUMNS, _COLUMNS_OF_A_ROW, _UNUSUAL_ROWS = 200, 400, 30, 20


_CENTRES_IN_THE_MAP = 2000


def model_report(
    clustering: "Clustering",
    membership: Callable[[], "Membership"],
    document: dict[str, Any],
    title: str,
) -> str:
    from dask_scalable.models.stability import UNSTABLE

    selection, drift = document["selection"], document["drift"]
    data, values = (
        _of_vectors(clustering, document)
        if clustering.is_of_vectors
        else _of_columns(clustering, membership(), document)
    )
    data |= {
        "models": document["models"],
        "chosen": document["model"],
        "tests": selection and selection["rounds"],
        "rounds": document["rounds"],
    }
    given = clustering.settings.non_default(name for name in SETTINGS_OF["fit"] if name != "init")
    return _page(
        "vectors.html" if clustering.is_of_vectors else "report.html",
        data,
        title=title,
        model=document,
        only_model=formatting.ONLY_MODEL,
        columns=list(dict.fromkeys(clustering.scan.schema.short_names)),
        unusual=tables.example_rows(
            formatting.most_unusual(document, _UNUSUAL_ROWS), values.pop("names")
        ),
        unstable=[
            c
            for c, value in enumerate(document["stability"])
            if value is not None and value < UNSTABLE
        ],
        comparison=tables.comparison(document),
        selection=selection
        and (formatting.how_k_came_about(selection), tables.tile_tests(selection)),
        drift=drift and (formatting.drift_in_words(drift), tables.cluster_drift(drift)),
        files=clustering.scan.files,
        settings={flag(name): _spelled(value) for name, value in given.items()},
        has_rows=clustering.settings.job.raw_rows == "keep",
        **values,
    )


def _of_columns(
    clustering: "Clustering", membership: "Membership", document: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """(for the page's scripts, for its template)."""
    from dask_scalable.ui.chart_data import ChartData

    clusters = np.sort(np.argsort(-clustering.fit.weight, kind="stable")[:_MOST_CLUSTERS])
    charts = ChartData(clustering, membership, clusters, _MOST_COLUMNS)
    profiles = [document["profiles"][c] for c in clusters]
    names = [
        *document["captions"],
        *(name for name in document["columns"] if name in charts.names[:_COLUMNS_OF_A_ROW]),
    ]
    data = {
        "clusters": [
            {key: profile[key] for key in ("cluster", "rows", "share", "description")}
            for profile in profiles
        ],
        "heat": charts.heat_map(),
        "distributions": charts.distributions(),
        "map": charts.map(),
    }
    return data, {
        "names": names,
        "profiles": profiles,
        "typical": [
            tables.example_rows([(p["cluster"], row) for row in p["typical_rows"]], names)[2:]
            for p in profiles
        ],
        "described": tables.described(document, clusters.tolist()),
    }


def _of_vectors(
    clustering: "Clustering", document: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Every cluster goes into the page as data, of which a script shows a part at a time."""
    fit, described = clustering.fit, tables.described(document, range(document["k"]))
    largest = np.argsort(-fit.weight, kind="stable")[:_CENTRES_IN_THE_MAP]
    centres = fit.model.means[largest] - fit.model.means[largest].mean(axis=0)
    left, sizes, _ = np.linalg.svd(centres, full_matrices=False)
    places = np.pad(left * sizes / (sizes[0] or 1.0), [(0, 0), (0, 1)])[:, :2]

    def in_full(row: dict[str, Any]) -> str:
        return " | ".join(filter(None, [tables.place_of(row), *row["values"].values()]))

    clusters = [
        {
            "rows": profile["rows"],
            "spread": float(f"{profile['spread']:.3g}"),
            "description": profile["description"],
            "nearest": list(map(in_full, profile["typical_rows"])),
            "described": [cells[c] for _, cells in described],
        }
        for c, profile in enumerate(document["profiles"])
    ]
    data = {
        "list": clusters,
        "centres": {"cluster": largest.tolist(), "places": places.T.round(5).tolist()},
    }
    return data, {"names": document["captions"], "described": [name for name, _ in described]}


def cube_report(document: dict[str, Any], title: str) -> str:
    return _page(
        "cube.html",
        {"accuracy": document["accuracy"]},
        title=title,
        cube=document,
        accuracy=tables.accuracy(document),
    )


def _spelled(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(
            "=".join(map(str, item)) if isinstance(item, tuple) else str(item) for item in value
        )
    return str(value)


def _page(template: str, data: dict[str, Any], **values: Any) -> str:
    scripts = [
        asset(name).replace("</script", "<\\/script").replace("\r\n", "\n")
        for name in ("plotly.js", "charts.js", *["vectors.js"] * ("list" in data), "report.js")
    ]
    # Only these scripts may run, and nothing may be fetched.
    hashes = [
        f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
        for script in scripts
    ]
    return rendered(template, data=data, scripts=scripts, hashes=" ".join(hashes), **values)
