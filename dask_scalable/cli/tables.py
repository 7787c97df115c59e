"""A model's document as tables for people."""

import math
import statistics
from typing import Any

from rich.console import Console

from dask_scalable.cli.columns import Columns, console_for_tables, counted, print_columns, shortened
from dask_scalable.cli.notes import printable
from dask_scalable.history import Pace

_MOST_CLUSTERS, _MOST_COLUMNS = 100, 30
_BASIS = {
    "summary": "Sizes and {} are estimated from the summary; --refine 1 measures them in an exact pass.",
    "rows": "Sizes and {} are exact: the summary holds every row.",
    "pass": "Sizes and {} come from the last exact pass.",
}

Document = dict[str, Any]


def print_model(document: Document) -> None:
    console = console_for_tables()
    if document["selection"]:
        _print_selection(console, document["selection"])
    if len(document["models"]) > 1:
        print_columns(console, _comparison(document), fixed=1)
        console.print(f"Model {document['model']} is shown: {document['reason']}. Pick another with --model or -k.\n")
    passes = "one scan" if document["passes"] == 1 else f"{document['passes']} passes"
    if stop := document["early_stop"]:
        passes += ", ended early" + ("" if stop["share"] is None else f" at {stop['share']:.1%} of the table")
    console.print(
        f"{_name(document)}: {counted(document['k'], 'cluster')} of {counted(document['rows'], 'row')}, {passes}\n",
        style="bold",
    )
    names = _most_telling(document)
    print_columns(console, [*_sizes(document), *((name, _centres(document, name)) for name in names)], fixed=1)
    if document["k"] > _MOST_CLUSTERS or len(names) < len(document["columns"]):
        clusters = counted(min(document["k"], _MOST_CLUSTERS), "cluster")
        console.print(f"Shown: {clusters} and the {len(names)} most telling columns. --json has all.")
    if document["algorithm"] == "kmeans":
        units = "standardised columns" if document["scale"] == "standard" else "the table's units"
        console.print(f"Mean squared error {document['error']:,.5g}, in {units}.")
    else:
        console.print(f"Mean log-likelihood {document['log_likelihood']:,.4f}; BIC {document['bic']:,.0f}.")
    console.print(
        _BASIS[document["measured_on"]].format("error" if document["algorithm"] == "kmeans" else "likelihood")
    )
    sets = (
        f"{name} {counted(size['rows'], 'row')} in {counted(size['cells'], 'cell')}"
        for name, size in document["summary"].items()
        if name.isupper()
    )
    console.print(f"Summary: {'; '.join(sets)}.", style="dim")
    if document["drift"]:
        _print_drift(console, document["drift"])


def print_status(status: Document) -> None:
    console = console_for_tables()
    console.print(
        f"Checkpoint. {status['stage']}: {Pace(*(status[name] for name in Pace._fields)).in_words()}", style="bold"
    )
    if status["round"]:
        used = ", ".join(f"{name} {status['buffer'][name]['cells']:,}" for name in ("DS", "CS", "RS"))
        moved = "" if status["movement"] is None else f", movement {status['movement']:.3g}"
        console.print(f"Round {status['round']}: energy {status['energy']:,.5g}{moved}.")
        console.print(f"Cells in use, of {status['buffer']['capacity']:,}: {used}.\n")


def _print_drift(console: Console, drift: Document) -> None:
    files = f" in {counted(drift['new_files'], 'file')}" if drift["new_files"] else ""
    console.print(f"\nDrift: {counted(drift['new_rows'], 'new row')}{files}", style="bold")
    console.print(
        f"Their error under the old centres is {drift['error_ratio']:.3g} times that of the old rows, and "
        f"{drift['share_shift']:.1%} of them would have to change cluster to be spread as those are.\n"
    )
    clusters = drift["clusters"][:_MOST_CLUSTERS]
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
    print_columns(console, [("cluster", list(map(str, range(len(clusters))))), *columns], fixed=1)


