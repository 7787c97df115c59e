"""The documents of a model, a cube and a checkpoint, as text and tables for people."""

import math
import statistics
import textwrap
from collections.abc import Sequence
from typing import Any

from rich.console import Console

from dask_scalable.cli.columns import console_for_tables, print_columns, shortened
from dask_scalable.describe.tables import (
    TextColumns,
    accuracy_table,
    commonest_or_gaps,
    comparison_table,
    described_table,
    drift_table,
    example_table,
    tile_test_table,
)
from dask_scalable.escaping import printable
from dask_scalable.formatting import (
    MISSING,
    ONLY_MODEL,
    choice_in_words,
    clock_time,
    count_with_noun,
    drift_in_words,
    most_unusual_rows,
    readable,
    rule_quality,
    trait_figures,
    whole_percent,
)
from dask_scalable.history import Progress

Document = dict[str, Any]

_MAX_CLUSTERS = 100
_MAX_COLUMNS = 30
_MAX_TRAITS = 3
_MAX_TRAIT_LENGTH = 40
_MAX_RULE_LENGTH = 400
_N_UNUSUAL_ROWS = 5
_PROFILE_INDENT = " " * 9
# Beyond these, centres are written with an exponent.
_MAX_DECIMALS = 6
_MAX_PLAIN_NUMBER = 1e15

# A mean of so few of a cluster's rows is not shown as its centre.
_MAX_GAP_SHARE_OF_A_MEAN = 0.8


# A model


def print_model(document: Document, *, with_rows: bool) -> None:
    """Print how the model was chosen, its clusters, and how well they fit."""
    console = console_for_tables()
    column_names = _most_telling_columns(document)
    _print_choice(console, document)
    _print_heading(console, document)
    _print_centres(console, document, column_names)
    _print_profiles(console, document)
    if with_rows:
        _print_example_rows(console, document, column_names)
    _print_what_is_left_out(console, document, column_names)
    _print_quality(console, document)
    _print_summary_size(console, document["summary"])
    if drift := document["drift"]:
        console.print(f"\n{drift_in_words(drift)}\n")
        print_columns(console, drift_table(drift))


def _print_choice(console: Console, document: Document) -> None:
    """Print how K was found, and why this model won if it had rivals."""
    selection = document["selection"]
    if selection:
        console.print("\n".join(map(printable, choice_in_words(document))) + "\n")
        if selection["confirmations"]:
            print_columns(console, tile_test_table(selection))
    if selection and any(entry["model"] is not None for entry in selection["runners_up"]):
        return  # The words have listed the other models.
    if len(document["models"]) > 1:
        print_columns(console, comparison_table(document))
        console.print(
            f"Model {document['model']} is shown: {document['reason']}. "
            "Pick another with --model or -k.\n"
        )
    elif not selection and document["reason"] != ONLY_MODEL:
        console.print(f"{document['name']}, because {document['reason']}.\n")


def _print_heading(console: Console, document: Document) -> None:
    """Print what was read, and how many clusters were found in it."""
    for table in document["table_versions"]:
        kind = table["format"].title()
        console.print(
            printable(f"Version {table['version']} of the {kind} table {table['location']}")
        )
    size = (
        f"{count_with_noun(document['k'], 'cluster')} of {count_with_noun(document['rows'], 'row')}"
    )
    passes = _passes_in_words(document["passes"])
    if stop := document["early_stop"]:
        passes += ", ended early"
        if stop["share"] is not None:
            passes += f" at {stop['share']:.1%} of the table"
    console.print(f"{document['name']}: {size}, {passes}\n", style="bold")


def _passes_in_words(n_passes: int) -> str:
    return "one scan" if n_passes == 1 else f"{n_passes} passes"


def _most_telling_columns(document: Document) -> list[str]:
    """Return all columns or, of many, those whose variance the clusters explain best, in order."""
    names = list(document["centers"][0])
    if len(names) <= _MAX_COLUMNS:
        return names
    ranked = sorted(names, key=lambda name: _explained_share(document, name))
    best = set(ranked[-_MAX_COLUMNS:])
    return [name for name in names if name in best]


