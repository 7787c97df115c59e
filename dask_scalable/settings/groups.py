"""The settings, in one frozen group for each part of the code.

A field made by `setting` or `choice` is one that users can give. The few plain fields are
resolved from the settings of other groups, so that no part needs a second group for one value.
"""

from dataclasses import dataclass

from dask_scalable.settings import parsers
from dask_scalable.settings.declaration import Section, choice, declarations_of, setting
from dask_scalable.settings.limits import MAX_K_WITH_CELLS, MAX_MODELS
from dask_scalable.settings.parsers import Centres


@dataclass(frozen=True)
class ReadingSettings:
    """Which rows of a source are read, and how its bytes become values."""

    where: str | None = setting(
        None,
        parsers.text,
        "CONDITION",
        Section.READING,
        "Use only rows that meet this SQL condition.",
    )
    sql: str | None = setting(
        None, parsers.text, "QUERY", Section.READING, "The query, if SOURCE is a database."
    )
    unreadable: str = choice(
        "stop|skip",
        Section.READING,
        "At a damaged file: stop, or skip it and list it in the result.",
    )
    table_version: int | None = setting(
        None,
        parsers.whole_number(0),
        "N",
        Section.READING,
        "A Delta table's version, or an Iceberg snapshot's id. By default the latest.",
    )
    format: str = choice(
        "auto|parquet|csv|jsonl|arrow|npy", Section.READING, "By default, told by each file's name."
    )
    missing_values: tuple[str, ...] | None = setting(
        None,
        parsers.texts,
        "A,B",
        Section.READING,
        "Values that mean missing, such as -999. In CSV's text columns, they replace NA, null "
        "and the like.",
    )

    delimiter: str | None = setting(
        None, parsers.delimiter, "CHARACTER", Section.CSV, "By default, found from the text."
    )
    encoding: str | None = setting(
        None, parsers.encoding, "NAME", Section.CSV, "A code page. By default, found from the text."
    )
    decimal: str = choice("auto|.|,", Section.CSV, "The decimal mark.")
    date_format: str | None = setting(
        None, parsers.text, "FORMAT", Section.CSV, "How dates are spelled, such as %d/%m/%Y."
    )
    header: str = choice("auto|yes|no", Section.CSV, "Whether a line names the columns.")
    skip_lines: int | None = setting(
        None, parsers.whole_number(0, 10_000), "N", Section.CSV, "Lines above the header."
    )
    total_row: str = choice(
        "auto|refuse|skip|keep",
        Section.CSV,
        "A last line that starts with Total. auto skips true sums, and else refuses.",
    )
    split: str = choice("yes|no", Section.CSV, "Whether workers may share a large file.")

    text_columns: tuple[str, ...] = ()  # read as text, even where they look like numbers
    memory: int | None = None  # bounds how much of a stream is held


@dataclass(frozen=True)
class FeatureSettings:
    """Which columns are used, and what becomes of their categories and missing values."""

    columns: tuple[str, ...] = setting(
        (), parsers.column_names, "A,B", Section.TABLE, "Use only these columns."
    )
    exclude: tuple[str, ...] = setting(
        (), parsers.column_names, "A,B", Section.TABLE, "Leave these columns out."
    )
    describe: tuple[str, ...] = setting(
        (),
        parsers.column_names,
        "A,B",
        Section.TABLE,
        "Profile these columns, but do not cluster on them.",
    )
    categorical: tuple[str, ...] = setting(
        (), parsers.column_names, "A,B", Section.TABLE, "Treat these columns as categories."
    )
    cyclic: tuple[tuple[str, float], ...] = setting(
        (),
        parsers.periods,
        "A=24,B=7",
        Section.TABLE,
        "Columns that wrap at these periods. 0 keeps a time of day from wrapping.",
    )
    coordinates: tuple[str, ...] = setting(
        (),
        parsers.latitude_and_longitude,
        "LAT,LON",
        Section.TABLE,
        "Latitude and longitude in degrees, measured on the globe as one feature.",
    )
    weight: str | None = setting(
        None, str, "COLUMN", Section.TABLE, "Column that holds each row's weight."
    )
    missing: str = choice(
        "marginalise|drop|refuse",
        Section.TABLE,
        "Rows with nulls, NaN or infinities: use what they have, drop them, or stop.",
    )
    max_categories: int = setting(
        256,
        parsers.whole_number(1, 100_000),
        "N",
        Section.TABLE,
        "Categories kept in a column; rarer ones fold into one.",
    )
    match_categories: str = choice(
        "exact|loose", Section.TABLE, "loose joins those that differ only in case, width or spaces."
    )

    named_columns: frozenset[str] = frozenset()  # asked for, so used whatever they look like
    kept_as_numbers: frozenset[str] = frozenset()  # named so that digits are not taken for codes


