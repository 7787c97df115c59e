"""Checks what a model's document says of its clusters, in DuckDB and on the labels of `predict`."""

import datetime as dt
from typing import NamedTuple

import duckdb
import pyarrow as pa
from helpers import predicted_labels
from pytest import approx  # noqa: PT013

OTHER = "(other)"
# The least and the greatest share that each word allows.
SHARES_OF_WORDS = {
    "always": (1, 1),
    "mostly": (0.6, 1),
    "often": (0.15, 0.6),
    "rarely": (0, 0.1),
    "never": (0, 0),
}
DIRECTION_OF_WORDS = {"high": 1, "late": 1, "long": 1, "low": -1, "early": -1, "short": -1}
# An estimated share may be off by this many standard errors of the sampled rows behind it.
STANDARD_ERRORS = 4


class Group(NamedTuple):
    """Some rows of the table: a cluster's, or all."""

    where: str
    rows: int
    slack: float  # by how much a share of them may be off


class Claims:
    """A table with the labels of `predict`, and the document that speaks of them."""

    def __init__(self, model, table):
        self.document = model.describe()
        self._schema = table.schema
        self._database = duckdb.connect(config={"threads": 1})
        labelled = table.append_column("_cluster", pa.array(predicted_labels(model, table)))
        self._database.register("labelled", labelled)
        self._database.execute("CREATE TABLE t AS SELECT * FROM labelled")
        weight = self.document["weight"]
        self._weight = f'"{weight}"' if weight else "1"
        self._sampling_rate = self.document["summary"]["sample_rows"] / len(table)
        self.table = self._group("true")
        self.clusters = [self._group(f"_cluster = {n}") for n in range(self.document["k"])]

    def check_all(self):
        self.check_sizes()
        for number, profile in enumerate(self.document["profiles"]):
            cluster = self.clusters[number]
            for trait in profile["traits"]:
                self._check_trait(cluster, trait)
            if profile["rule"]:
                self._check_rule(cluster, profile["rule"])
            if cluster.rows:
                self._check_gaps(cluster, profile, self.document["gap_shares"][number])
                self._check_categories(cluster, number)
                self._check_described(cluster, number)

    def check_sizes(self):
        profiles = self.document["profiles"]
        said = [profile["rows"] for profile in profiles]
        true = [cluster.rows for cluster in self.clusters]
        said_shares = [profile["share"] for profile in profiles]
        true_shares = [self._share(self.table, cluster.where) for cluster in self.clusters]
        assert sum(said) == self.table.rows
        if self.document["profiles_are_exact"]:
            assert said == true
            assert said_shares == approx(true_shares)
            return
        for figures, truths in ((said, true), (said_shares, true_shares)):
            pairs = zip(figures, truths, strict=True)
            n_close = sum(figure == approx(truth, rel=0.1) for figure, truth in pairs)
            assert n_close >= 0.9 * len(profiles), (figures, truths)

    # Asking DuckDB

    def _ask(self, expression, where):
        return self._database.sql(f"SELECT {expression} FROM t WHERE {where}").fetchall()[0][0]

    def _group(self, where):
        rows = self._ask("count(*)", where)
        if self.document["profiles_are_exact"]:
            return Group(where, rows, slack=1e-9)
        return Group(where, rows, STANDARD_ERRORS * 0.5 / max(rows * self._sampling_rate, 1) ** 0.5)

    def _share(self, group, condition):
        """The share of a group's weight for which the condition is true."""
        part = f"coalesce(sum({self._weight}) FILTER ({condition}), 0)"
        return self._ask(f"{part} / sum({self._weight})", group.where)

    def _value(self, name):
        """A column in SQL, with null for all that the product takes as missing."""
        kind = self._schema.field(name).type
        column = '"' + name.replace('"', '""') + '"'
        if pa.types.is_floating(kind):
            return f"(CASE WHEN isfinite({column}) THEN {column} END)"
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return f"epoch({column})"
        return column

    def _equals(self, name, value):
        text = str(value).lower() if self._schema.field(name).type == pa.bool_() else str(value)
        literal = "'" + text.replace("'", "''") + "'"
        return f"{self._value(name)} = {literal}"

    def _sum(self, group, name):
        return self._ask(f"sum({self._value(name)}::DOUBLE * {self._weight})", group.where) or 0

    def _mean(self, group, name):
        known_weight = f"sum({self._weight}) FILTER ({self._value(name)} IS NOT NULL)"
        return self._sum(group, name) / self._ask(known_weight, group.where)

    # The kinds of claims

    def _check_share(self, group, condition, said):
        assert said == approx(self._share(group, condition), abs=group.slack), (group, condition)

    def _check_trait(self, cluster, trait):
        self._check_share(cluster, f"{self._value(trait['column'])} IS NOT NULL", trait["known"])
        if trait["measure"] == "share":
            self._check_share_trait(cluster, trait)
        else:
            self._check_average_trait(cluster, trait)

    def _check_share_trait(self, cluster, trait):
        word, value = trait["words"].split(" ", 1)
        least, greatest = SHARES_OF_WORDS[word]
        assert least <= trait["value"] <= greatest, trait
        assert (trait["value"] > trait["table"]) == (least > 0), trait
        if value == OTHER:
            return
        if value == "missing":
            condition = f"{self._value(trait['column'])} IS NULL"
        else:
            assert trait["known"] >= 0.2, trait
            condition = self._equals(trait["column"], "" if value == "empty" else value)
        self._check_share(cluster, condition, trait["value"])
        assert trait["table"] == approx(self._share(self.table, condition)), trait

    def _check_average_trait(self, cluster, trait):
        name = trait["column"]
        assert trait["known"] >= 0.2, trait
        of_cluster = as_number(trait["value"])
        of_table = as_number(trait["table"])
        if trait["words"] != "middling":
            direction = DIRECTION_OF_WORDS[trait["words"].removeprefix("very ")]
            assert direction * (of_cluster - of_table) > 0, trait
        check = self._check_mean if trait["measure"] == "mean" else self._check_median
        check(cluster, name, of_cluster)
        check(self.table, name, of_table)

    def _check_mean(self, group, name, said):
        deviation = self._ask(f"stddev_pop({self._value(name)})", "true")
        slack = 2 * group.slack * deviation
        assert said == approx(self._mean(group, name), rel=1e-9, abs=slack), (group, name)

    def _check_median(self, group, name, said):
        value = self._value(name)
        known = group._replace(where=f"{group.where} AND {value} IS NOT NULL")
        rounding = 1e-9 * abs(said)
        for beyond in (f"{value} < {said - rounding!r}", f"{value} > {said + rounding!r}"):
            assert self._share(known, beyond) <= 0.5 + group.slack, (group, name)

    def _check_rule(self, cluster, rule):
        self._check_share(self._group(rule["where"]), cluster.where, rule["precision"])
        self._check_share(cluster, rule["where"], rule["recall"])

    def _check_gaps(self, cluster, profile, gap_shares):
        clustered = self.document["columns"]
        lacks_any = " OR ".join(f"{self._value(name)} IS NULL" for name in clustered)
        self._check_share(cluster, lacks_any, profile["incomplete"])
        for name in [*clustered, *self.document["described"][0]]:
            self._check_share(cluster, f"{self._value(name)} IS NULL", gap_shares.get(name, 0))

    def _check_categories(self, cluster, number):
        for key in ("categories", "described_categories"):
            for name, ranked in self.document[key][number].items():
                for entry in ranked:
                    if entry["value"] != OTHER:
                        condition = self._equals(name, entry["value"])
                        self._check_share(cluster, condition, entry["share"])

    def _check_described(self, cluster, number):
        document = self.document
        for name, said in document["described"][number].items():
            if name not in document["described_categories"][number] and said is not None:
                self._check_mean(cluster, name, as_number(said))
        for name, rate in document["described_rates"][number].items():
            says_yes = f"lower({self._value(name)}::VARCHAR) IN ('yes', 'y', 'true', '1', '1.0')"
            self._check_share(cluster, says_yes, rate)
        for name, share in document["described_shares"][number].items():
            truth = self._sum(cluster, name) / self._sum(self.table, name)
            assert share == approx(truth, abs=self.table.slack), (cluster, name)


def as_number(value):
    """A figure of a document as a number, which for a time is seconds since 1970."""
    if isinstance(value, str):
        return dt.datetime.fromisoformat(value).replace(tzinfo=dt.UTC).timestamp()
    return value