def _explained_share(document: Document, name: str) -> float:
    """Return the share of a column's variance that lies between clusters; half if not a number."""
    if document["column_kinds"][name] != "number":
        return 0.5
    within = statistics.fmean(deviations[name] ** 2 for deviations in document["deviations"])
    between = statistics.pvariance([centre[name] or 0.0 for centre in document["centers"]])
    total = between + within
    return between / total if total else 0.0


def _print_centres(console: Console, document: Document, column_names: Sequence[str]) -> None:
    """Print each cluster's size and centre, and then its figures in the described columns."""
    clusters = range(min(document["k"], _MAX_CLUSTERS))
    numbers = ("cluster", [str(cluster) for cluster in clusters])
    centres = [(name, _centre_cells(document, name)) for name in column_names]
    print_columns(console, [numbers, *_size_columns(document), *centres])
    if document["covariance"] and column_names:
        console.print(
            "A mixture's centres count a row in part for several clusters. Sizes, shares and the "
            "figures below count it for the one that predict gives.\n",
            style="dim",
        )
    if document["log_scales"] and column_names:
        console.print(
            "Centres are means. For skewed columns, the medians below are more typical.\n",
            style="dim",
        )
    if described_columns := described_table(document, clusters):
        console.print("Described, but not clustered on", style="bold")
        print_columns(console, [numbers, *described_columns])


def _size_columns(document: Document) -> TextColumns:
    """Return the columns with each cluster's rows, its share of the weight, and its spread."""
    profiles = document["profiles"][:_MAX_CLUSTERS]
    percentages = [100 * profile["share"] for profile in profiles]
    shares = [f"{percent:.1f}%" if percent >= 0.05 else "<0.1%" for percent in percentages]
    return [
        ("rows", [f"{profile['rows']:,}" for profile in profiles]),
        ("weight" if document["weight"] else "share", shares),
        ("spread", [readable(profile["spread"]) for profile in profiles]),
    ]


def _centre_cells(document: Document, name: str) -> list[str]:
    """Return each cluster's centre in one column, as text."""
    gap_shares = [gaps.get(name, 0.0) for gaps in document["gap_shares"][:_MAX_CLUSTERS]]
    if name in document["categories"][0]:
        rankings = [shares[name] for shares in document["categories"][:_MAX_CLUSTERS]]
        return list(map(_commonest, rankings, gap_shares))
    return [
        mean if gap_share <= _MAX_GAP_SHARE_OF_A_MEAN else f"{MISSING} {whole_percent(gap_share)}"
        for mean, gap_share in zip(_mean_cells(document, name), gap_shares, strict=True)
    ]


def _mean_cells(document: Document, name: str) -> list[str]:
    """Return each cluster's mean in a numeric column, as text."""
    values = [centre[name] for centre in document["centers"][:_MAX_CLUSTERS]]
    kind = document["column_kinds"][name]
    if name in document["times_of_day"]:
        return list(map(clock_time, values))
    if kind == "timestamp":
        return ["" if value is None else _to_the_second(value) for value in values]
    number_format = _centre_format([value for value in values if value is not None] or [0.0])
    unit = " s" if kind == "duration" else ""
    return ["" if value is None else format(value, number_format) + unit for value in values]


def _commonest(ranked_categories: Sequence[Document], gap_share: float) -> str:
    top = commonest_or_gaps(ranked_categories[0] if ranked_categories else None, gap_share)
    if top is None:
        return ""
    return f"{shortened(str(top['value']))} {whole_percent(top['share']):>4}"


def _to_the_second(iso_time: Any) -> str:
    return str(iso_time)[: len("2000-01-01T00:00:00")].replace("T", " ")


def _centre_format(values: Sequence[float]) -> str:
    """Return a format that tells typical clusters apart, whatever their offset and outliers."""
    median = statistics.median(values)
    median_deviation = statistics.median(abs(value - median) for value in values)
    spread = max(median_deviation, (max(values) - min(values)) / 1000)
    if not spread:
        # All centres are equal, so their size sets the digits. Zeros get no decimals.
        spread = abs(median) or 100.0
    n_decimals = max(2 - math.floor(math.log10(2 * spread)), 0)
    largest = max(abs(value) for value in values)
    if n_decimals > _MAX_DECIMALS or largest > _MAX_PLAIN_NUMBER:
        return "z.6g"
    return f"z,.{n_decimals}f"