@dataclass(frozen=True)
class ScanSettings:
    """When the scan ends, how large its summary is, and by which rules rows are compressed."""

    stop: str = choice(
        "never|movement|energy",
        Section.STOPPING,
        "End the scan when the centres, or the error, have settled.",
    )
    tolerance: float = setting(
        0.01,
        parsers.positive(),
        "SHARE",
        Section.STOPPING,
        "The relative change that counts as settled.",
    )
    window: int = setting(
        3,
        parsers.whole_number(1, 1000),
        "ROUNDS",
        Section.STOPPING,
        "For how many rounds in a row.",
    )
    stop_when: str = setting(
        "all",
        parsers.quorum,
        "all|first|SHARE",
        Section.STOPPING,
        "How many of the models must have settled.",
    )
    max_rows: int | None = setting(
        None, parsers.whole_number(1), "N", Section.STOPPING, "Read about this many rows at most."
    )
    fraction: float | None = setting(
        None, parsers.share, "SHARE", Section.STOPPING, "Read this share of the table at most."
    )
    max_time: float | None = setting(
        None,
        parsers.seconds,
        "TIME",
        Section.STOPPING,
        "End the scan after this long, such as 20m.",
    )
    scan: str = choice(
        "random|sequential|sample",
        Section.STOPPING,
        "Order of row groups. sample takes <<fraction>> of each.",
    )

    memory: int | None = setting(
        None, parsers.byte_size, "SIZE", Section.RESOURCES, "Bound on each process's working set."
    )
    cells: int | None = setting(
        None,
        parsers.whole_number(2, 2**22),
        "N",
        Section.RESOURCES,
        "Cells in the summary. By default 8192, 4096 for K-means with <<k>>, or 64 a cluster.",
    )
    sample: int | None = setting(
        None,
        parsers.whole_number(0, 2**24),
        "ROWS",
        Section.RESOURCES,
        "Rows sampled beside the cells. By default up to 65,536, or 8 a cell.",
    )

    primary: str = choice(
        "codebook|mahalanobis|confidence|radius",
        Section.COMPRESSION,
        "Which rows go to the discard set.",
    )
    primary_share: float = setting(
        0.8,
        parsers.positive(below=1),
        "SHARE",
        Section.COMPRESSION,
        "mahalanobis: the share of rows, nearest first.",
    )
    confidence: float = setting(
        0.95,
        parsers.positive(below=1),
        "LEVEL",
        Section.COMPRESSION,
        "confidence: level of the intervals around the centres.",
    )
    radius: float | None = setting(
        None,
        parsers.positive(),
        "DISTANCE",
        Section.COMPRESSION,
        "radius: in scaled units. By default the RMS distance.",
    )
    ds_cells: str = choice(
        "many|one", Section.COMPRESSION, "Cells in the discard set of each cluster."
    )
    secondary: str = choice(
        "budget|density",
        Section.COMPRESSION,
        "How the other rows become cells of the compression set (CS).",
    )
    density_tolerance: float = setting(
        0.5,
        parsers.positive(),
        "SD",
        Section.COMPRESSION,
        "density: widest deviation of a CS cell, in column deviations.",
    )
    min_cell_rows: int = setting(
        4, parsers.whole_number(2), "N", Section.COMPRESSION, "density: fewest rows in a CS cell."
    )
    rows_per_cell: int = setting(
        20,
        parsers.whole_number(2),
        "N",
        Section.COMPRESSION,
        "density: rows for each candidate CS cell.",
    )

    @property
    def may_stop_early(self) -> bool:
        """Whether the scan may leave some partitions unread."""
        if self.stop != "never" or self.max_rows or self.max_time:
            return True
        return bool(self.fraction) and self.scan != "sample"

    @property
    def uses_primary_rule(self) -> bool:
        """Whether more than the code book decides which rows go to the discard set."""
        return self.primary != "codebook" or self.ds_cells == "one"


