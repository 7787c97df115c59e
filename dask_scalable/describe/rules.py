"""A short rule for each cluster, as SQL on the table's own columns, with round thresholds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.describe.contrasts import Contrasts
from dask_scalable.models.membership import Membership
from dask_scalable.schema import Column
from dask_scalable.selection.rules import Binned, Condition, RuleSearch
from dask_scalable.sources.arrow_types.missing import MissingValues

_ROWS, _FEWEST_OF_A_CLUSTER, _COLUMNS_TRIED = 12_000, 200, 16
# Beyond this many clusters, each gets a quicker search.
_MANY = 64
_ENDS = np.array([0, 0.03, 0.1, 0.9, 0.97, 1])


def _round_edges(values: Floats, column: Column) -> Floats:
    """Thresholds near these ascending values, each with no more digits than it takes to tell it from the next."""
    values = np.unique(values[values == values])
    if len(values) < 2:
        return values
    if column.kind == "timestamp":
        step = next((unit for unit in (86400, 3600, 60) if np.ptp(values) > 50 * unit), 1)
        return np.unique(np.round(values / step) * step)
    digits = -np.floor(np.log10(np.diff(values)))
    # The roundest number above the value before, so that it still parts the two.
    edges = (
        np.floor(v * 10.0**d + 1e-9) / 10.0**d
        for v, d in zip(values[1:].tolist(), digits.clip(-99, 99).tolist(), strict=True)
    )
    return np.unique([float(f"{edge:.15g}") for edge in edges])


class RuleFinder:
    def __init__(
        self, membership: Membership, contrasts: Contrasts, missing: Sequence[str]
    ) -> None:
        self._missing = MissingValues(tuple(missing))
        self._membership, self._contrasts, schema = membership, contrasts, membership.schema
        self._columns = schema.numeric + schema.categorical
        self._d = len(schema.numeric)
        self._k = len(membership.members)
        self._picks, self._weight = membership.stratified(
            _ROWS // (1 if self._k <= _MANY else 4), min(_FEWEST_OF_A_CLUSTER, _ROWS // self._k + 8)
        )
        self._label, self._binned = (
            membership.label[self._picks],
            dict[int, tuple[Floats, Binned, Binned]](),
        )

    def _bins(self, j: int) -> tuple[Floats, Binned, Binned]:
        """(the thresholds as they are written, or the levels; the column of all rows; of those searched)."""
        if j not in self._binned:
            membership, column = self._membership, self._columns[j]
            if j < self._d:
                some = membership.members if self._k <= _MANY else membership.members[-8:]
                some = [own[:: len(own) // 500 + 1] for own in some]
                marks = [membership.quantiles(j, own, _ENDS) for own in some]
                edges = _round_edges(
                    np.concatenate(
                        [membership.quantiles(j, self._picks, np.linspace(0, 1, 65)), *marks]
                    ),
                    column,
                )
                # A database compares a float32 column with the threshold as a float32.
                binned = Binned.of_numbers(
                    membership.rows.values[:, j],
                    edges.astype(np.float32) if column.stored == "float32" else edges,
                )
            else:
                edges = np.flatnonzero(membership.summary.vocabulary.column_of == j - self._d)
                binned = Binned.of_codes(membership.rows.codes[:, j - self._d], edges)
            self._binned[j] = edges, binned, binned._replace(bins=binned.bins[self._picks])
        return self._binned[j]

    def rule(self, cluster: int) -> dict[str, Any]:
        """Precision and recall are measured on all the rows that the model holds."""
        membership, effort = self._membership, 4 if self._k <= 16 else int(self._k <= _MANY)
        telling = [
            j
            for j in self._contrasts.telling_columns(cluster)
            if self._columns[j].kind != "duration"
        ]
        tried = telling[
            : _COLUMNS_TRIED * (self._k > 1) // (1 if effort > 1 else 2 if effort else 4)
        ]
        found = RuleSearch(
            [self._bins(j)[2] for j in tried], self._label == cluster, self._weight
        ).best(effort)
        conditions = [
            own._replace(column=tried[own.column])
            for own in sorted(found, key=lambda own: (own.column, own.kind == "<"))
        ]
        members, weight = membership.members[cluster], membership.rows.weight
        covered = np.arange(len(weight))
        for own in conditions:
            covered = covered[own.passes.take(self._bins(own.column)[1].bins.take(covered))]
        hits = float(weight[covered] @ (membership.label[covered] == cluster))
        return {
            "where": " AND ".join(map(self._sql, conditions)) or "TRUE",
            "precision": min(hits / (float(weight[covered].sum()) or 1.0), 1.0),
            "recall": min(hits / (float(weight[members].sum()) or 1.0), 1.0),
        }

    def _sql(self, condition: Condition) -> str:
        column, (j, passes, kind, at) = self._columns[condition.column], condition
        name = ".".join(
            '"' + step.replace('"', '""') + '"' for step in column.path if isinstance(step, str)
        )
        name += "".join(f"[{step + 1}]" for step in column.path if isinstance(step, int))
        name = f"LOWER(TRIM({name}))" if column.stored == "loose" else name
        totals = self._membership.summary.totals
        for mark in (
            self._marks(column)
            if (totals.gaps[j] if j < self._d else totals.category_gaps[j - self._d])
            else ()
        ):
            name = f"NULLIF({name}, {mark})"
        if "null" in kind:
            return f"{name} IS {kind.upper()}"
        if kind != "in":
            threshold = float(self._bins(j)[0][at])
            moment = column.shown(threshold) if column.kind == "timestamp" else None
            return f"{name} {kind} " + (
                f"'{moment.replace('T', ' ').removesuffix(' 00:00:00')}'"
                if isinstance(moment, str)
                else f"{threshold:z.15g}"
            )
        levels = self._bins(j)[0][np.flatnonzero(passes[:-2] != passes[0])]
        values = [_literal(self._contrasts.category(level)) for level in levels.tolist()]
        if len(values) == 1:
            return f"{name} {'<>' if passes[0] else '='} {values[0]}"
        return f"{name} {'NOT IN' if passes[0] else 'IN'} ({', '.join(values)})"

    def _marks(self, column: Column) -> list[str]:
        """The declared missing values that this column can hold, as literals."""
        if column.kind in ("number", "code"):
            return [repr(number).removesuffix(".0") for number in self._missing.numbers]
        dates = [str(moment).removesuffix(" 00:00:00") for moment in self._missing.moments]
        return list(
            map(
                _literal, {"text": self._missing.spellings, "timestamp": dates}.get(column.kind, ())
            )
        )


def _literal(value: Any) -> str:
    return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else str(value).upper()
