"""What holds for a whole scan: its budget, its geometry, and how its summaries are merged.

A geometry has the columns' weights in distances, and the scales of the skewed columns that get a
transformed copy. A free cell is one that may be merged with others.
"""

from dataclasses import dataclass, field, replace

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.errors import InputError
from dask_scalable.schema import Column, Ruler, Schema
from dask_scalable.settings import MIN_GROUP_ROWS, ScanSettings, Settings
from dask_scalable.summary.budget import Budget, TableWidth
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.original_rules import primary_for, secondary_for
from dask_scalable.summary.primary import PrimaryCompression
from dask_scalable.summary.secondary import Reduced, SecondaryCompression
from dask_scalable.summary.shrink import join_small
from dask_scalable.summary.skew import log_scales_for
from dask_scalable.summary.summary import Summary, combine


@dataclass(frozen=True)
class CompressionPolicy:
    """All that compression knows of a job's settings. Workers and the driver follow the same."""

    settings: ScanSettings
    budget: Budget
    is_standardised: bool  # whether nearness is judged in standard deviations
    geometry: Geometry = field(default_factory=Geometry)
    chooses_scales: bool = False  # whether skewed columns are still to be found, from the rows

    @staticmethod
    def of(settings: Settings, schema: Schema, page_bytes: int = 0) -> "CompressionPolicy":
        """Return the policy for scanning these columns, with a reader that holds `page_bytes`."""
        geometry = Geometry.from_weights(
            [column_weight(column, schema, settings) for column in schema.numeric],
            [column_weight(column, schema, settings) for column in schema.categorical],
            axes=schema.rulers.values(),
        )
        chooses_scales = settings.model.scale == "auto"
        n_numeric = len(schema.numeric)
        if chooses_scales and settings.scan.memory:
            # Under a bound, there must be room for a transformed copy of every column.
            n_numeric *= 2
        max_categories = settings.features.max_categories
        width = TableWidth(n_numeric, len(schema.categorical), max_categories, page_bytes)
        return CompressionPolicy(
            settings=settings.scan,
            budget=Budget.of(settings.scan, settings.model, width),
            is_standardised=settings.model.standardises,
            geometry=geometry,
            chooses_scales=chooses_scales,
        )

    @staticmethod
    def without_scan(settings: Settings, schema: Schema) -> "CompressionPolicy":
        """Return the policy for work on a finished summary, where no primary rule applies."""
        return CompressionPolicy.of(settings.adjusted(primary=None, ds_cells=None), schema)

    @property
    def primary(self) -> PrimaryCompression:
        """How rows get into the cells that the driver has."""
        return primary_for(self.settings, self.is_standardised)

    @property
    def secondary(self) -> SecondaryCompression:
        """How the other rows become new cells."""
        return secondary_for(self.settings, self.budget.cells, self.is_standardised)

    def merge(self, *parts: Summary) -> Summary:
        """Return one summary of all parts, within the budget: a step of the tree-reduce."""
        summary = combine(parts)
        # A word's cell must stay apart, since the driver adds it to its own cell of that word.
        return self.reduce(summary, is_free=summary.word < 0).summary

    def reduce(self, summary: Summary, is_free: Mask) -> Reduced:
        """Bring categories, free cells and sample within the budget. is_free: (n_cells,)."""
        reduced = self.secondary.reduce(
            summary.with_top_categories(self.budget.categories), is_free
        )
        return reduced._replace(summary=self.with_thinned_sample(reduced.summary))

    def with_thinned_sample(self, summary: Summary) -> Summary:
        """Thin a sample that is too large, as it is when the table's size was not known."""
        sample = summary.sample
        # A sample that was drawn at the right rate is often a little too large, by chance.
        if len(sample) <= 1.1 * self.budget.sample + 100:
            return summary
        rate = sample.rate * self.budget.sample / len(sample)
        return replace(summary, sample=sample.thinned(rate))

    def with_owners(self, summary: Summary, labels: list[Ints]) -> Summary:
        """Settle the discard set, for models that give the cells these (n_cells,) labels.

        While every row is still a cell of its own, all are retained and none is given away.
        """
        has_every_row = summary.rows <= self.budget.cells and summary.rows == len(summary.cells)
        if has_every_row:
            return summary
        return self.primary.with_owners(summary, labels)

    def geometry_for_values(self, values: Floats) -> Geometry:
        """Return the geometry for a table with these (n_rows, n_numeric) values."""
        if not self.chooses_scales:
            return self.geometry
        return self.geometry.with_log_scales(log_scales_for(values))

    def geometry_for_summary(self, summary: Summary) -> Geometry:
        """Return the geometry that the sample asks for. Without a sample, the transforms stay."""
        if self.chooses_scales and not len(summary.sample):
            return self.geometry.with_log_scales(summary.geometry.log_scales)
        numeric_weights = summary.column_weights.numeric
        # Transformed copies stand after the table's own columns.
        return self.geometry_for_values(summary.sample.rows.values[:, : len(numeric_weights)])

    def rescaled(self, summary: Summary) -> Summary:
        """Return the summary in the geometry that its sample asks for."""
        return summary.with_geometry(self.geometry_for_summary(summary))


def column_weight(column: Column, schema: Schema, settings: Settings) -> float:
    """Return the column's weight in distances: 0 if it is only described, or has stand-ins."""
    weights = dict(settings.model.column_weights) | dict.fromkeys(settings.features.describe, 0.0)
    scale = settings.model.scale
    if column.ruler is not None:
        return _ruler_weight(column.ruler, weights) if column.ruler.applies_at(scale) else 0.0
    if any(column in ruler.columns and ruler.applies_at(scale) for ruler in schema.rulers):
        return 0.0
    # A vector's positions, and a struct's fields, follow the column that they come from.
    return weights.get(column.name, weights.get(column.source, 1.0))


def _ruler_weight(ruler: Ruler, weights: dict[str, float]) -> float:
    """Return the one weight of all of a ruler's axes: that given to them, or to its columns."""
    for columns in (ruler.stand_ins, ruler.columns):
        if given := [weights[column.name] for column in columns if column.name in weights]:
            return min(given)
    return 1.0


def without_single_rows(summary: Summary, is_standardised: bool) -> Summary:
    """Return the summary without its sample, and with no cell or category of only a few rows.

    This is what `raw_rows="drop"` stores, so that the file gives no row away.
    """
    if summary.rows < MIN_GROUP_ROWS:
        raise InputError(
            f"<<raw_rows=drop>> needs at least {MIN_GROUP_ROWS} rows, to hide each among others."
        )
    level_rows = summary.level_weight * (summary.rows / summary.whole.weight[0])
    level_rows[level_rows < MIN_GROUP_ROWS] = 0
    summary = summary.with_vocabulary(summary.vocabulary.most_frequent(level_rows, len(level_rows)))
    summary = replace(summary, sample=summary.sample.thinned(0.0)).without_ids()
    return join_small(summary, MIN_GROUP_ROWS, is_standardised)
