"""Which columns a pass over the table reads, and how it turns them into rows.

Every pass, and every export, goes by one `Features`.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

from dask_scalable.features.space import Space
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.vocabulary import Vocabulary


class ComputedColumn(Protocol):
    """A column that the table does not have, and that is computed from others."""

    name: str

    @property
    def columns(self) -> list[str]:
        """The names of the table's columns that it is computed from."""

    def values_of(self, batch: Any) -> Any:
        """Compute the column for an Arrow batch."""


@dataclass(frozen=True)
class Features:
    """The decoder's instructions: numbers become float64, and categories levels of a vocabulary."""

    schema: Schema
    vocabulary: Vocabulary
    missing: str = "marginalise"
    # How many categories each column may name while a table is read for the first time.
    # With 0, none is added to the vocabulary.
    kept_categories: int = 0
    # The share of each column's rarest named category, if the column can name no more. A new
    # value must beat it to be named.
    least_shares: tuple[float, ...] = ()
    # Columns that have turned out to be of no use.
    unread: frozenset[str] = frozenset()
    # Columns whose missing values drop no row.
    described: frozenset[str] = frozenset()
    # Whether each row gets an id, by which it can be found in the table again.
    has_ids: bool = False
    # Whether the clustered numbers of each row are scaled to unit length.
    is_cosine: bool = False
    # Whether categories that the vocabulary lacks go into the partition's tally.
    counts_unseen: bool = False
    computed: tuple[ComputedColumn, ...] = ()

    @property
    def source_columns(self) -> list[str]:
        """The names of the table's columns that have to be read, each once."""
        not_read = self.unread | {column.name for column in self.computed}
        names = [name for name in self.schema.sources if name not in not_read]
        for column in self.computed:
            names += column.columns
        return list(dict.fromkeys(names))

    @staticmethod
    def for_first_pass(schema: Schema, missing: str, categories: int) -> "Features":
        """Return features that know no category yet, and name up to `categories` a column."""
        vocabulary = Vocabulary(len(schema.categorical))
        return Features(schema, vocabulary, missing, kept_categories=categories)

    def transformed(self, rows: Rows) -> Rows:
        """Return the rows as they are: only a fit decides on transforms."""
        return rows


@dataclass(frozen=True, kw_only=True)
class FittedFeatures(Features):
    """The features of a fitted model, with the space that it was fitted in."""

    space: Space

    @staticmethod
    def of(schema: Schema, space: Space, settings: Settings) -> "FittedFeatures":
        """Return the features of a model of these columns. They read no key and no captions."""
        return FittedFeatures(
            schema=replace(schema, key=None, captions=()),
            vocabulary=space.vocabulary,
            missing=settings.features.missing,
            is_cosine=settings.model.metric == "cosine",
            space=space,
        )

    def transformed(self, rows: Rows) -> Rows:
        """Return the rows with the model's skewed columns transformed, but not yet scaled."""
        return replace(rows, values=self.space.transformed(rows.values))

    @property
    def for_labelling(self) -> "FittedFeatures":
        """The same features for labelling, which drops no row and needs no weights."""
        return replace(
            self,
            schema=replace(self.schema, weight=None),
            missing="marginalise",
            counts_unseen=True,
        )
