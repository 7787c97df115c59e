"""Parts of a document as columns of text, for the terminal and for pages alike."""

from collections.abc import Iterable, Sequence
from typing import Any

from dask_scalable.formatting import all_readable, as_written
from dask_scalable.schema import OTHER

# A document, or any part of one that has keys.
Document = dict[str, Any]
# A table of text: for each column, its title and its cells.
TextColumns = list[tuple[str, list[str]]]


def _cells(entries: Iterable[Document], key: str, spec: str = "", *, null: str = "") -> list[str]:
    """Format each entry's value under `key` by `spec`. A value of None is shown as `null`."""
    return [null if entry[key] is None else format(entry[key], spec) for entry in entries]


def comparison_table(document: Document) -> TextColumns:
    """Return a row for each fitted model, with the measures that apply to any of them."""
    models = document["models"]
    numbers = []
    for model in models:
        marker = "* " if model["model"] == document["model"] else ""
        numbers.append(f"{marker}{model['model']}")
    columns = [
        ("model", numbers),
        ("algorithm", _cells(models, "name")),
        ("K", _cells(models, "k")),
    ]
    if any(model["restart"] for model in models):
        columns.append(("start", [str(model["restart"] + 1) for model in models]))
    measures = [
        ("error", _cells(models, "error", "#,.5g")),
        ("log-likelihood", _cells(models, "log_likelihood", ",.4f")),
        ("BIC", _cells(models, "bic", ",.0f")),
        ("silhouette", _cells(models, "silhouette", ".3f")),
    ]
    return columns + [(title, cells) for title, cells in measures if any(cells)]


def tile_test_table(selection: Document) -> TextColumns:
    """Return a row for each test of the tiles: the rounds of growth, then those on all rows."""
    rounds = selection["rounds"]
    confirmations = selection["confirmations"]
    round_names = [str(number + 1) for number in range(len(rounds))]
    round_names += ["all rows"] * len(confirmations)
    tests = [*rounds, *confirmations]
    return [
        ("round", round_names),
        ("K", _cells(tests, "k")),
        ("tiles", _cells(tests, "tiles")),
        ("failing", _cells(tests, "failing_tiles")),
        ("clusters failing", _cells(tests, "failing_clusters")),
        ("then", _cells(tests, "outcome")),
    ]


def drift_table(drift: Document) -> TextColumns:
    """Return a row for each cluster, with how an update or a merge changed it."""
    clusters = drift["clusters"]
    return [
        ("cluster", [str(number) for number in range(len(clusters))]),
        ("share before", _cells(clusters, "share_before", ".1%")),
        ("of new rows", _cells(clusters, "share_of_new", ".1%")),
        ("moved, in radii", _cells(clusters, "moved", ".2f", null="new")),
        ("members kept", _cells(clusters, "kept", ".0%", null="new")),
    ]


def accuracy_table(document: Document) -> TextColumns:
    """Return a row for each aggregate function, with the errors that a cube measured for it."""
    errors_by_function = document["accuracy"]
    errors = errors_by_function.values()
    return [
        ("", [function.upper() for function in errors_by_function]),
        ("queries", _cells(errors, "queries", ",")),
        ("median error", _cells(errors, "median", ".2%")),
        ("95th percentile", _cells(errors, "p95", ".2%")),
    ]


def example_table(rows: Sequence[tuple[int, Document]], names: list[str]) -> TextColumns:
    """Return a table of (cluster, row) pairs, with the rows' values in the columns `names`.

    Unusual rows also show the column that makes them so, and where they are in the table.
    """
    examples = [row for _, row in rows]
    columns = [
        ("cluster", [str(cluster) for cluster, _ in rows]),
        ("outlier score", _cells(examples, "outlier_score", ".1f")),
    ]
    are_unusual = bool(examples) and "column" in examples[0]
    if are_unusual:
        columns.append(("because of", _cells(examples, "column")))
        columns.append(("row", [place_of(row) for row in examples]))
    return columns + row_values(examples, names)


def row_values(rows: Sequence[Document], names: list[str]) -> TextColumns:
    """Return a table of just the values of example rows, in the columns `names`."""
    return [(name, [as_written(row["values"].get(name)) for row in rows]) for name in names]


def place_of(row: Document) -> str:
    """Return where an example row is, such as "id 7", "12 of a.csv" or "12", or "" if unknown."""
    if row["key"]:
        return ", ".join(f"{name} {value}" for name, value in row["key"].items())
    if row["row"] is None:
        return ""
    if row["file"]:
        return f"{row['row']} of {row['file']}"
    return str(row["row"])


def described_table(document: Document, clusters: Sequence[int]) -> TextColumns:
    """Return the columns that are only described, with a row for each of `clusters`.

    A cell has the mean, or the commonest value with its share. A categorical column is left out if
    most of its values count as "other".
    """
    means = document["described"]
    categories = document["described_categories"]
    columns = []
    for name in means[0]:
        if name not in categories[0]:
            columns.append((name, all_readable([means[cluster][name] for cluster in clusters])))
        elif not _is_mostly_other(categories, name):
            cells = [_commonest_with_share(categories[cluster][name]) for cluster in clusters]
            columns.append((name, cells))
    return columns


def _is_mostly_other(categories: list[Document], name: str) -> bool:
    """Tell whether "other" has over half of a column's values, on average over the clusters."""
    other_shares = [
        entry["share"]
        for of_cluster in categories
        for entry in of_cluster[name]
        if entry["value"] == OTHER
    ]
    return bool(sum(other_shares) > 0.5 * len(categories))


def _commonest_with_share(ranked: list[Document]) -> str:
    """Return the commonest named value with its share or, for a flag, the share that is true."""
    if not ranked:
        return ""
    if isinstance(ranked[0]["value"], bool):
        share_true = sum(entry["share"] for entry in ranked if entry["value"] is True)
        return f"true {share_true:.0%}"
    commonest = commonest_named(ranked)
    return f"{commonest['value']} {commonest['share']:.0%}"


def commonest_named(ranked: list[Document]) -> Document:
    """Return the first of a column's ranked values that is not "other", or else that one."""
    for entry in ranked:
        if entry["value"] != OTHER:
            return entry
    return ranked[0]