def _print_selection(console: Console, selection: Document) -> None:
    tests = [*selection["rounds"], *selection["confirmations"]]
    names = [*map(str, range(1, len(selection["rounds"]) + 1)), *["all rows"] * len(selection["confirmations"])]
    titles = {
        "k": "K",
        "tiles": "tiles",
        "failing_tiles": "failing",
        "failing_clusters": "clusters failing",
        "outcome": "then",
    }
    print_columns(
        console, [("round", names), *((title, [str(t[key]) for t in tests]) for key, title in titles.items())], 1
    )
    lines = [f"Growth stopped at {counted(selection['components'], 'component')}: {selection['stopped']}."]
    if selection["merges"]:
        lines.append(f"Then {counted(len(selection['merges']), 'merge')} joined neighbours that nothing parts.")
    lines.append(f"K={selection['k']}, because {selection['why']}.")
    lines += [f"Not K={other['k']}: {other['why_not']}." for other in selection["runners_up"]]
    console.print(printable("\n".join(lines)) + "\n")


def _name(entry: Document) -> str:
    return "K-means" if entry["algorithm"] == "kmeans" else f"EM ({entry['covariance']})"


def _comparison(document: Document) -> Columns:
    models = document["models"]
    columns = [
        ("model", [f"{'* ' if m['model'] == document['model'] else ''}{m['model']}" for m in models]),
        ("algorithm", [_name(m) for m in models]),
        ("K", [str(m["k"]) for m in models]),
    ]
    if any(m["restart"] for m in models):
        columns.append(("start", [str(m["restart"] + 1) for m in models]))
    measures = (("error", "error", "#,.5g"), ("log-likelihood", "log_likelihood", ",.4f"), ("BIC", "bic", ",.0f"))
    for title, key, style in (*measures, ("silhouette", "silhouette", ".3f")):
        if any(m[key] is not None for m in models):
            columns.append((title, ["" if m[key] is None else format(m[key], style) for m in models]))
    return columns


def _sizes(document: Document) -> Columns:
    counts, weights = document["counts"][:_MOST_CLUSTERS], document["weights"]
    shares = [100 * weight / sum(weights) for weight in weights[:_MOST_CLUSTERS]]
    return [
        ("cluster", [str(cluster) for cluster in range(len(counts))]),
        ("rows", [f"{count:,}" for count in counts]),
        ("weight" if document["weight"] else "share", [f"{s:.1f}%" if s >= 0.05 else "<0.1%" for s in shares]),
    ]


def _most_telling(document: Document) -> list[str]:
    """All columns, or if there are many, those whose variance the clusters explain best."""

    def explained(name: str) -> float:
        if document["column_kinds"][name] != "number":
            return 0.5
        within = statistics.fmean(deviations[name] ** 2 for deviations in document["deviations"])
        between = statistics.pvariance([centre[name] or 0.0 for centre in document["centers"]])
        return between / ((between + within) or 1.0)

    names: list[str] = document["columns"]
    kept = set(names if len(names) <= _MOST_COLUMNS else sorted(names, key=explained)[-_MOST_COLUMNS:])
    return [name for name in names if name in kept]


def _centres(document: Document, name: str) -> list[str]:
    values = [centre[name] for centre in document["centers"][:_MOST_CLUSTERS]]
    if name in document["categories"][0]:
        ranked = [shares[name] for shares in document["categories"][:_MOST_CLUSTERS]]
        return [f"{shortened(str(top[0]['value']))} {top[0]['share']:4.0%}" if top else "" for top in ranked]
    if document["column_kinds"][name] == "timestamp":
        return ["" if value is None else str(value)[:19].replace("T", " ") for value in values]
    known = [value for value in values if value is not None] or [0.0]
    # Enough digits to tell typical clusters apart, whatever the column's offset and outliers.
    middle = statistics.median(known)
    spread = statistics.median(abs(value - middle) for value in known)
    spread = max(spread, (max(known) - min(known)) / 1000) or abs(middle) or 100.0
    decimals = max(2 - math.floor(math.log10(2 * spread)), 0)
    style = "z.6g" if decimals > 6 or max(map(abs, known)) > 1e15 else f"z,.{decimals}f"
    unit = " s" if document["column_kinds"][name] == "duration" else ""
    return ["" if value is None else format(value, style) + unit for value in values]
