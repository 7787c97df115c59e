"""The one step from a source's columns to what models see. Every pass over a table, and every export, goes by it."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

from dask_scalable.features.space import Space
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.vocabulary import Vocabulary


class Computed(Protocol):
    """A column that the table does not have."""

    name: str

    @property
    def columns(self) -> list[str]: ...
    def values_of(self, batch: Any) -> Any: ...


@dataclass(frozen=True)
class Features:
    """`sources.decode` makes rows by it: numbers as float64, and categories as levels of the vocabulary."""

    schema: Schema
    vocabulary: Vocabulary
    missing: str = "marginalise"
    kept_categories: int = (
        0  # in each column, while a table is read for the first time; with 0 none is added
    )
    least_shares: tuple[
        float, ...
    ] = ()  # of each column's rarest named category, if the column can name no more
    unread: frozenset[str] = frozenset()  # columns that have turned out to be of no use
    described: frozenset[str] = frozenset()  # columns whose missing values drop no row
    has_ids: bool = False
    is_cosine: bool = False  # whether the clustered numbers of each row are scaled to unit length
    counts_unseen: bool = (
        False  # whether categories that the vocabulary lacks go into the partition's tally
    )
    computed: tuple[Computed, ...] = ()

    @property
    def sources(self) -> list[str]:
        """The table's columns that have to be read."""
        absent = self.unread | {own.name for own in self.computed}
        inputs = [name for own in self.computed for name in own.columns]
        return list(
            dict.fromkeys([*(name for name in self.schema.sources if name not in absent), *inputs])
        )

    @staticmethod
    def for_first_pass(schema: Schema, missing: str, categories: int) -> "Features":
        return Features(schema, Vocabulary(len(schema.categorical)), missing, categories)

    def transformed(self, rows: Rows) -> Rows:
        return rows


@dataclass(frozen=True, kw_only=True)
class FittedFeatures(Features):
    """With the scale, as a model stores them."""

    space: Space

    @staticmethod
    def of(schema: Schema, space: Space, settings: Settings) -> "FittedFeatures":
        return FittedFeatures(
            replace(schema, key=None, captions=()),
            space.vocabulary,
            settings.features.missing,
            is_cosine=settings.model.metric == "cosine",
            space=space,
        )

    def transformed(self, rows: Rows) -> Rows:
        return replace(rows, values=self.space.transformed(rows.values))

    @property
    def of_every_row(self) -> "FittedFeatures":
        """For labelling, which drops no row and needs no weights."""
        return replace(
            self,
            schema=replace(self.schema, weight=None),
            missing="marginalise",
            counts_unseen=True,
        )
