"""From the flat keywords that a user gave to the resolved groups that a job runs with."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from dask_scalable.errors import InputError, did_you_mean
from dask_scalable.secret_search import find_secrets_in_sql
from dask_scalable.settings.commands import SETTINGS_OF
from dask_scalable.settings.declaration import Section
from dask_scalable.settings.groups import (
    DECLARATIONS,
    CubeSettings,
    FeatureSettings,
    JobSettings,
    ModelSettings,
    ReadingSettings,
    ScanSettings,
    SelectionSettings,
    names_in,
)
from dask_scalable.settings.limits import MAX_K, MAX_MODELS

Group = TypeVar("Group")
Keywords = dict[str, Any]

# Without a K, the summary is sized for at least this many clusters.
_LEAST_PLANNED_K = 48


@dataclass(frozen=True)
class Settings:
    """All of a job's settings, checked and resolved. `Settings.of` makes them.

    `given` has what the user said, and the groups have what follows from it. Stored files keep
    only the resolved values, which count as given when a file is opened.
    """

    reading: ReadingSettings
    features: FeatureSettings
    scan: ScanSettings
    model: ModelSettings
    selection: SelectionSettings
    job: JobSettings
    cube: CubeSettings
    given: Mapping[str, Any] = field(compare=False)

    @staticmethod
    def of(keywords: Mapping[str, Any], command: str | None = None) -> "Settings":
        """Check and resolve flat keywords. With a `command`, only those that it takes may occur."""
        check_names(keywords, command)
        given = _parsed(keywords)
        return _resolved(given, given)

    def with_given(self, keywords: Mapping[str, Any]) -> "Settings":
        """Return these settings with what the user gave in a later call, such as `refit`."""
        check_names(keywords)
        values = _parsed(self.as_keywords() | dict(keywords))
        return _resolved(values, {**self.given, **_parsed(keywords)})

    def adjusted(self, **values: Any) -> "Settings":
        """Return these settings with values that the program chose. None restores a default."""
        check_names(values)
        return _resolved(_parsed(self.as_keywords() | values), self.given)

    def as_keywords(self) -> Keywords:
        """Return every resolved value under its flat name."""
        groups = (
            self.reading,
            self.features,
            self.scan,
            self.model,
            self.selection,
            self.job,
            self.cube,
        )
        group_of_type = {type(group): group for group in groups}
        return {
            name: getattr(group_of_type[declaration.group], name)
            for name, declaration in DECLARATIONS.items()
        }

    def without_secret_sql(self) -> "Settings":
        """Return the settings for storing. A query that holds a password or a signed URL goes."""
        if not find_secrets_in_sql(self.reading.sql or ""):
            return self
        return replace(self, reading=replace(self.reading, sql=None))

    def non_default(self, names: Iterable[str]) -> Keywords:
        """Return those of the named settings whose resolved value is not their default."""
        values = self.as_keywords()
        return {name: values[name] for name in names if values[name] != DECLARATIONS[name].default}

    def reading_keywords(self) -> Keywords:
        """Return what it takes to read the same table in the same way again."""
        names = [*names_in(Section.READING, Section.CSV), "categorical"]
        return self.without_secret_sql().non_default(names)


def check_names(names: Iterable[str], command: str | None = None) -> None:
    """Refuse a name that is no setting, or that `command` does not take."""
    known = SETTINGS_OF[command] if command else list(DECLARATIONS)
    for name in names:
        if name not in known:
            for_command = f" for {command}" if command else ""
            raise InputError(
                f"There is no setting {name!r}{for_command}. {did_you_mean(name, known)}"
            )


def _parsed(keywords: Mapping[str, Any]) -> Keywords:
    """Parse the keywords, less those that are None or just their declared default."""
    parsed = {}
    for name, declaration in DECLARATIONS.items():
        value = keywords.get(name)
        if value is not None and value is not declaration.default:
            parsed[name] = declaration.parsed(value)
    return parsed


def _resolved(parsed: Keywords, given: Mapping[str, Any]) -> Settings:
    """Fill in the defaults, settle what depends on other settings, and check the whole."""
    values = {name: declaration.default for name, declaration in DECLARATIONS.items()} | parsed
    if not values["k"] and values["init"] is not None:
        values["k"] = (len(values["init"]),)
    values |= _algorithm_and_scale(values)

    def group(kind: type[Group], **resolved: Any) -> Group:
        declared = {name: values[name] for name in values if DECLARATIONS[name].group is kind}
        return kind(**declared, **resolved)

    settings = Settings(
        reading=group(ReadingSettings, text_columns=values["categorical"], memory=values["memory"]),
        features=group(
            FeatureSettings,
            named_columns=_named_columns(values),
            kept_as_numbers=_kept_as_numbers(values),
        ),
        scan=group(ScanSettings),
        model=group(
            ModelSettings,
            planned_k=_planned_k(values),
            has_given_cells=values["cells"] is not None,
            seeks_density=not values["k"] and values["aim"] == "density",
        ),
        selection=group(SelectionSettings),
        job=group(JobSettings),
        cube=group(
            CubeSettings,
            **{name: values[name] for name in ("seed", "max_categories", "raw_rows", "refine")},
        ),
        given=given,
    )
    _check_models(settings.model)
    _check_scan(settings.scan, settings.model)
    _check_columns(settings.features)
    _check_rulers(settings.features, settings.model)
    return settings


def _algorithm_and_scale(values: Keywords) -> Keywords:
    """Resolve the two settings whose defaults follow K, the metric and each other."""
    algorithm = values["algorithm"]
    scale = values["scale"]
    if values["metric"] == "cosine":
        is_weighted = any(weight for _, weight in values["column_weights"])
        if algorithm not in ((), ("auto",), ("kmeans",)) or scale == "standard" or is_weighted:
            raise InputError(
                "<<metric=cosine>> is K-means on unscaled columns. Leave out <<algorithm>>, "
                "<<scale>> and <<column_weights>>."
            )
        return {"algorithm": ("kmeans",), "scale": "none"}
    if not algorithm:
        is_specific = values["k"] or scale in ("standard", "none")
        algorithm = ("kmeans",) if is_specific else ("auto",)
    if not scale:
        scale = "auto" if algorithm == ("auto",) else "standard"
    return {"algorithm": algorithm, "scale": scale}


def _planned_k(values: Keywords) -> int:
    if values["k"]:
        return max(values["k"])
    max_k = values["max_k"]
    likely_k = max(_LEAST_PLANNED_K, max_k // 4)
    return min(likely_k, max_k, (values["cells"] or MAX_K) // 2)


def _named_columns(values: Keywords) -> frozenset[str]:
    weighted = dict(values["column_weights"])
    listed = [*values["columns"], *values["categorical"], *values["describe"]]
    return frozenset([*listed, *weighted, *_measured_columns(values)])


def _measured_columns(values: Keywords) -> list[str]:
    return [*dict(values["cyclic"]), *values["coordinates"]]


def _kept_as_numbers(values: Keywords) -> frozenset[str]:
    names = [*values["columns"], *dict(values["column_weights"]), *_measured_columns(values)]
    if values["weight"] is not None:
        names.append(values["weight"])
    return frozenset(names)


def _check_models(model: ModelSettings) -> None:
    """Refuse settings of the models that contradict each other, or ask for too many."""
    if not model.k and model.restarts > 1:
        raise InputError("<<restarts>> needs a given K. Add <<k>>, or leave <<restarts>> out.")
    n_models = len(model.k) * len(model.algorithm) * model.restarts
    if n_models > MAX_MODELS:
        raise InputError(
            f"<<k>> and <<restarts>> ask for {n_models:,} models; the limit is {MAX_MODELS}. "
            "Ask for fewer."
        )
    if model.init is not None and (model.k != (len(model.init),) or model.restarts > 1):
        raise InputError(
            f"<<init>> has {len(model.init)} centres: use it with <<k={len(model.init)}>> and "
            "no restarts."
        )
    largest_k = max(model.k, default=1)
    if model.min_share and model.min_share * largest_k > 1:
        raise InputError(
            f"{largest_k} clusters cannot each have <<min_share={model.min_share:g}>>. "
            "Lower it, or <<k>>."
        )
    if model.is_auto and model.restarts > 1:
        raise InputError(
            "<<restarts>> needs a given <<algorithm>>. Name one, or leave <<restarts>> out."
        )


def _check_scan(scan: ScanSettings, model: ModelSettings) -> None:
    if scan.scan == "sample" and not (scan.fraction or scan.max_rows):
        raise InputError("<<scan=sample>> needs a size. Add <<fraction>> or <<max_rows>>.")
    largest_k = max(model.k, default=1)
    if scan.cells is not None and scan.cells < 2 * largest_k:
        raise InputError(
            f"<<cells={scan.cells}>> is too few for K={largest_k}: give at least {2 * largest_k}."
        )


def _check_rulers(features: FeatureSettings, model: ModelSettings) -> None:
    """Refuse a cyclic column or a coordinate that another setting takes for something else."""
    names_by_setting: dict[str, Collection[Any]] = {
        "cyclic": list(dict(features.cyclic)),
        "coordinates": features.coordinates,
        "categorical": features.categorical,
        "exclude": set(features.exclude) - set(features.describe),
        "weight": [features.weight],
    }
    for setting in ("cyclic", "coordinates"):
        names = names_by_setting.pop(setting)
        if names and model.is_cosine:
            raise InputError(f"<<{setting}>> does not go with <<metric=cosine>>. Leave one out.")
        for other, other_names in names_by_setting.items():
            for name in set(names).intersection(other_names):
                raise InputError(
                    f"Column {name!r} is given to both <<{setting}>> and <<{other}>>. Remove it "
                    "from one.",
                    column=name,
                )


def _check_columns(features: FeatureSettings) -> None:
    for name in (*features.columns, *features.categorical):
        if name in features.exclude or name == features.weight:
            other = "<<exclude>>" if name in features.exclude else "<<weight>>"
            raise InputError(
                f"Column {name!r} is both asked for and given to {other}. Remove it from one.",
                column=name,
            )
