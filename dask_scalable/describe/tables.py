"""Parts of a document as columns of text, for the terminal and for pages alike."""

from collections.abc import Sequence
from typing import Any

from dask_scalable.formatting import all_readable, as_written
from dask_scalable.schema import OTHER

Document = dict[str, Any]
Columns = list[tuple[str, list[str]]]


def comparison(document: Document) -> Columns:
    models = document["models"]
    columns = [
        (
            "model",
            [f"{'* ' if m['model'] == document['model'] else ''}{m['model']}" for m in models],
        ),
        ("algorithm", [m["name"] for m in models]),
        ("K", [str(m["k"]) for m in models]),
    ]
    if any(m["restart"] for m in models):
        columns.append(("start", [str(m["restart"] + 1) for m in models]))
    measures = (
        ("error", "error", "#,.5g"),
        ("log-likelihood", "log_likelihood", ",.4f"),
        ("BIC", "bic", ",.0f"),
    )
    for title, key, style in (*measures, ("silhouette", "silhouette", ".3f")):
        if any(m[key] is not None for m in models):
            columns.append(
                (title, ["" if m[key] is None else format(m[key], style) for m in models])
            )
    return columns


def tile_tests(selection: Document) -> Columns:
    tests = [*selection["rounds"], *selection["confirmations"]]
    names = [
        *map(str, range(1, len(selection["rounds"]) + 1)),
        *["all rows"] * len(selection["confirmations"]),
    ]
    titles = {
        "k": "K",
        "tiles": "tiles",
        "failing_tiles": "failing",
        "failing_clusters": "clusters failing",
        "outcome": "then",
    }
    return [
        ("round", names),
        *((title, [str(test[key]) for test in tests]) for key, title in titles.items()),
    ]


def cluster_drift(drift: Document) -> Columns:
    clusters = drift["clusters"]
    measures = {
        "share before": ("share_before", ".1%"),
        "of new rows": ("share_of_new", ".1%"),
        "moved, in radii": ("moved", ".2f"),
        "members kept": ("kept", ".0%"),
    }
    columns = [
        (title, ["new" if c[key] is None else format(c[key], style) for c in clusters])
        for title, (key, style) in measures.items()
    ]
    return [("cluster", list(map(str, range(len(clusters))))), *columns]


def example_rows(rows: list[tuple[int, Document]], names: list[str]) -> Columns:
    """Of (cluster, row) pairs."""
    return [
        ("cluster", [str(cluster) for cluster, _ in rows]),
        ("outlier score", [f"{row['outlier_score']:.1f}" for _, row in rows]),
        *(
            [
                ("because of", [row["column"] for _, row in rows]),
                ("row", [place_of(row) for _, row in rows]),
            ]
            if rows and "column" in rows[0][1]
            else []
        ),
        *((name, [as_written(row["values"].get(name)) for _, row in rows]) for name in names),
    ]


def accuracy(document: Document) -> Columns:
    found = document["accuracy"]
    measures = {
        "queries": ("queries", ","),
        "median error": ("median", ".2%"),
        "95th percentile": ("p95", ".2%"),
    }
    columns = [
        (title, [format(own[key], style) for own in found.values()])
        for title, (key, style) in measures.items()
    ]
    return [("", [name.upper() for name in found]), *columns]


def place_of(row: Document) -> str:
    if row["key"]:
        return ", ".join(f"{name} {value}" for name, value in row["key"].items())
    return (
        ""
        if row["row"] is None
        else f"{row['row']} of {row['file']}"
        if row["file"]
        else str(row["row"])
    )


def described(document: Document, clusters: Sequence[int]) -> Columns:
    """Means, or commonest values with their shares. For a flag it is the share that is true."""

    def is_all_other(name: str) -> bool:
        entries = (entry for own in document["described_categories"] for entry in own.get(name, ()))
        return bool(
            sum(entry["share"] for entry in entries if entry["value"] == OTHER)
            > 0.5 * document["k"]
        )

    def cell(name: str, cluster: int) -> str:
        ranked = document["described_categories"][cluster][name]
        if ranked and isinstance(ranked[0]["value"], bool):
            return f"true {sum(own['share'] for own in ranked if own['value'] is True):.0%}"
        ranked = [own for own in ranked if own["value"] != OTHER] or ranked
        return f"{ranked[0]['value']} {ranked[0]['share']:.0%}" if ranked else ""

    return [
        (
            name,
            [cell(name, c) for c in clusters]
            if name in document["described_categories"][0]
            else all_readable([document["described"][c][name] for c in clusters]),
        )
        for name in document["described"][0]
        if not is_all_other(name)
    ]
