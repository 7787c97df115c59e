"""From the true answers of probes to the widths of a cube's intervals, and its measured accuracy.

An estimate comes with a standard deviation. Its interval reaches that far, times
`factor * sqrt(1 + rows / turn)`: errors are like noise in groups of fewer rows than the turn, and
grow with the rows in larger ones. Each function and family of queries has its own factor and turn.

A probe is a random test query, whose true answer the second pass has counted. A family is a kind of
query with a number of columns. The first kind is that of plain ranges, and the kinds with GROUP BY
come last.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.cube.parts import Accuracy, Factors
from dask_scalable.queries.cube.probes import without_sum
from dask_scalable.queries.estimation.calibrated import (
    FAMILIES_PER_KIND,
    FIRST_GROUPED_FAMILY,
    N_QUERY_FAMILIES,
    error_sources,
    family_of,
)
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.estimates import (
    NORMAL_95,
    TOTAL_FUNCTIONS,
    count_estimated_columns,
    value_of,
)
from dask_scalable.queries.request import GroupTotals, Request

_COVERAGE = 0.95
_MAX_COVERAGE = 0.99
_MIN_PROBES_PER_FAMILY = 20
# A probe counts as covered if this share of its groups is.
_SHARE_OF_GROUPS = 0.8
_MIN_FACTOR_OF_RANGES = 0.05
# The turns that are tried. The first is so large that errors never grow with the rows.
_TURNS = np.array([1e12, 1e8, *10.0 ** np.arange(6, 0, -0.5)])
# Accuracy is measured only on ranges and groups that are this large.
_MIN_SHARE_IN_RANGE = 0.001
_MIN_ROWS_IN_GROUP = 100


class Calibration(NamedTuple):
    """What the probes tell of a cube."""

    factors: Factors  # for each function, the factor and the turn of each family in order
    accuracy: dict[str, Accuracy]  # for each function on ranges, and for all "grouped" probes


class WeightedFactors(NamedTuple):
    """The factors of one source of error, and the weight of its variance."""

    weight: float
    factors: Factors


class _ProbeTrial(NamedTuple):
    """One aggregate function on one probe. Each array is (n_groups,)."""

    function: str
    request: Request
    totals: GroupTotals  # as the cube estimates them
    true_rows: Floats
    truth: Floats  # NaN where the function has no value


class _StandardErrors(NamedTuple):
    """How far off one probe's estimates were. Each array is (n_groups,)."""

    ratios: Floats  # the errors, in standard deviations
    rows: Floats  # as estimated


class _IntervalWidth(NamedTuple):
    """The two numbers that set the intervals of a family."""

    factor: float
    turn: float


def calibrate(
    density: Density, probes: Sequence[Request], answers: Floats, n_rows: int
) -> Calibration:
    """Compare the density's estimates with the true `answers`, for a table of `n_rows` rows.

    answers: (n_groups, 3), for the groups of each probe in turn: their rows, those in which the
        summed column is not null, and its sum
    """
    by_family: dict[str, list[list[_StandardErrors]]] = {
        function: [[] for _ in range(N_QUERY_FAMILIES)] for function in TOTAL_FUNCTIONS
    }
    relative_errors: dict[str, list[float]] = {name: [] for name in (*TOTAL_FUNCTIONS, "grouped")}
    for trial in _trials(density, probes, answers):
        estimates = value_of(trial.function, trial.totals, density.centre(trial.request))
        errors = np.abs(np.nan_to_num(estimates) - trial.truth)

        standard_errors = _standardise(errors, trial, density)
        if standard_errors is not None:
            family = family_of(density, trial.request)
            by_family[trial.function][family].append(standard_errors)
        name = "grouped" if trial.request.splits else trial.function
        relative_errors[name] += _relative_errors(errors, trial, n_rows)

    factors = {function: _fit_factors(errors) for function, errors in by_family.items()}
    accuracy = {}
    for name, measured in relative_errors.items():
        if measured:
            median, p95 = np.quantile(measured, [0.5, 0.95])
            accuracy[name] = rounded_accuracy(len(measured), median, p95)
    return Calibration(factors, accuracy)


def rounded_accuracy(n_queries: int, median: float, p95: float) -> Accuracy:
    """Return an accuracy whose errors have three digits."""
    return Accuracy(n_queries, float(f"{median:.3g}"), float(f"{p95:.3g}"))


def combine_factors(sources: Sequence[WeightedFactors]) -> Factors:
    """Return the factors for the sum of several sources of error, whose variances add up.

    A merged cube has the errors of its parts, and those of the merge itself.
    """
    combined = {}
    for function in TOTAL_FUNCTIONS:
        # The square of an interval's multiplier is noise + bias * rows.
        noise = np.zeros(N_QUERY_FAMILIES)
        bias = np.zeros(N_QUERY_FAMILIES)
        for source in sources:
            factor, turn = np.reshape(source.factors[function], (-1, 2)).T
            noise += source.weight * factor**2
            bias += source.weight * factor**2 / turn
        combined[function] = np.column_stack([np.sqrt(noise), noise / bias]).ravel().tolist()
    return combined


