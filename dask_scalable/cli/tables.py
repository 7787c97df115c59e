"""A model's document as tables for people."""

import math
import statistics
import textwrap
from typing import Any

from rich.console import Console

from dask_scalable.cli.columns import console_for_tables, print_columns, shortened
from dask_scalable.cli.stderr import printable
from dask_scalable.describe.tables import (
    Columns,
    cluster_drift,
    comparison,
    described,
    example_rows,
    tile_tests,
)
from dask_scalable.formatting import (
    ONLY_MODEL,
    counted,
    drift_in_words,
    figures_of,
    how_k_came_about,
    most_unusual,
    readable,
    rule_quality,
)
from dask_scalable.history import Progress

_MOST_CLUSTERS, _MOST_COLUMNS = 100, 30
_BASIS = {
    "summary": "Sizes and {} are estimated from the summary; --refine 1 measures them in an exact pass.",
    "rows": "Sizes and {} are exact: the summary holds every row.",
    "pass": "Sizes and {} come from the last exact pass.",
}

Document = dict[str, Any]


def print_model(document: Document, with_rows: bool) -> None:
    console = console_for_tables()
    if document["selection"]:
        console.print(
            "To choose K, clusters that no Gaussian fits were split. The fit is tested on tiles.",
            style="bold",
        )
        print_columns(console, tile_tests(document["selection"]), fixed=1)
        console.print(printable("\n".join(how_k_came_about(document["selection"]))) + "\n")
    if len(document["models"]) > 1:
        print_columns(console, comparison(document), fixed=1)
        console.print(
            f"Model {document['model']} is shown: {document['reason']}. Pick another with --model or -k.\n"
        )
    if len(document["models"]) == 1 and document["reason"] != ONLY_MODEL:
        console.print(f"{document['name']}, because {document['reason']}.\n")
    passes = "one scan" if document["passes"] == 1 else f"{document['passes']} passes"
    if stop := document["early_stop"]:
        passes += ", ended early" + (
            "" if stop["share"] is None else f" at {stop['share']:.1%} of the table"
        )
    size = f"{counted(document['k'], 'cluster')} of {counted(document['rows'], 'row')}"
    for table in document["table_versions"]:
        console.print(
            printable(
                f"Version {table['version']} of the {table['format'].title()} table {table['location']}"
            )
        )
    console.print(f"{document['name']}: {size}, {passes}\n", style="bold")
    names = _most_telling(document)
    print_columns(
        console, [*_sizes(document), *((name, _centres(document, name)) for name in names)], fixed=1
    )
    if document["log_scales"] and names:
        console.print(
            "Centres are means. For skewed columns, the medians below are more typical.\n",
            style="dim",
        )
    if columns := described(document, range(min(document["k"], _MOST_CLUSTERS))):
        console.print("Described, but not clustered on", style="bold")
        print_columns(console, [_sizes(document)[0], *columns], fixed=1)
    _print_profiles(console, document)
    if with_rows:
        _print_rows(console, document, names)
    if document["k"] > _MOST_CLUSTERS or 0 < len(names) < len(document["columns"]):
        columns_shown = f" and the {len(names)} most telling columns" * bool(names)
        console.print(
            f"Shown: {counted(min(document['k'], _MOST_CLUSTERS), 'cluster')}{columns_shown}. --json has all."
        )
    if document["error"] is not None:
        units = "the table's units" if document["scale"] == "none" else "standardised columns"
        units = "vectors of unit length" if document["metric"] == "cosine" else units
        console.print(f"Mean squared error {document['error']:,.5g}, in {units}.")
    else:
        console.print(
            f"Mean log-likelihood {document['log_likelihood']:,.4f}; BIC {document['bic']:,.0f}."
        )
    console.print(
        _BASIS[document["measured_on"]].format(
            "likelihood" if document["error"] is None else "error"
        )
    )
    sets = (
        f"{name} {counted(size['rows'], 'row')} in {counted(size['cells'], 'cell')}"
        for name, size in document["summary"].items()
        if name.isupper()
    )
    console.print(
        f"Summary: {'; '.join(sets)} (the discard, compression and retained sets).", style="dim"
    )
    if document["drift"]:
        console.print(f"\n{drift_in_words(document['drift'])}\n")
        print_columns(console, cluster_drift(document["drift"]), fixed=1)


