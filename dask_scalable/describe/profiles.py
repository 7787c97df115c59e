"""Who is in each cluster: what sets it apart from the table, in numbers and in words, and some of its rows."""

from itertools import pairwise
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import per_column
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.predictor import Predictor
from dask_scalable.schema import OTHER, Column
from dask_scalable.summary.rows import Rows

# Effects are in the table's deviations, or for shares in Cohen's h, which is on a like scale.
_NOTICEABLE, _STRONG, _ECHO = 0.4, 1.5, 0.8
_TRAITS_KEPT, _TRAITS_TOLD = 8, 3
_ROWS_SHOWN, _MOST_VALUES_SHOWN = 3, 200_000
_DIRECTIONS = {"timestamp": ("early", "late"), "duration": ("short", "long"), "number": ("low", "high")}

Document = dict[str, Any]


def share_effects(shares: Floats, table: Floats) -> Floats:
    return 2 * (np.arcsin(np.sqrt(np.clip(shares, 0, 1))) - np.arcsin(np.sqrt(np.clip(table, 0, 1))))


class Contrasts:
    """The clusters against the whole table, in its units."""

    def __init__(self, clustering: Clustering) -> None:
        fit, space, summary = clustering.fit, clustering.space, clustering.scan.summary
        whole, self.schema, self.vocabulary = summary.whole, clustering.scan.schema, space.vocabulary
        self.means, self.table_mean = space.to_table(fit.model.means), summary.origin + whole.mean[0]
        offsets, deviation = space.centre + fit.model.means * space.scale - whole.mean[0], np.sqrt(whole.variance[0])
        self.gaps, self.table_gaps = (
            1 - fit.known_weight / fit.weight[:, None],
            1 - whole.known_weight[0] / whole.weight[0],
        )
        # The few values of a cluster that mostly lacks a column say little about it.
        self.effects = offsets / np.where(deviation > 0, deviation, np.inf) * (self.gaps < 0.9)
        levels = summary.level_weight[None]
        self.shares, self.table_shares = (
            fit.model.shares,
            (levels / np.maximum(per_column(levels, self.vocabulary.column_of), 1e-300))[0],
        )
        self.level_effects = share_effects(self.shares, self.table_shares)
        # The dot product of two of these is the columns' correlation, over some cells.
        some = summary.cells.take(np.arange(0, len(summary.cells), len(summary.cells) // 2000 + 1))
        patterns = (np.nan_to_num(some.mean_with_gaps() - whole.mean[0]) * np.sqrt(some.weight)[:, None]).T
        patterns /= np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-300)
        self._patterns = {column.name: pattern for column, pattern in zip(self.schema.numeric, patterns, strict=True)}

    def echoes_last(self, names: list[str]) -> list[int]:
        """The positions of `names`, with those moved to the end that only repeat an earlier column."""
        fresh, echoes = list[int](), list[int]()
        for position, name in enumerate(names):
            told = (self._patterns[names[other]] for other in fresh[:_TRAITS_KEPT] if names[other] in self._patterns)
            is_echo = name in self._patterns and any(abs(self._patterns[name] @ other) > _ECHO for other in told)
            (echoes if is_echo else fresh).append(position)
        return fresh + echoes

    def category(self, level: int) -> Any:
        text = self.vocabulary.text(level)
        return OTHER if text is None else self.schema.categorical[self.vocabulary.column_of[level]].shown(text)

    def traits(self, cluster: int) -> list[Document]:
        """The strongest first, but for those that add nothing to one before."""
        numeric, found = self.schema.numeric, []
        for j in np.argsort(-np.abs(self.effects[cluster]), kind="stable")[:_TRAITS_KEPT]:
            column, effect = numeric[j], self.effects[cluster, j]
            words = "very " * bool(abs(effect) > _STRONG) + _DIRECTIONS[column.kind][bool(effect > 0)]
            values = column.shown(float(self.means[cluster, j])), column.shown(float(self.table_mean[j]))
            found.append(_trait(column, words, "mean", effect, *values))
        gap_effects = share_effects(self.gaps[cluster], self.table_gaps)
        for j in np.flatnonzero((gap_effects > _NOTICEABLE) & (self.gaps[cluster] > 0.2))[:_TRAITS_KEPT]:
            share = float(self.gaps[cluster, j])
            found.append(
                _trait(
                    numeric[j],
                    f"{_how_often(share)} missing",
                    "share",
                    gap_effects[j],
                    share,
                    float(self.table_gaps[j]),
                )
            )
        for position, column in enumerate(self.schema.categorical):
            levels = np.flatnonzero(self.vocabulary.column_of == position)
            effects, shares = self.level_effects[cluster, levels], self.shares[cluster, levels]
            # What a cluster has says more than what it lacks, unless it has nothing in particular.
            telling = np.where(effects > 0, effects * (shares > 0.15), -effects / 2 * (shares < 0.1))
            level = int(levels[telling.argmax()])
            share, effect = float(self.shares[cluster, level]), self.level_effects[cluster, level]
            words = (
                f"{_how_often(share) if effect > 0 else 'never' if share < 1e-6 else 'rarely'} {self.category(level)}"
            )
            if shares.any():
                found.append(
                    _trait(
                        column, words, "share", np.sign(effect) * telling.max(), share, float(self.table_shares[level])
                    )
                )
        found = [trait for trait in found if abs(trait["effect"]) >= _NOTICEABLE]
        found.sort(key=lambda trait: -abs(trait["effect"]))
        return [found[position] for position in self.echoes_last([trait["column"] for trait in found])][:_TRAITS_KEPT]


def _how_often(share: float) -> str:
    return "always" if share > 0.9999 else "mostly" if share > 0.6 else "often"


def _trait(column: Column, words: str, measure: str, effect: float, value: Any, table: Any) -> Document:
    return {
        "column": column.name,
        "words": words,
        "measure": measure,
        "value": value,
        "table": table,
        "effect": float(effect),
    }


def profiles(clustering: Clustering, counts: list[int]) -> list[Document]:
    fit, contrasts, found = clustering.fit, Contrasts(clustering), []
    typical, unusual = _examples(clustering)
    mixed = (fit.model.shares * (1 - fit.model.shares)).sum(axis=1)
    spreads = np.sqrt((fit.variance * fit.known_weight).sum(axis=1) / fit.weight + np.maximum(mixed, 0))
    for cluster, rows in enumerate(counts):
        traits = contrasts.traits(cluster)
        words = ", ".join(f"{trait['column']} {trait['words']}" for trait in traits[:_TRAITS_TOLD])
        found.append(
            {
                "cluster": cluster,
                "rows": rows,
                "share": float(fit.weight[cluster] / fit.weight.sum()),
                "spread": float(spreads[cluster]),
                "description": words or "much like the whole table",
                "traits": traits,
                "typical_rows": typical[cluster],
                "unusual_rows": unusual[cluster],
            }
        )
    return found


def _kept_rows(clustering: Clustering) -> Rows:
    """The sample, and the rows that have a cell of their own."""
    summary = clustering.scan.summary
    singles = summary.cells.take(np.setdiff1d(np.flatnonzero(summary.cells.rows == 1), summary.sample.cell))
    codes = np.full((len(singles), summary.vocabulary.columns), -1, np.int32)
    if singles.counts is not None:
        row, level = singles.counts.nonzero()
        codes[row, summary.vocabulary.column_of[level]] = level
    values = singles.mean_with_gaps() + summary.origin
    return Rows.concat([summary.sample.rows, Rows(values, codes, singles.weight, bool(np.isnan(values).any()))])


def _examples(clustering: Clustering) -> tuple[list[list[Document]], list[list[Document]]]:
    """For each cluster, its most typical rows and its most unusual."""
    rows, predictor, k = _kept_rows(clustering), Predictor.of(clustering), len(clustering.fit.model)
    labels = predictor.scored_labels(clustering.space.points_of_rows(rows))
    label, score, schema = labels["cluster"], labels["outlier_score"], clustering.scan.schema
    each = _ROWS_SHOWN if 2 * _ROWS_SHOWN * k * len(schema.columns) <= _MOST_VALUES_SHOWN else 1

    def shown(pick: int) -> Document:
        values = {c.name: c.as_read(x) for c, x in zip(schema.numeric, rows.values[pick].tolist(), strict=True)}
        for column, code in zip(schema.categorical, rows.codes[pick].tolist(), strict=True):
            text = clustering.space.vocabulary.text(code)
            values[column.name] = None if code < 0 else OTHER if text is None else column.shown(text)
        return {"outlier_score": float(score[pick]), "values": {name: values[name] for name in schema.names}}

    def first_of_each(order: Ints) -> list[list[Document]]:
        starts = np.searchsorted(label[order], np.arange(k + 1))
        return [list(map(shown, order[start:stop][:each])) for start, stop in pairwise(starts)]

    # A row with gaps is near any centre only for lack of values.
    gaps = np.isnan(rows.values).sum(axis=1) + (rows.codes < 0).sum(axis=1)
    return first_of_each(np.lexsort([score, gaps, label])), first_of_each(np.lexsort([-score, label]))


def as_columns(document: Document) -> dict[str, list[Any]]:
    """A model's document as a flat table, with a row for each cluster."""
    columns = {
        name: [profile[name] for profile in document["profiles"]]
        for name in ("cluster", "rows", "share", "spread", "description")
    }
    for name in document["columns"]:
        is_category = name in document["categories"][0]
        columns[f"{name} {'commonest' if is_category else 'mean'}"] = [centre[name] for centre in document["centers"]]
        if is_category:
            columns[f"{name} share"] = [own[name][0]["share"] if own[name] else None for own in document["categories"]]
        else:
            columns[f"{name} deviation"] = [own[name] for own in document["deviations"]]
    return columns
