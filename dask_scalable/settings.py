"""Every setting of a fit, declared once. The command line and the Python API are built from these."""

import codecs
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from dask_scalable.errors import InputError, suggestion
from dask_scalable.notes import Note

# Each is a module of `models/families/`. The last cannot be asked for: it comes of choosing K.
FAMILIES = ("kmeans", "em", "groups")
ALGORITHMS = FAMILIES[:-1]
# Beyond the first limit only a summary of one cell a cluster fits in memory.
MAX_COLUMNS = 20_000
MAX_K_WITH_CELLS, MAX_K = 10_000, 131_072
# From here on, K-means gives up a percent or so of its error to be several times faster.
LARGE_K = 512
MAX_MODELS = 500
# With --raw-rows drop, nothing is kept that stands for fewer rows than this.
MIN_GROUP_ROWS = 5

Parser = Callable[[Any], Any]
Centres = tuple[Mapping[str, Any] | tuple[float, ...], ...]


def items_of(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return list(value) if isinstance(value, Iterable) else [value]


def _names(value: Any) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(str(name) for name in items_of(value)))
    if isinstance(value, str) and not names:
        raise ValueError("name at least one column")
    return names


def _whole(least: int, most: int = 2**63 - 1) -> Parser:
    def parse(value: Any) -> int:
        if isinstance(value, bool) or not re.fullmatch(r"\s*[-+]?\d+\s*", str(value)):
            raise ValueError("it must be a whole number")
        if not least <= int(value) <= most:
            raise ValueError(
                f"it must be at least {least}" if int(value) < least else f"the limit is {most:,}"
            )
        return int(value)

    return parse


def _between(low: float, high: float = math.inf) -> Parser:
    def parse(value: Any) -> float:
        try:
            if low < float(value) < high:
                return float(value)
        except (TypeError, ValueError):
            pass
        raise ValueError(
            f"it must be a number {'above 0' if low == 0 else 'from 0 up'}"
            + (f" and below {high:g}" if high < math.inf else "")
        )

    return parse


def _one_of(*choices: str) -> Parser:
    def parse(value: Any) -> str:
        if value not in choices:
            raise ValueError(f"choose from {', '.join(choices)}")
        return str(value)

    return parse


def _cluster_counts(value: Any) -> tuple[int, ...]:
    """No counts stand for "auto"."""
    if items_of(value) in (["auto"], []) and not (isinstance(value, str) and value != "auto"):
        return ()
    one, counts = _whole(1, MAX_K), set[int]()
    for item in items_of(value):
        first, dots, last = str(item).partition("..")
        span = range(one(first), one(last if dots else first) + 1)
        if not span:
            raise ValueError("a range runs from low to high, as in 2..30")
        counts.update(span)
    if not counts:
        raise ValueError("give auto, a number, a list such as 5,10,20 or a range such as 2..30")
    return tuple(sorted(counts))


def _algorithms(value: Any) -> tuple[str, ...]:
    names = tuple(
        dict.fromkeys(_one_of("auto", *ALGORITHMS)(name) for name in items_of(value) or [""])
    )
    if "auto" in names and len(names) > 1:
        raise ValueError("auto goes alone")
    return names


def _byte_size(value: Any) -> int:
    if isinstance(value, numbers.Real):
        return _whole(1)(int(float(value)))
    from dask.utils import parse_bytes

    try:
        return _whole(1)(parse_bytes(value))
    except (ValueError, AttributeError):
        raise ValueError("give a size such as 512MB or 2GiB") from None


def _importances(value: Any) -> tuple[tuple[str, float], ...]:
    pairs = value.items() if isinstance(value, Mapping) else items_of(value)
    try:
        split = (pair.rsplit("=", 1) if isinstance(pair, str) else pair for pair in pairs)
        return tuple((str(name).strip(), _between(-1e-300, 1e6)(number)) for name, number in split)
    except (TypeError, ValueError):
        raise ValueError(
            "give COLUMN=NUMBER pairs, such as price=3,depth=0.5, with numbers from 0 up"
        ) from None


def _measures(value: Any) -> tuple[tuple[str, str], ...]:
    given = (
        value.items()
        if isinstance(value, Mapping)
        else [value]
        if isinstance(value, str)
        else items_of(value)
    )
    pairs = [own.split("=", 1) if isinstance(own, str) else items_of(own) for own in given]
    if not all(
        len(pair) == 2 and all(isinstance(part, str) and part.strip() for part in pair)
        for pair in pairs
    ):
        raise ValueError("give a name and a SQL expression, such as revenue=Quantity * UnitPrice")
    if len({name.strip().lower() for name, _ in pairs}) < len(pairs):
        raise ValueError("give each a name of its own")
    return tuple((name.strip(), text.strip()) for name, text in pairs)