@dataclass(frozen=True)
class ModelSettings:
    """Which models are fitted, and in which geometry. `algorithm` and `scale` are resolved."""

    k: tuple[int, ...] = setting(
        (),
        parsers.cluster_counts,
        "K",
        Section.MODELS,
        "Number of clusters: 20, a list 5,10,20, a range 2..30, or auto (the default).",
    )
    algorithm: tuple[str, ...] = setting(
        (),
        parsers.algorithms,
        "auto|kmeans|em|kmeans,em",
        Section.MODELS,
        "K-means, a mixture fitted by EM, both, or what suits the table. auto if neither K nor "
        "a scale is given, else kmeans.",
    )
    covariance: str = choice(
        "diag|full|spherical", Section.MODELS, "Shape of a mixture's components."
    )
    variance_floor: float | None = setting(
        None,
        parsers.positive(),
        "SHARE",
        Section.MODELS,
        "Instead of EM's prior: added to its variances, as a share of the column's.",
    )
    reg_covar: float | None = setting(
        None,
        parsers.not_negative,
        "VARIANCE",
        Section.MODELS,
        "The same in the table's units, instead of <<variance_floor>>.",
    )
    metric: str = choice(
        "euclidean|cosine",
        Section.MODELS,
        "cosine scales rows and centres to unit length: spherical K-means.",
    )
    restarts: int = setting(
        1,
        parsers.whole_number(1, MAX_MODELS),
        "N",
        Section.MODELS,
        "Independent starts for each model.",
    )
    init: Centres | None = setting(
        None,
        parsers.centres,
        "FILE",
        Section.MODELS,
        "Start from these centres (in a file, JSON as `show` prints it), with no search.",
    )
    scale: str = setting(
        "",
        parsers.one_of("auto", "standard", "none"),
        "auto|standard|none",
        Section.MODELS,
        "standard divides numbers by their standard deviation; auto first tames skewed ones. "
        "Follows the algorithm.",
    )
    column_weights: tuple[tuple[str, float], ...] = setting(
        (),
        parsers.numbers_by_column,
        "A=3,B=0",
        Section.MODELS,
        "Multiplies these columns' part of the squared distance.",
    )
    min_share: float | None = setting(
        None,
        parsers.positive(below=1),
        "SHARE",
        Section.MODELS,
        "The smallest cluster allowed, as a share of the rows.",
    )
    seed: int = setting(
        0, parsers.whole_number(0), "N", Section.MODELS, "Seed of every random choice."
    )

    planned_k: int = 1  # the K that the summary is sized for, and that guides the scan
    has_given_cells: bool = False  # whether the user has set the summary's size
    seeks_density: bool = False  # whether K is chosen for a close fit of the density

    @property
    def is_auto(self) -> bool:
        """Whether the family is chosen to suit the table."""
        return self.algorithm == ("auto",)

    @property
    def is_cosine(self) -> bool:
        """Whether rows and centres are scaled to unit length."""
        return self.metric == "cosine"

    @property
    def families(self) -> tuple[str, ...]:
        """The families that are fitted outright. With auto, K-means comes first and gets rivals."""
        return ("kmeans",) if self.is_auto else self.algorithm

    @property
    def has_mixture(self) -> bool:
        """Whether EM was asked for."""
        return "em" in self.algorithm

    @property
    def has_full_covariance(self) -> bool:
        """Whether a mixture with full covariances was asked for."""
        return self.has_mixture and self.covariance == "full"

    @property
    def ignores_units(self) -> bool:
        """Whether all models are mixtures that come out the same in any unit of a column."""
        return self.algorithm == ("em",) and self.covariance != "spherical"

    @property
    def standardises(self) -> bool:
        """Whether cells are formed on standardised columns."""
        return self.scale != "none" or self.ignores_units


