"""Parts of a document as columns of text, for the terminal and for pages alike."""

from typing import Any

from dask_scalable.formatting import as_written

Document = dict[str, Any]
Columns = list[tuple[str, list[str]]]


def comparison(document: Document) -> Columns:
    models = document["models"]
    columns = [
        ("model", [f"{'* ' if m['model'] == document['model'] else ''}{m['model']}" for m in models]),
        ("algorithm", [m["name"] for m in models]),
        ("K", [str(m["k"]) for m in models]),
    ]
    if any(m["restart"] for m in models):
        columns.append(("start", [str(m["restart"] + 1) for m in models]))
    measures = (("error", "error", "#,.5g"), ("log-likelihood", "log_likelihood", ",.4f"), ("BIC", "bic", ",.0f"))
    for title, key, style in (*measures, ("silhouette", "silhouette", ".3f")):
        if any(m[key] is not None for m in models):
            columns.append((title, ["" if m[key] is None else format(m[key], style) for m in models]))
    return columns


def tile_tests(selection: Document) -> Columns:
    tests = [*selection["rounds"], *selection["confirmations"]]
    names = [*map(str, range(1, len(selection["rounds"]) + 1)), *["all rows"] * len(selection["confirmations"])]
    titles = {
        "k": "K",
        "tiles": "tiles",
        "failing_tiles": "failing",
        "failing_clusters": "clusters failing",
        "outcome": "then",
    }
    return [("round", names), *((title, [str(test[key]) for test in tests]) for key, title in titles.items())]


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
        *((name, [as_written(row["values"][name]) for _, row in rows]) for name in names),
    ]


def accuracy(document: Document) -> Columns:
    found = document["accuracy"]
    measures = {"queries": ("queries", ","), "median error": ("median", ".2%"), "95th percentile": ("p95", ".2%")}
    columns = [(title, [format(own[key], style) for own in found.values()]) for title, (key, style) in measures.items()]
    return [("", [name.upper() for name in found]), *columns]
