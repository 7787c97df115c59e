"""What sets each cluster apart from the whole table, in numbers and in words."""

from typing import Any

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.describe.tables import Document
from dask_scalable.features.space import per_column
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.membership import Membership
from dask_scalable.schema import OTHER, Column

_TRAITS_KEPT, _NARROW = 8, 0.75
# Effects are in the table's deviations, or for shares in Cohen's h, which is on a like scale.
_NOTICEABLE, _STRONG, _ECHO = 0.4, 1.5, 0.65


_DIRECTIONS = {
    "timestamp": ("early", "late"),
    "duration": ("short", "long"),
    "number": ("low", "high"),
}


def share_effects(shares: Floats, table: Floats) -> Floats:
    return 2 * (
        np.arcsin(np.sqrt(np.clip(shares, 0, 1))) - np.arcsin(np.sqrt(np.clip(table, 0, 1)))
    )


class Contrasts:
    """The clusters against the whole table, in its units."""

    def __init__(self, clustering: Clustering, membership: Membership) -> None:
        fit, space, summary, clusters = (
            clustering.fit,
            clustering.space,
            membership.summary,
            membership.clusters,
        )
        whole = summary.whole
        self.schema = membership.schema
        self.vocabulary = summary.vocabulary
        self._membership = membership
        # A vector's positions mean nothing alone.
        self._readable = np.intersect1d(
            membership.numeric,
            np.flatnonzero([c.source not in self.schema.vectors for c in self.schema.numeric]),
        )
        self.means, self.table_mean = summary.origin + clusters.mean, summary.origin + whole.mean[0]
        self.gaps, self.table_gaps = (
            1 - own.known_weight / own.weight[:, None] for own in (clusters, whole)
        )
        self.table_gaps = self.table_gaps[0]
        offsets = clusters.mean - whole.mean[0]
        deviation = np.sqrt(whole.variance[0])
        # A skewed column is judged as the model sees it, and shown by its medians, which its long tail does not move.
        self.skewed = set(membership.numeric[space.log_scale > 0].tolist())
        middle = fit.weight @ fit.model.means / fit.weight.sum()
        spread = np.sqrt(
            fit.weight @ ((fit.model.means - middle) ** 2 + fit.variance) / fit.weight.sum()
        )
        self._narrowness = np.where(
            spread > 0, np.sqrt(fit.variance) / np.maximum(spread, 1e-300), 1.0
        )
        if clustering.settings.model.scale == "auto":
            offsets[:, membership.numeric], deviation[membership.numeric] = (
                fit.model.means - middle,
                spread,
            )
        for j in self.skewed:
            self.table_mean[j], *self.means[:, j] = (
                membership.quantiles(j, own, np.array([0.5]))[0]
                for own in (np.arange(len(membership.label)), *membership.members)
            )
        # The few values of a cluster that mostly lacks a column say little about it.
        self.effects = (
            offsets
            / np.where(deviation > 0, deviation, np.inf)
            * (self.gaps < 0.9)
            * (self.means == self.means)
        )
        levels = summary.level_weight[None]
        self.shares = membership.shares
        self.table_shares = (
            levels / np.maximum(per_column(levels, self.vocabulary.column_of), 1e-300)
        )[0]
        self.level_effects = share_effects(self.shares, self.table_shares)
        # The dot product of two of these is the columns' correlation, over some cells.
        seen = clustering.scan.summary
        some = seen.cells.take(np.arange(0, len(seen.cells), len(seen.cells) // 2000 + 1))
        patterns = (
            np.nan_to_num(some.mean_with_gaps() - seen.whole.mean[0])
            * np.sqrt(some.weight)[:, None]
        ).T
        patterns /= np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-300)
        self._patterns = {
            column.name: own
            for column, own in zip(clustering.scan.schema.numeric, patterns, strict=True)
        }

    def telling_columns(self, cluster: int) -> list[int]:
        """The clustered ones, counting numbers and then categories, the most telling for the cluster first."""
        numeric = np.abs(self.effects[cluster]) + np.abs(
            share_effects(self.gaps[cluster], self.table_gaps)
        )
        categorical = np.zeros(self.vocabulary.columns)
        np.maximum.at(categorical, self.vocabulary.column_of, np.abs(self.level_effects[cluster]))
        used = np.append(self._readable, len(numeric) + self._membership.categorical)
        return list(
            used[np.argsort(-np.append(numeric, categorical)[used], kind="stable")].tolist()
        )

    def echoes_last(self, names: list[str]) -> list[int]:
        """The positions of `names`, with those moved to the end that only repeat an earlier column."""
        fresh, echoes = list[int](), list[int]()
        for position, name in enumerate(names):
            told = (
                self._patterns[names[other]]
                for other in fresh[:_TRAITS_KEPT]
                if names[other] in self._patterns
            )
            is_echo = name in self._patterns and any(
                abs(self._patterns[name] @ other) > _ECHO for other in told
            )
            (echoes if is_echo else fresh).append(position)
        return fresh + echoes

    def category(self, level: int) -> Any:
        text = self.vocabulary.text(level)
        return (
            OTHER
            if text is None
            else self.schema.categorical[self.vocabulary.column_of[level]].shown(text)
        )

    def _of_number(self, cluster: int, j: int, words: str) -> Document:
        column, measure = self.schema.numeric[j], "median" if j in self.skewed else "mean"
        values = (
            column.shown(float(self.means[cluster, j])),
            column.shown(float(self.table_mean[j])),
        )
        return _trait(column, words, measure, self.effects[cluster, j], *values)

    def traits(self, cluster: int) -> list[Document]:
        """The strongest first, but for those that add nothing to one before."""
        numeric, found, used = self.schema.numeric, [], self._readable
        for j in used[
            np.argsort(-np.abs(self.effects[cluster, used]), kind="stable")[:_TRAITS_KEPT]
        ]:
            if not self.effects[cluster, j]:
                break
            column, effect = numeric[j], self.effects[cluster, j]
            words = (
                "very " * bool(abs(effect) > _STRONG) + _DIRECTIONS[column.kind][bool(effect > 0)]
            )
            found.append(self._of_number(cluster, j, words))
        gap_effects = share_effects(self.gaps[cluster], self.table_gaps)
        for j in used[((gap_effects > _NOTICEABLE) & (self.gaps[cluster] > 0.2))[used]][
            :_TRAITS_KEPT
        ]:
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
        for position in self._membership.categorical:
            column = self.schema.categorical[position]
            levels = np.flatnonzero(self.vocabulary.column_of == position)
            effects, shares = self.level_effects[cluster, levels], self.shares[cluster, levels]
            # What a cluster has says more than what it lacks, unless it has nothing in particular.
            telling = np.where(
                effects > 0, effects * (shares > 0.15), -effects / 2 * (shares < 0.1)
            )
            level = int(levels[telling.argmax()])
            share, effect = float(self.shares[cluster, level]), self.level_effects[cluster, level]
            how, value = (
                _how_often(share) if effect > 0 else "never" if share < 1e-6 else "rarely",
                self.category(level),
            )
            words = f"{how} {'empty' if value == '' else value}"
            if shares.any():
                found.append(
                    _trait(
                        column,
                        words,
                        "share",
                        np.sign(effect) * telling.max(),
                        share,
                        float(self.table_shares[level]),
                    )
                )
        found = [trait for trait in found if abs(trait["effect"]) >= _NOTICEABLE]
        found.sort(key=lambda trait: -abs(trait["effect"]))
        # A cluster in the middle is set apart by what it lacks: the extremes.
        narrowness = self._narrowness[cluster, np.searchsorted(self._membership.numeric, used)]
        narrow = used[np.argsort(narrowness, kind="stable")][: (narrowness < _NARROW).sum()]
        found = found or [
            self._of_number(cluster, j, "middling")
            for j in narrow[:_TRAITS_KEPT]
            if self.effects[cluster, j]
        ]
        return [
            found[position] for position in self.echoes_last([trait["column"] for trait in found])
        ][:_TRAITS_KEPT]


def _how_often(share: float) -> str:
    return "always" if share > 0.9999 else "mostly" if share > 0.6 else "often"


def _trait(
    column: Column, words: str, measure: str, effect: float, value: Any, table: Any
) -> Document:
    return {
        "column": column.name,
        "words": words,
        "measure": measure,
        "value": value,
        "table": table,
        "effect": float(effect),
    }