def _trials(density: Density, probes: Sequence[Request], answers: Floats) -> Iterator[_ProbeTrial]:
    """Yield each probe's count, and its sum and mean if it has any values to add up."""
    start = 0
    for probe in probes:
        true_rows, known_rows, sums = answers[start : start + probe.n_groups].T
        start += probe.n_groups

        counting = without_sum(probe)
        yield _ProbeTrial("count", counting, density.totals(counting), true_rows, truth=true_rows)
        if probe.is_summed and known_rows.any():
            totals = density.totals(probe)
            has_values = known_rows > 0.5
            true_sums = np.where(has_values, sums, np.nan)
            true_means = sums / np.where(has_values, known_rows, np.nan)
            yield _ProbeTrial("sum", probe, totals, true_rows, truth=true_sums)
            yield _ProbeTrial("avg", probe, totals, true_rows, truth=true_means)


def _standardise(errors: Floats, trial: _ProbeTrial, density: Density) -> _StandardErrors | None:
    """Return the errors of the groups whose intervals need a factor, or None if there are none."""
    totals = trial.totals
    deviations, rounding = error_sources(trial.function, density, trial.request, totals)
    has_rows = np.maximum(totals.rows, trial.true_rows) >= 0.5
    is_exact = totals.is_exact.total if trial.request.is_summed else totals.is_exact.rows
    is_estimate = np.logical_not(is_exact)
    is_judged = ~np.isnan(errors) & (deviations > 0) & has_rows & is_estimate
    if not is_judged.any() or not count_estimated_columns(density, trial.request):
        return None
    # An interval allows for the rounding of stored means by itself.
    unexplained = np.sqrt(np.maximum(errors**2 - rounding**2, 0.0))
    return _StandardErrors(unexplained[is_judged] / deviations[is_judged], totals.rows[is_judged])


def _relative_errors(errors: Floats, trial: _ProbeTrial, n_rows: int) -> list[float]:
    """Return the errors as shares of the truth, in the groups that are large enough."""
    min_rows = _MIN_ROWS_IN_GROUP if trial.request.splits else _MIN_SHARE_IN_RANGE * n_rows
    magnitudes = np.abs(trial.truth)
    is_measured = (trial.true_rows >= min_rows) & (magnitudes > 0)
    return (errors[is_measured] / magnitudes[is_measured]).tolist()


def _fit_factors(by_family: Sequence[list[_StandardErrors]]) -> list[float]:
    """Return the factor and the turn of each family in order, for one function."""
    numbers = []
    for family in range(N_QUERY_FAMILIES):
        probes = _probes_for(family, by_family)
        is_of_ranges = family < FAMILIES_PER_KIND
        min_factor = _MIN_FACTOR_OF_RANGES if is_of_ranges else NORMAL_95
        width = _narrowest_covering(probes, min_factor)
        numbers += [width.factor, width.turn]
    return numbers


def _probes_for(family: int, by_family: Sequence[list[_StandardErrors]]) -> list[_StandardErrors]:
    """Return a family's probes, and if they are too few, those of the families most like it."""

    def unlikeness(other: int) -> list[int]:
        differs_in_grouping = (other >= FIRST_GROUPED_FAMILY) != (family >= FIRST_GROUPED_FAMILY)
        # The families of one kind are consecutive, and differ in their number of columns.
        differs_in_kind = other // FAMILIES_PER_KIND != family // FAMILIES_PER_KIND
        return [differs_in_grouping, differs_in_kind, abs(other - family)]

    probes: list[_StandardErrors] = []
    for other in sorted(range(N_QUERY_FAMILIES), key=unlikeness):
        probes += by_family[other]
        if len(probes) >= _MIN_PROBES_PER_FAMILY:
            break
    return probes


def _narrowest_covering(probes: Sequence[_StandardErrors], min_factor: float) -> _IntervalWidth:
    """Return the factor and turn that cover enough probes with the narrowest intervals."""
    if len(probes) < _MIN_PROBES_PER_FAMILY:
        return _IntervalWidth(NORMAL_95, _TURNS[0])
    # The groups of one query err together, so it is queries that must be covered.
    needs = [_factors_to_cover(probe) for probe in probes]
    coverage = min(_COVERAGE * (1 + 1 / len(probes)), _MAX_COVERAGE)
    factors = np.quantile(needs, coverage, axis=0, method="higher").tolist()
    candidates = [
        _IntervalWidth(max(factor, min_factor), turn)
        for factor, turn in zip(factors, _TURNS, strict=True)
    ]
    rows = np.concatenate([probe.rows for probe in probes])

    def mean_log_width(width: _IntervalWidth) -> float:
        return math.log(width.factor) + np.log1p(rows / width.turn).mean() / 2

    return min(candidates, key=lambda width: (mean_log_width(width), width))


def _factors_to_cover(probe: _StandardErrors) -> Floats:
    """Return the least factor that covers most of a probe's groups, at each turn: (n_turns,)."""
    needs = probe.ratios / np.sqrt(1 + probe.rows / _TURNS[:, None])
    return np.sort(needs)[:, int(_SHARE_OF_GROUPS * len(probe.rows))]