def _centres(value: Any) -> Centres:
    rows = value.to_dict("records") if hasattr(value, "to_dict") else value
    try:
        centres = tuple(
            dict(row) if isinstance(row, Mapping) else tuple(map(float, row)) for row in rows
        )
    except (TypeError, ValueError):
        centres = ()
    if not centres or isinstance(value, str):
        raise ValueError("give one {column: value} or one row of numbers for each cluster")
    return centres


def _text(value: Any) -> str:
    if hasattr(value, "compile"):  # a statement of SQLAlchemy
        value = str(value.compile(compile_kwargs={"literal_binds": True}))
    if not isinstance(value, str) or not value.strip():
        raise ValueError("give some text")
    return value


def _delimiter(value: Any) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(value), str(value))
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
        raise ValueError("give one character, or tab")
    return mark


def _encoding(value: Any) -> str:
    try:
        "".encode(str(value))
        return codecs.lookup(str(value)).name
    except (LookupError, ValueError):
        raise ValueError(
            "give the name of an encoding, such as utf-8, cp1252 or shift_jis"
        ) from None


def _seconds(value: Any) -> float:
    number, unit = re.fullmatch(r"(?s)(.*?)\s*(s|m|min|h|)", str(value).strip()).groups()  # type: ignore[union-attr]
    try:
        return float(_between(0)(number) * {"m": 60, "min": 60, "h": 3600}.get(unit, 1))
    except ValueError:
        raise ValueError("give a time such as 90s, 20m or 2h") from None


def _share(value: Any) -> float:
    try:
        return 1.0 if float(value) == 1 else float(_between(0, 1)(value))
    except (TypeError, ValueError):
        raise ValueError("it must be a number above 0, and at most 1") from None


def _quorum(value: Any) -> str:
    try:
        return str(value) if value in ("all", "first") else str(_share(value))
    except ValueError:
        raise ValueError("give all, first, or a share such as 0.5") from None


def _setting(default: Any, parse: Parser, metavar: str, group: str, text: str) -> Any:
    return field(
        default=default, metadata={"parse": parse, "metavar": metavar, "group": group, "help": text}
    )


def _choice(choices: str, group: str, text: str) -> Any:
    """A setting with a few named values, of which the first is the default."""
    return _setting(choices.split("|")[0], _one_of(*choices.split("|")), choices, group, text)


MODELS, CHOICE, TABLE, RESOURCES, COMPRESSION = (
    "Models",
    "Choosing K",
    "Table",
    "Resources",
    "Compression",
)
CUBE, READING, STOPPING, UPDATE = "Cube", "Reading", "Stopping early", "Update"
CSV = "Reading CSV"
_OF_DENSITY = ["density_tolerance", "min_cell_rows", "rows_per_cell"]
# Shown first, in help and in signatures.
COMMON = (
    "k",
    "size",
    "measure",
    "columns",
    "exclude",
    "describe",
    "categorical",
    "weight",
    "where",
    "algorithm",
    "scale",
    "metric",
    "seed",
    "decay",
)
LIVE_SETTINGS = (
    *(
        "stop",
        "tolerance",
        "window",
        "stop_when",
        "primary",
        "primary_share",
        "confidence",
        "radius",
    ),
    *("secondary", *_OF_DENSITY),
)


