"""Parts of a document as columns of text, for the terminal and for pages alike."""

from collections.abc import Iterable, Sequence
from typing import Any

from dask_scalable.formatting import (
    MISSING,
    all_percents,
    all_readable,
    as_written,
    clock_time,
    whole_percent,
)
from dask_scalable.schema import OTHER

# A document, or any part of one that has keys.
Document = dict[str, Any]
# A table of text: for each column, its title and its cells.
TextColumns = list[tuple[str, list[str]]]

_MIN_GAP_SHARE_SHOWN = 0.05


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


def example_table(
    rows: Sequence[tuple[int, Document]], names: list[str], times_of_day: list[str]
) -> TextColumns:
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
    return columns + row_values(examples, names, times_of_day)


def row_values(rows: Sequence[Document], names: list[str], times_of_day: list[str]) -> TextColumns:
    """Return a table of just the values of example rows, in the columns `names`."""
    columns = []
    for name in names:
        values = [row["values"].get(name) for row in rows]
        if name in times_of_day:
            columns.append((name, [clock_time(value, has_seconds=True) for value in values]))
        else:
            columns.append((name, list(map(as_written, values))))
    return columns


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

    A yes/no column has its rate, and an amount its mean and its share of the total. Any other
    categorical column has its commonest value, or is left out if most values count as "other".
    """
    categories = document["described_categories"]
    columns = []
    for name in document["described"][0]:
        if name in document["described_rates"][0]:
            columns.append((name, _rate_cells(document, name, clusters)))
            columns += _gap_columns(document, name, clusters)
        elif name not in categories[0]:
            columns += _number_columns(document, name, clusters)
            columns += _gap_columns(document, name, clusters)
        elif not _is_mostly_other(categories, name):
            columns.append((name, _commonest_cells(document, name, clusters)))
    return columns


def _gap_columns(document: Document, name: str, clusters: Sequence[int]) -> TextColumns:
    """Return a column with how often each of `clusters` lacks a value, unless all seldom do."""
    gaps = [document["gap_shares"][cluster].get(name, 0.0) for cluster in clusters]
    if max(gaps) < _MIN_GAP_SHARE_SHOWN:
        return []
    return [(f"{name} missing", all_percents(gaps))]


def _rate_cells(document: Document, name: str, clusters: Sequence[int]) -> list[str]:
    """Return how often a described column says yes in each of `clusters`, such as "yes 14%"."""
    is_boolean = any(isinstance(values[name], bool) for values in document["described"])
    word = "true" if is_boolean else "yes"
    rates = [document["described_rates"][cluster][name] for cluster in clusters]
    return [f"{word} {rate}" for rate in all_percents(rates)]


def _number_columns(document: Document, name: str, clusters: Sequence[int]) -> TextColumns:
    """Return a described column's means and, for an amount, each cluster's share of its total."""
    means = [document["described"][cluster][name] for cluster in clusters]
    if name in document["times_of_day"]:
        return [(name, list(map(clock_time, means)))]
    columns = [(name, all_readable(means))]
    if name in document["described_shares"][0]:
        shares = [document["described_shares"][cluster][name] for cluster in clusters]
        columns.append((f"share of {name}", all_percents(shares)))
    return columns


def _commonest_cells(document: Document, name: str, clusters: Sequence[int]) -> list[str]:
    """Return a described column's commonest named value in each of `clusters`, with its share."""
    cells = []
    for cluster in clusters:
        ranked = document["described_categories"][cluster][name]
        commonest = commonest_named(ranked) if ranked else None
        gap_share = document["gap_shares"][cluster].get(name, 0.0)
        shown = commonest_or_gaps(commonest, gap_share)
        cells.append(f"{shown['value']} {whole_percent(shown['share'])}" if shown else "")
    return cells


def commonest_or_gaps(commonest: Document | None, gap_share: float) -> Document | None:
    """Return a cluster's commonest `value` with its `share`, or its gaps if those are commoner."""
    if gap_share > (commonest["share"] if commonest else 0):
        return {"value": MISSING, "share": gap_share}
    return commonest


def _is_mostly_other(categories: list[Document], name: str) -> bool:
    """Tell whether "other" has over half of a column's values, on average over the clusters."""
    other_shares = [
        entry["share"]
        for of_cluster in categories
        for entry in of_cluster[name]
        if entry["value"] == OTHER
    ]
    return bool(sum(other_shares) > 0.5 * len(categories))


def commonest_named(ranked: list[Document]) -> Document:
    """Return the first of a column's ranked values that is not "other", or else that one."""
    for entry in ranked:
        if entry["value"] != OTHER:
            return entry
    return ranked[0]
