"""The numbers behind a report's charts, from the summary alone."""

from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats, Ints, weighted_quantiles
from dask_scalable.describe.contrasts import Contrasts
from dask_scalable.describe.tables import Document
from dask_scalable.formatting import all_readable, percent, readable
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.membership import Membership
from dask_scalable.summary.shrink import shrink

_QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_LEVELS_IN_A_BAR, _LEVELS_IN_THE_MAP, _LEVELS_OF_A_COLUMN, _CELLS_IN_THE_MAP = 7, 40, 3, 3000


class ChartData:
    """Of the `clusters` with these numbers, and of the `most_columns` that tell them apart best."""

    def __init__(
        self, clustering: Clustering, membership: Membership, clusters: Ints, most_columns: int
    ) -> None:
        self._membership = membership
        self._clustering = clustering
        self._clusters = clusters
        self._contrasts = contrasts = Contrasts(clustering, membership)
        schema, share = membership.schema, clustering.fit.weight / clustering.fit.weight.sum()
        self._columns, self._d = schema.numeric + schema.categorical, len(schema.numeric)
        # The share of a column's variance that lies between clusters.
        between = share @ (contrasts.shares - contrasts.table_shares) ** 2
        column_of, spread = (
            contrasts.vocabulary.column_of,
            contrasts.table_shares * (1 - contrasts.table_shares),
        )
        explained = np.append(
            share @ contrasts.effects**2,
            np.bincount(column_of, between) / np.maximum(np.bincount(column_of, spread), 1e-12),
        )
        self._level_between, self._explained = between, np.minimum(explained, 1.0)
        ranked = np.argsort(-explained, kind="stable")[:most_columns]
        self.order: list[int] = ranked.tolist()
        self._varied: list[int] = ranked[contrasts.echoes_last(self.names)].tolist()

    @property
    def names(self) -> list[str]:
        return [self._columns[j].name for j in self.order]

    def _levels(self, j: int, by: Floats, most: int) -> list[int]:
        levels = np.flatnonzero(
            (self._contrasts.vocabulary.column_of == j - self._d)
            & (self._contrasts.table_shares > 0)
        )
        return list(
            map(
                int,
                levels[
                    np.argsort(-by[levels], kind="stable")[
                        : most if len(levels) != 2 or most > 3 else 1
                    ]
                ],
            )
        )

    def heat_map(self) -> list[Document]:
        """A stripe for each numeric column, and for a categorical column's most telling values."""
        contrasts, clusters, stripes = self._contrasts, self._clusters, []
        for j in self.order:
            column = self._columns[j]
            if j < self._d:
                table = column.shown(float(contrasts.table_mean[j]))
                means = [
                    column.shown(mean) if gaps < 1 and mean == mean else None
                    for mean, gaps in zip(
                        contrasts.means[clusters, j].tolist(),
                        contrasts.gaps[clusters, j],
                        strict=True,
                    )
                ]
                texts = all_readable(means)
                stripes.append(
                    {
                        "name": column.name + " (median)" * (j in contrasts.skewed),
                        "effects": _short(contrasts.effects[clusters, j]),
                        "texts": texts,
                        "table": readable(table),
                    }
                )
                continue
            for level in self._levels(
                j, self._level_between, _LEVELS_OF_A_COLUMN if len(self.order) <= 12 else 1
            ):
                stripes.append(
                    {
                        "name": f"{column.name}: {contrasts.category(level)}",
                        "effects": _short(contrasts.level_effects[clusters, level]),
                        "texts": [f"{share:.0%}" for share in contrasts.shares[clusters, level]],
                        "table": percent(contrasts.table_shares[level]),
                    }
                )
        return stripes

    @cached_property
    def _members(self) -> tuple[Floats, Floats, list[Ints]]:
        """(values with NaN at gaps, weights, the members of the table and then of each cluster)."""
        membership, summary = self._membership, self._membership.summary
        values, deviation = (
            membership.rows.values.copy(),
            np.sqrt(summary.cells.variance[membership.unsampled]),
        )
        # A cell without sampled rows stands for them with one draw from its Gaussian.
        values[len(summary.sample) :] += deviation * np.random.default_rng(0).standard_normal(
            deviation.shape
        )
        groups = [np.arange(len(values)), *(membership.members[c] for c in self._clusters)]
        return (
            np.clip(values, summary.totals.low, summary.totals.high),
            membership.rows.weight,
            groups,
        )

    def distributions(self) -> list[Document]:
        """Each column in the whole table, and then in each cluster."""
        contrasts, found = self._contrasts, []
        for j in self._varied:
            column, entry = (
                self._columns[j],
                {"name": self._columns[j].name, "explained": float(self._explained[j])},
            )
            if j < self._d:
                values, weight, groups = self._members
                boxes = [_quantiles(values[members, j], weight[members]) for members in groups]
                is_time = column.kind == "timestamp"
                found.append(
                    entry
                    | {
                        "boxes": [
                            box and [x * (1000 if is_time else 1) for x in box] for box in boxes
                        ],
                        "is_time": is_time,
                        "is_log": j in contrasts.skewed and all(box[0] > 0 for box in boxes if box),
                    }
                )
                continue
            levels = self._levels(j, contrasts.table_shares, _LEVELS_IN_A_BAR)
            shares = np.vstack([contrasts.table_shares, contrasts.shares[self._clusters]])
            bars: list[Document] = [
                {"name": str(contrasts.category(level)), "shares": _short(shares[:, level])}
                for level in levels
                if level >= contrasts.vocabulary.columns
            ]
            rest = shares[:, contrasts.vocabulary.column_of == j - self._d].sum(axis=1) - np.sum(
                [bar["shares"] for bar in bars], axis=0
            )
            found.append(
                entry
                | {
                    "bars": bars,
                    "rest": _short(np.maximum(rest, 0)) if rest.max() > 0.005 else None,
                }
            )
        return found

    def map(self) -> Document:
        """The cells, along the three directions in which the clusters lie furthest apart."""
        clustering, contrasts = self._clustering, self._contrasts
        space, summary, model = clustering.space, clustering.scan.summary, clustering.fit.model
        cells = shrink(summary, _CELLS_IN_THE_MAP, clustering.settings.model.scale != "none")[
            0
        ].cells
        points = space.points_of_cells(cells)
        levels = np.argsort(-self._level_between[self._membership.levels], kind="stable")[
            :_LEVELS_IN_THE_MAP
        ]
        label = model.label(points)
        values = (
            np.where(points.presence > 0, points.values, model.means[label])
            if len(points.presence)
            else points.values
        )
        if cells.counts is not None:
            values = np.hstack([values, cells.shares[:, levels].toarray()])
        centres = np.hstack([model.means, model.shares[:, levels]])
        share = clustering.fit.weight / clustering.fit.weight.sum()
        middle = share @ centres
        # A little of the cells' own spread settles the directions that few centres leave open.
        spread = np.vstack(
            [
                (centres - middle) * np.sqrt(share)[:, None],
                0.2 * (values - middle) * np.sqrt(cells.weight / cells.weight.sum())[:, None],
            ]
        )
        axes = np.linalg.svd(spread[:: spread.size // 2_000_000 + 1], full_matrices=False)[2][:3]
        axes = np.vstack([axes, np.zeros((max(2 - len(axes), 0), len(middle)))])
        axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
        names = [column.name for column in clustering.scan.schema.numeric]
        names += [
            f"{self._columns[self._d + contrasts.vocabulary.column_of[level]].name}: {contrasts.category(level)}"
            for level in self._membership.levels[levels]
        ]
        places = (values - middle) @ axes.T
        reach = [_quantiles(line, cells.weight, np.array([0.002, 0.998])) for line in places.T]
        return {
            "places": list(map(_short, places.T)),
            "rows": cells.rows.tolist(),
            "label": label.tolist(),
            "centres": list(map(_short, axes @ (centres[self._clusters] - middle).T)),
            "reach": reach,
            "axes": [
                [
                    (names[j], bool(axis[j] > 0))
                    for j in np.argsort(-np.abs(axis))[:3]
                    if abs(axis[j]) > 0.4 * np.abs(axis).max()
                ]
                for axis in axes
            ],
        }


def _quantiles(values: Floats, weight: Floats, shares: Floats = _QUANTILES) -> list[float] | None:
    found = weighted_quantiles(values, weight, shares)
    return None if np.isnan(found).any() else [float(f"{value:.12g}") for value in found]


def _short(values: Floats) -> list[float]:
    return [float(f"{value:.4g}") for value in values.tolist()]