@dataclass(frozen=True)
class SelectionSettings:
    """How K is chosen, when it is not given."""

    aim: str = choice(
        "groups|density",
        Section.CHOICE,
        "The groups that a person would name, or a close fit of the density.",
    )
    max_k: int = setting(
        256,
        parsers.whole_number(1, MAX_K_WITH_CELLS),
        "K",
        Section.CHOICE,
        "The largest K to choose.",
    )
    model_size: int | None = setting(
        None,
        parsers.byte_size,
        "SIZE",
        Section.CHOICE,
        "Most bytes for the clusters' parameters, at 8 a number.",
    )
    confirm: int = setting(
        0,
        parsers.whole_number(0, 100),
        "PASSES",
        Section.CHOICE,
        "Most further passes that check a chosen K on every row of the table.",
    )
    rows_per_tile: int = setting(
        100, parsers.whole_number(1), "N", Section.CHOICE, "Sampled rows that a tile should expect."
    )
    tile_accuracy: float = setting(
        0.8,
        parsers.positive(below=1),
        "SHARE",
        Section.CHOICE,
        "A tile's count may be off by 1 minus this.",
    )
    tile_percentage: float = setting(
        0.8,
        parsers.positive(below=1),
        "SHARE",
        Section.CHOICE,
        "Share of a cluster's tiles that must pass.",
    )
    importance: tuple[tuple[str, float], ...] = setting(
        (),
        parsers.numbers_by_column,
        "A=3,B=0",
        Section.CHOICE,
        "Columns' claims on tiles; 1 if not given.",
    )
    emphasis: float = setting(
        0.5,
        parsers.positive(below=1),
        "SHARE",
        Section.CHOICE,
        "Numbers' claim on tiles, against categories'.",
    )
    tile_rule: str = choice(
        "telling|patent",
        Section.CHOICE,
        "Tiles on a few telling directions and a score, or the patent's rule as it stands.",
    )

    @property
    def seeks_groups(self) -> bool:
        """Whether the choice of K merges components into groups."""
        return self.aim == "groups" and self.tile_rule == "telling"


@dataclass(frozen=True)
class JobSettings:
    """What a job does around its scan: weighing old and new rows, further passes, and saving."""

    raw_rows: str = choice(
        "keep|drop",
        Section.TABLE,
        "drop saves no sample and no single row, so the file can be shared.",
    )
    decay: float = setting(
        1.0,
        parsers.share,
        "FACTOR",
        Section.UPDATE,
        "Multiplies the weight of the rows that the model has.",
    )
    recent_weight: float = setting(
        1.0,
        parsers.positive(below=1e12),
        "FACTOR",
        Section.UPDATE,
        "Multiplies the weight of the new rows.",
    )
    refine: int = setting(
        0,
        parsers.whole_number(0, 1000),
        "PASSES",
        Section.RESOURCES,
        "Exact passes over the table after the scan.",
    )


@dataclass(frozen=True)
class CubeSettings:
    """What a cube holds, and in how many bytes."""

    size: int = setting(
        100_000,
        parsers.byte_size,
        "SIZE",
        Section.CUBE,
        "Most bytes in the cube's file, such as 100kB.",
    )
    measure: tuple[tuple[str, str], ...] = setting(
        (),
        parsers.measures,
        "NAME=SQL",
        Section.CUBE,
        "A computed column, such as revenue=Quantity * UnitPrice. There may be several.",
    )

    # As in the other groups.
    seed: int = 0
    max_categories: int = 256
    raw_rows: str = "keep"
    refine: int = 0


# Within a section, the groups' order here is the order of their settings.
DECLARATIONS = declarations_of(
    ModelSettings,
    SelectionSettings,
    FeatureSettings,
    ReadingSettings,
    JobSettings,
    ScanSettings,
    CubeSettings,
)


def names_in(*sections: Section) -> list[str]:
    """Return the names of the settings in these sections."""
    return [name for name, declaration in DECLARATIONS.items() if declaration.section in sections]