def _print_profiles(console: Console, document: Document) -> None:
    """Print what sets each cluster apart, and its rule if it has one."""
    if document["centers"][0]:
        title = (
            "What sets each apart, with its figure against the whole table's, "
            "and a rule that picks it"
        )
    else:
        # A model of vectors alone shows no columns.
        title = "The rows nearest to each centre"
    console.print(title, style="bold")
    if document["centers"][0] and document["metric"] == "cosine":
        console.print("Figures are those of the rows at unit length.", style="dim")
    profiles = document["profiles"][:_MAX_CLUSTERS]
    for profile, stability in zip(profiles, document["stability"], strict=False):
        traits = printable(_traits_in_words(profile))
        console.out(_wrapped(traits, console.width, first_indent=f"{profile['cluster']:7}  "))
        if rule := profile["rule"]:
            condition = shortened(rule["where"], _MAX_RULE_LENGTH)
            line = f"WHERE {condition}  -- {rule_quality(profile, stability)}"
            console.out(_wrapped(line, console.width), style="dim")
    console.print()


def _traits_in_words(profile: Document) -> str:
    """Return a cluster's first traits with their figures, or its description if it has none."""
    if not profile["traits"]:
        return str(profile["description"])
    phrases = []
    for trait in profile["traits"][:_MAX_TRAITS]:
        words = shortened(trait["words"], _MAX_TRAIT_LENGTH)
        phrases.append(f"{shortened(trait['column'])} {words} ({trait_figures(trait)})")
    text = ", ".join(phrases)
    if profile["mostly_incomplete"]:
        return f"mostly incomplete rows; {text}"
    return text


def _wrapped(text: str, width: int, first_indent: str = _PROFILE_INDENT) -> str:
    return textwrap.fill(
        text, width, initial_indent=first_indent, subsequent_indent=_PROFILE_INDENT
    )


def _print_example_rows(console: Console, document: Document, column_names: Sequence[str]) -> None:
    """Print a typical row of each cluster, and the most unusual rows of all."""
    typical_rows = []
    if column_names:
        for profile in document["profiles"][:_MAX_CLUSTERS]:
            if profile["typical_rows"]:
                typical_rows.append((profile["cluster"], profile["typical_rows"][0]))
    rows_by_title: dict[str, Sequence[tuple[int, Document]]] = {
        "A typical row of each": typical_rows,
        "The most unusual rows": most_unusual_rows(document, _N_UNUSUAL_ROWS),
    }
    for title, rows in rows_by_title.items():
        if rows:
            console.print(title, style="bold")
            names = [*document["captions"], *column_names]
            print_columns(console, example_table(rows, names, document["times_of_day"]))


def _print_what_is_left_out(
    console: Console, document: Document, column_names: Sequence[str]
) -> None:
    """Say so if the tables do not show all clusters or all columns."""
    lacks_clusters = document["k"] > _MAX_CLUSTERS
    lacks_columns = 0 < len(column_names) < len(document["columns"])
    if not (lacks_clusters or lacks_columns):
        return
    shown = count_with_noun(min(document["k"], _MAX_CLUSTERS), "cluster")
    if column_names:
        shown += f" and the {len(column_names)} most telling columns"
    console.print(f"Shown: {shown}. --json has all.")


def _print_quality(console: Console, document: Document) -> None:
    """Print the error or the likelihood, and whether that is exact."""
    if document["error"] is None:
        measure = "likelihood"
        console.print(
            f"Mean log-likelihood {document['log_likelihood']:,.4f}; BIC {document['bic']:,.0f}."
        )
    else:
        measure = "error"
        console.print(f"Mean squared error {document['error']:,.5g}, in {_error_units(document)}.")
    console.print(_basis_in_words(document, measure))