@dataclass(frozen=True)
class Settings:
    """Checked settings. Each takes its command-line spelling or the natural Python value."""

    k: tuple[int, ...] = _setting(
        (),
        _cluster_counts,
        "K",
        MODELS,
        "Number of clusters: 20, a list 5,10,20, a range 2..30, or auto (the default).",
    )
    algorithm: tuple[str, ...] = _setting(
        (),
        _algorithms,
        "auto|kmeans|em|kmeans,em",
        MODELS,
        "K-means, a mixture fitted by EM, both, or what suits the table. auto if neither K nor a scale is given, "
        "else kmeans.",
    )
    covariance: str = _choice("diag|full|spherical", MODELS, "Shape of a mixture's components.")
    variance_floor: float | None = _setting(
        None,
        _between(0),
        "SHARE",
        MODELS,
        "Instead of EM's prior: added to its variances, as a share of the column's.",
    )
    reg_covar: float | None = _setting(
        None,
        _between(-1e-300),
        "VARIANCE",
        MODELS,
        "The same in the table's units, instead of <<variance_floor>>.",
    )
    metric: str = _choice(
        "euclidean|cosine",
        MODELS,
        "cosine scales rows and centres to unit length: spherical K-means.",
    )
    restarts: int = _setting(
        1, _whole(1, MAX_MODELS), "N", MODELS, "Independent starts for each model."
    )
    init: Centres | None = _setting(
        None,
        _centres,
        "FILE",
        MODELS,
        "Start from these centres (in a file, JSON as `show` prints it), with no search.",
    )
    scale: str = _setting(
        "",
        _one_of("auto", "standard", "none"),
        "auto|standard|none",
        MODELS,
        "standard divides numbers by their standard deviation; auto first tames skewed ones. Follows the algorithm.",
    )
    column_weights: tuple[tuple[str, float], ...] = _setting(
        (),
        _importances,
        "A=3,B=0",
        MODELS,
        "Multiplies these columns' part of the squared distance.",
    )
    min_share: float | None = _setting(
        None,
        _between(0, 1),
        "SHARE",
        MODELS,
        "The smallest cluster allowed, as a share of the rows.",
    )
    seed: int = _setting(0, _whole(0), "N", MODELS, "Seed of every random choice.")

    aim: str = _choice(
        "groups|density",
        CHOICE,
        "The groups that a person would name, or a close fit of the density.",
    )
    max_k: int = _setting(256, _whole(1, MAX_K_WITH_CELLS), "K", CHOICE, "The largest K to choose.")
    model_size: int | None = _setting(
        None, _byte_size, "SIZE", CHOICE, "Most bytes for the clusters' parameters, at 8 a number."
    )
    confirm: int = _setting(
        0,
        _whole(0, 100),
        "PASSES",
        CHOICE,
        "Most further passes that check a chosen K on every row of the table.",
    )
    rows_per_tile: int = _setting(
        100, _whole(1), "N", CHOICE, "Sampled rows that a tile should expect."
    )
    tile_accuracy: float = _setting(
        0.8, _between(0, 1), "SHARE", CHOICE, "A tile's count may be off by 1 minus this."
    )
    tile_percentage: float = _setting(
        0.8, _between(0, 1), "SHARE", CHOICE, "Share of a cluster's tiles that must pass."
    )
    importance: tuple[tuple[str, float], ...] = _setting(
        (), _importances, "A=3,B=0", CHOICE, "Columns' claims on tiles; 1 if not given."
    )
    emphasis: float = _setting(
        0.5, _between(0, 1), "SHARE", CHOICE, "Numbers' claim on tiles, against categories'."
    )
    tile_rule: str = _choice(
        "telling|patent",
        CHOICE,
        "Tiles on a few telling directions and a score, or the patent's rule as it stands.",
    )

    columns: tuple[str, ...] = _setting((), _names, "A,B", TABLE, "Use only these columns.")
    exclude: tuple[str, ...] = _setting((), _names, "A,B", TABLE, "Leave these columns out.")
    describe: tuple[str, ...] = _setting(
        (), _names, "A,B", TABLE, "Profile these columns, but do not cluster on them."
    )
    categorical: tuple[str, ...] = _setting(
        (), _names, "A,B", TABLE, "Treat these columns as categories."
    )
    weight: str | None = _setting(
        None, str, "COLUMN", TABLE, "Column that holds each row's weight."
    )
    missing: str = _choice(
        "marginalise|drop|refuse",
        TABLE,
        "Rows with nulls, NaN or infinities: use what they have, drop them, or stop.",
    )
    max_categories: int = _setting(
        256,
        _whole(1, 100_000),
        "N",
        TABLE,
        "Categories kept in a column; rarer ones fold into one.",
    )
    match_categories: str = _choice(
        "exact|loose", TABLE, "loose joins those that differ only in case, width or spaces."
    )

    raw_rows: str = _choice(
        "keep|drop", TABLE, "drop saves no sample and no single row, so the file can be shared."
    )

    where: str | None = _setting(
        None, _text, "CONDITION", READING, "Use only rows that meet this SQL condition."
    )
    sql: str | None = _setting(None, _text, "QUERY", READING, "The query, if SOURCE is a database.")
    unreadable: str = _choice(
        "stop|skip", READING, "At a damaged file: stop, or skip it and list it in the result."
    )
    table_version: int | None = _setting(
        None,
        _whole(0),
        "N",
        READING,
        "A Delta table's version, or an Iceberg snapshot's id. By default the latest.",
    )
    format: str = _choice(
        "auto|parquet|csv|jsonl|arrow|npy", READING, "By default, told by each file's name."
    )
    missing_values: tuple[str, ...] | None = _setting(
        None,
        lambda value: tuple(map(str, items_of(value))),
        "A,B",
        READING,
        "Values that mean missing, such as -999. In CSV's text columns, they replace NA, null and the like.",
    )
    delimiter: str | None = _setting(
        None, _delimiter, "CHARACTER", CSV, "By default, found from the text."
    )
    encoding: str | None = _setting(
        None, _encoding, "NAME", CSV, "A code page. By default, found from the text."
    )
    decimal: str = _choice("auto|.|,", CSV, "The decimal mark.")
    date_format: str | None = _setting(
        None, _text, "FORMAT", CSV, "How dates are spelled, such as %d/%m/%Y."
    )
    header: str = _choice("auto|yes|no", CSV, "Whether a line names the columns.")
    skip_lines: int | None = _setting(None, _whole(0, 10_000), "N", CSV, "Lines above the header.")
    total_row: str = _choice(
        "auto|refuse|skip|keep",
        CSV,
        "A last line that starts with Total. auto skips true sums, and else refuses.",
    )
    split: str = _choice("yes|no", CSV, "Whether workers may share a large file.")

    stop: str = _choice(
        "never|movement|energy",
        STOPPING,
        "End the scan when the centres, or the error, have settled.",
    )
    tolerance: float = _setting(
        0.01, _between(0), "SHARE", STOPPING, "The relative change that counts as settled."
    )
    window: int = _setting(3, _whole(1, 1000), "ROUNDS", STOPPING, "For how many rounds in a row.")
    stop_when: str = _setting(
        "all", _quorum, "all|first|SHARE", STOPPING, "How many of the models must have settled."
    )
    max_rows: int | None = _setting(
        None, _whole(1), "N", STOPPING, "Read about this many rows at most."
    )
    fraction: float | None = _setting(
        None, _share, "SHARE", STOPPING, "Read this share of the table at most."
    )
    max_time: float | None = _setting(
        None, _seconds, "TIME", STOPPING, "End the scan after this long, such as 20m."
    )
    scan: str = _choice(
        "random|sequential|sample",
        STOPPING,
        "Order of row groups. sample takes <<fraction>> of each.",
    )

    decay: float = _setting(
        1.0, _share, "FACTOR", UPDATE, "Multiplies the weight of the rows that the model has."
    )
    recent_weight: float = _setting(
        1.0, _between(0, 1e12), "FACTOR", UPDATE, "Multiplies the weight of the new rows."
    )

    refine: int = _setting(
        0, _whole(0, 1000), "PASSES", RESOURCES, "Exact passes over the table after the scan."
    )
    memory: int | None = _setting(
        None, _byte_size, "SIZE", RESOURCES, "Bound on each process's working set."
    )
    cells: int | None = _setting(
        None,
        _whole(2, 2**22),
        "N",
        RESOURCES,
        "Cells in the summary. By default 8192, 4096 for K-means with <<k>>, or 64 a cluster.",
    )
    sample: int | None = _setting(
        None,
        _whole(0, 2**24),
        "ROWS",
        RESOURCES,
        "Rows sampled beside the cells. By default up to 65,536, or 8 a cell.",
    )

    primary: str = _choice(
        "codebook|mahalanobis|confidence|radius", COMPRESSION, "Which rows go to the discard set."
    )
    primary_share: float = _setting(
        0.8, _between(0, 1), "SHARE", COMPRESSION, "mahalanobis: the share of rows, nearest first."
    )
    confidence: float = _setting(
        0.95,
        _between(0, 1),
        "LEVEL",
        COMPRESSION,
        "confidence: level of the intervals around the centres.",
    )
    radius: float | None = _setting(
        None,
        _between(0),
        "DISTANCE",
        COMPRESSION,
        "radius: in scaled units. By default the RMS distance.",
    )
    ds_cells: str = _choice("many|one", COMPRESSION, "Cells in the discard set of each cluster.")
    secondary: str = _choice(
        "budget|density",
        COMPRESSION,
        "How the other rows become cells of the compression set (CS).",
    )
    density_tolerance: float = _setting(
        0.5,
        _between(0),
        "SD",
        COMPRESSION,
        "density: widest deviation of a CS cell, in column deviations.",
    )
    min_cell_rows: int = _setting(
        4, _whole(2), "N", COMPRESSION, "density: fewest rows in a CS cell."
    )
    rows_per_cell: int = _setting(
        20, _whole(2), "N", COMPRESSION, "density: rows for each candidate CS cell."
    )

    size: int = _setting(
        100_000, _byte_size, "SIZE", CUBE, "Most bytes in the cube's file, such as 100kB."
    )
    measure: tuple[tuple[str, str], ...] = _setting(
        (),
        _measures,
        "NAME=SQL",
        CUBE,
        "A computed column, such as revenue=Quantity * UnitPrice. There may be several.",
    )

    def __post_init__(self) -> None:
        for declared in fields(self):
            value = getattr(self, declared.name)
            if value is None or value is declared.default:
                object.__setattr__(self, declared.name, declared.default)
                continue
            try:
                object.__setattr__(self, declared.name, declared.metadata["parse"](value))
            except (ValueError, OverflowError) as problem:
                shown = "" if declared.name == "init" else f"={str(value)[:100]}"
                raise InputError(f"<<{declared.name}{shown}>> will not do: {problem}.") from None
        if not self.k and self.init is not None:
            object.__setattr__(self, "k", (len(self.init),))
        if self.metric == "cosine":
            if (
                self.algorithm not in ((), ("auto",), ("kmeans",))
                or self.scale == "standard"
                or any(w for _, w in self.column_weights)
            ):
                raise InputError(
                    "<<metric=cosine>> is K-means on unscaled columns. Leave out <<algorithm>>, <<scale>> and "
                    "<<column_weights>>."
                )
            object.__setattr__(self, "algorithm", ("kmeans",))
            object.__setattr__(self, "scale", "none")
        if not self.algorithm:
            object.__setattr__(
                self,
                "algorithm",
                ("kmeans" if self.k or self.scale not in ("", "auto") else "auto",),
            )
        object.__setattr__(self, "scale", self.scale or ("auto" if self.is_auto else "standard"))
        self._check_together()

    def _check_together(self) -> None:
        if not self.k and self.restarts > 1:
            raise InputError("<<restarts>> needs a given K. Add <<k>>, or leave <<restarts>> out.")
        if self.scan == "sample" and not (self.fraction or self.max_rows):
            raise InputError("<<scan=sample>> needs a size. Add <<fraction>> or <<max_rows>>.")
        models = len(self.k) * len(self.algorithm) * self.restarts
        if models > MAX_MODELS:
            raise InputError(
                f"<<k>> and <<restarts>> ask for {models:,} models; the limit is {MAX_MODELS}. Ask for fewer."
            )
        if self.init is not None and (self.k != (len(self.init),) or self.restarts > 1):
            raise InputError(
                f"<<init>> has {len(self.init)} centres: use it with <<k={len(self.init)}>> and no restarts."
            )
        if self.cells is not None and self.cells < 2 * max(self.k, default=1):
            raise InputError(
                f"<<cells={self.cells}>> is too few for K={max(self.k)}: give at least {2 * max(self.k)}."
            )
        if self.min_share and self.min_share * max(self.k, default=1) > 1:
            raise InputError(
                f"{max(self.k)} clusters cannot each have <<min_share={self.min_share:g}>>. Lower it, or <<k>>."
            )
        if self.is_auto and self.restarts > 1:
            raise InputError(
                "<<restarts>> needs a given <<algorithm>>. Name one, or leave <<restarts>> out."
            )
        for name in (*self.columns, *self.categorical):
            if name in self.exclude or name == self.weight:
                other = "<<exclude>>" if name in self.exclude else "<<weight>>"
                raise InputError(
                    f"Column {name!r} is both asked for and given to {other}. Remove it from one.",
                    column=name,
                )

    @property
    def seeks_groups(self) -> bool:
        """Whether the choice of K merges components into groups."""
        return self.aim == "groups" and self.tile_rule == "telling"

    @property
    def planned_k(self) -> int:
        """The K that the summary is sized for, and that guides the scan."""
        return max(
            self.k, default=min(max(48, self.max_k // 4), self.max_k, (self.cells or MAX_K) // 2)
        )

    @property
    def named_columns(self) -> set[str]:
        """These are used, whatever they look like."""
        return {
            *self.columns,
            *self.categorical,
            *self.describe,
            *(name for name, _ in self.column_weights),
        }

    @property
    def is_auto(self) -> bool:
        return self.algorithm == ("auto",)

    @property
    def families(self) -> tuple[str, ...]:
        """Those that are fitted outright. With auto, K-means comes first, and then has rivals."""
        return ("kmeans",) if self.is_auto else self.algorithm

    @property
    def has_mixture(self) -> bool:
        return "em" in self.algorithm

    @property
    def has_full_covariance(self) -> bool:
        return self.has_mixture and self.covariance == "full"

    @property
    def is_by_rule(self) -> bool:
        """Whether more than the code book decides which rows go to the discard set."""
        return self.primary != "codebook" or self.ds_cells == "one"

    @property
    def standardises(self) -> bool:
        """Whether cells are formed on standardised columns. Most mixtures do not depend on units."""
        return self.scale != "none" or (
            self.algorithm == ("em",) and self.covariance != "spherical"
        )

    def idle(self, among: Iterable[str], is_text: bool = True) -> list[Note]:
        """Notes on those of these settings that are given and can have no effect."""
        rules = [
            (bool(self.k), names_in(CHOICE), "when <<k>> is given"),
            (
                not self.has_mixture,
                ["covariance", "variance_floor", "reg_covar"],
                "without <<algorithm=em>>",
            ),
            (
                self.has_mixture and self.reg_covar is not None,
                ["variance_floor"],
                "beside <<reg_covar>>",
            ),
            (
                self.algorithm == ("em",) and self.covariance != "spherical",
                ["column_weights"],
                "on the numbers of a mixture, which has no unit",
            ),
            (self.stop == "never", ["tolerance", "window", "stop_when"], "without <<stop>>"),
            (self.primary != "mahalanobis", ["primary_share"], "without <<primary=mahalanobis>>"),
            *(
                (self.primary != rule, [rule], f"without <<primary={rule}>>")
                for rule in ("confidence", "radius")
            ),
            (self.secondary != "density", _OF_DENSITY, "without <<secondary=density>>"),
            (not is_text, names_in(CSV), "except on CSV"),
        ]
        given = self.only(among)
        return [
            Note.of("no_effect", n, why)
            for is_idle, names, why in rules
            if is_idle
            for n in names
            if n in given
        ]

    @property
    def may_stop_early(self) -> bool:
        return self.stop != "never" or bool(
            self.max_rows or self.max_time or (self.fraction and self.scan != "sample")
        )

    @property
    def reading(self) -> dict[str, Any]:
        """What it takes to read the same table in the same way again."""
        return self.only([*names_in(READING, CSV), "categorical"])

    def changed(self, changes: Mapping[str, Any]) -> "Settings":
        return Settings.of(asdict(self) | dict(changes))

    def only(self, names: Iterable[str]) -> dict[str, Any]:
        """Those of these settings that are not at their default."""
        defaults = {declared.name: declared.default for declared in fields(self)}
        return {
            name: getattr(self, name) for name in names if getattr(self, name) != defaults[name]
        }

    @classmethod
    def of(cls, values: Mapping[str, Any], command: str | None = None) -> "Settings":
        """Like the constructor, with a helpful error for a name that is unknown, or that `command` does not take."""
        known = SETTINGS_OF[command] if command else [declared.name for declared in fields(cls)]
        for name in values:
            if name not in known:
                raise InputError(
                    f"There is no setting {name!r}{f' for {command}' if command else ''}. {suggestion(name, known)}"
                )
        return cls(**values)


def names_in(*groups: str) -> list[str]:
    return [declared.name for declared in fields(Settings) if declared.metadata["group"] in groups]


SETTINGS_OF = {
    "fit": names_in(MODELS, TABLE, CHOICE, READING, CSV, STOPPING, RESOURCES, COMPRESSION),
    "refit": [
        *(name for name in names_in(MODELS, CHOICE) if name not in ("confirm", "metric")),
        "raw_rows",
    ],
    "update": [*names_in(UPDATE, READING, CSV, STOPPING), "memory"],
    "predict": names_in(READING, CSV),
    "cube": [
        *("size", "measure", "importance", "sample", "refine", "seed"),
        *(
            name
            for name in names_in(TABLE, READING, CSV)
            if name not in ("weight", "missing", "describe")
        ),
    ],
}