def print_status(status: Document) -> None:
    console = console_for_tables()
    progress = Progress(*(status[name] for name in Progress._fields)).in_words()
    console.print(
        f"Checkpoint. {status['stage']}{': ' if progress else '.'}{progress}", style="bold"
    )
    if status["round"]:
        used = ", ".join(
            f"{name} {status['buffer'][name]['cells']:,}" for name in ("DS", "CS", "RS")
        )
        moved = "" if status["movement"] is None else f", movement {status['movement']:.3g}"
        console.print(f"Round {status['round']}: energy {status['energy']:,.5g}{moved}.")
        console.print(f"Cells in use, of {status['buffer']['capacity']:,}: {used}.\n")


def _print_profiles(console: Console, document: Document) -> None:
    title = (
        "What sets each apart, with its figure against the whole table's, and a rule that picks it"
    )
    console.print(
        title if document["centers"][0] else "The rows nearest to each centre", style="bold"
    )
    for profile, stability in zip(
        document["profiles"][:_MOST_CLUSTERS], document["stability"], strict=False
    ):
        traits = [
            f"{shortened(t['column'])} {shortened(t['words'], 40)} ({figures_of(t)})"
            for t in profile["traits"][:3]
        ]
        text = (
            "mostly incomplete rows; " * profile["mostly_incomplete"] + ", ".join(traits)
            if traits
            else profile["description"]
        )
        lines: list[tuple[str, str, str | None]] = [
            (f"{profile['cluster']:7}  ", printable(text), None)
        ]
        if rule := profile["rule"]:
            lines.append(
                (
                    " " * 9,
                    f"WHERE {shortened(rule['where'], 400)}  -- {rule_quality(profile, stability)}",
                    "dim",
                )
            )
        for first, line, style in lines:
            console.out(
                textwrap.fill(line, console.width, initial_indent=first, subsequent_indent=" " * 9),
                style=style,
            )
    console.print()


def _print_rows(console: Console, document: Document, names: list[str]) -> None:
    typical = [
        (p["cluster"], row)
        for p in document["profiles"][:_MOST_CLUSTERS]
        for row in p["typical_rows"][: bool(names)]
    ]
    for title, rows in (
        ("A typical row of each", typical),
        ("The most unusual rows", most_unusual(document, 5)),
    ):
        if rows:
            console.print(title, style="bold")
            print_columns(console, example_rows(rows, [*document["captions"], *names]), fixed=1)


def _sizes(document: Document) -> Columns:
    counts, weights = document["counts"][:_MOST_CLUSTERS], document["weights"]
    shares = [100 * weight / sum(weights) for weight in weights[:_MOST_CLUSTERS]]
    return [
        ("cluster", [str(cluster) for cluster in range(len(counts))]),
        ("rows", [f"{count:,}" for count in counts]),
        (
            "weight" if document["weight"] else "share",
            [f"{s:.1f}%" if s >= 0.05 else "<0.1%" for s in shares],
        ),
        (
            "spread",
            [readable(profile["spread"]) for profile in document["profiles"][:_MOST_CLUSTERS]],
        ),
    ]


def _most_telling(document: Document) -> list[str]:
    """All columns, or if there are many, those whose variance the clusters explain best."""

    def explained(name: str) -> float:
        if document["column_kinds"][name] != "number":
            return 0.5
        within = statistics.fmean(deviations[name] ** 2 for deviations in document["deviations"])
        between = statistics.pvariance([centre[name] or 0.0 for centre in document["centers"]])
        return between / ((between + within) or 1.0)

    names = list(document["centers"][0])
    kept = set(
        names if len(names) <= _MOST_COLUMNS else sorted(names, key=explained)[-_MOST_COLUMNS:]
    )
    return [name for name in names if name in kept]


def _centres(document: Document, name: str) -> list[str]:
    values = [centre[name] for centre in document["centers"][:_MOST_CLUSTERS]]
    if name in document["categories"][0]:
        ranked = [shares[name] for shares in document["categories"][:_MOST_CLUSTERS]]
        return [
            f"{shortened(str(top[0]['value']))} {top[0]['share']:4.0%}" if top else ""
            for top in ranked
        ]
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