def _basis_in_words(document: Document, measure: str) -> str:
    """Say whether the sizes and the `measure`, "error" or "likelihood", are exact."""
    is_from_a_pass = document["measured_on"] == "pass"
    if document["profiles_are_exact"]:
        if is_from_a_pass:
            return f"Sizes are exact, and the {measure} comes from the last exact pass."
        return f"Sizes and {measure} are exact: the summary holds every row."
    is_mixture = document["covariance"] is not None
    if is_from_a_pass and is_mixture:
        # A pass counts a mixture's expected members, and not the rows that it labels.
        return f"Sizes are estimated, and the {measure} comes from the last exact pass."
    if is_from_a_pass:
        return f"Sizes and {measure} come from the last exact pass; predict may move a few rows."
    if is_mixture:
        return f"Sizes and {measure} are estimated from the summary; predict counts the rows."
    return (
        f"Sizes and {measure} are estimated from the summary; "
        "--refine 1 measures them in an exact pass."
    )


def _error_units(document: Document) -> str:
    if document["metric"] == "cosine":
        return "vectors of unit length"
    if document["scale"] == "none":
        return "the table's units"
    return "standardised columns"


def _print_summary_size(console: Console, summary: Document) -> None:
    sizes = [
        f"{name} {count_with_noun(size['rows'], 'row')} in {count_with_noun(size['cells'], 'cell')}"
        for name, size in summary.items()
        if name in ("DS", "CS", "RS")
    ]
    console.print(
        f"Summary: {'; '.join(sizes)} (the discard, compression and retained sets).", style="dim"
    )


# A cube


def print_cube(document: Document) -> None:
    """Print what a cube holds, and how accurate it was measured to be."""
    console = console_for_tables()
    size = f"{count_with_noun(document['rows'], 'row')} in {document['bytes']:,} bytes"
    console.print(f"Cube of {size}, {_passes_in_words(document['passes'])}\n", style="bold")
    console.print(f"Columns: {_name_list(document['columns'])}")
    for name, expression in document["measures"].items():
        console.print(f"Measure: {shortened(name)} = {expression}")
    if not document["components"]:
        console.print("It holds every row, so its answers are exact.")
        return
    if exact_by := _name_list(document["exact_by"]):
        console.print(f"COUNT, SUM and AVG are exact by any one of: {exact_by}")
    _print_components(console, document)
    _print_accuracy(console, document)


def _name_list(names: Sequence[str]) -> str:
    return ", ".join(shortened(name) for name in names)


def _print_components(console: Console, document: Document) -> None:
    components = count_with_noun(document["components"], "component")
    outliers = count_with_noun(document["exact_rows"], "outlier")
    console.print(f"{components}; {outliers} kept as exact rows", end="")
    if n_clustered := document["clustered_outliers"]:
        console.print(f", and {n_clustered:,} more in components of their own.\n")
    else:
        console.print(".\n")


def _print_accuracy(console: Console, document: Document) -> None:
    """Print the table of measured errors, and say what they were measured on."""
    print_columns(console, accuracy_table(document))
    legend = (
        "Measured against true answers, on random ranges in 1 to 4 columns that hold 0.1% of the "
        "rows or more."
    )
    if "grouped" in document["accuracy"]:
        legend += (
            " GROUPED is on groups of 100 rows or more, by one or two keys with up to two filters."
        )
    console.print(legend)


# A checkpoint


def print_status(status: Document) -> None:
    """Print how far a job has come and, after its first round, how its scan is going."""
    console = console_for_tables()
    progress = Progress(**{name: status[name] for name in Progress._fields})
    if words := progress.in_words():
        console.print(f"Checkpoint. {status['stage']}: {words}", style="bold")
    else:
        console.print(f"Checkpoint. {status['stage']}.", style="bold")
    if not status["round"]:
        return
    movement = "" if status["movement"] is None else f", movement {status['movement']:.3g}"
    console.print(f"Round {status['round']}: energy {status['energy']:,.5g}{movement}.")
    buffer = status["buffer"]
    cells_in_use = ", ".join(f"{name} {buffer[name]['cells']:,}" for name in ("DS", "CS", "RS"))
    console.print(f"Cells in use, of {buffer['capacity']:,}: {cells_in_use}.\n")
