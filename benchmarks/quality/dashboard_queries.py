"""The error of cubes on dashboard queries, beside a uniform and a stratified sample."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

import dask_scalable
from benchmarks.markdown import heading, row, verdicts
from benchmarks.measuring import timed
from benchmarks.workloads.dashboards import ByGroup, Dashboard, Question, QuestionFamily, dashboard
from dask_scalable.arrays import Floats

_TABLES = ("flights", "retail", "adult", "diamonds")
_CUBE_BYTES = 100_000
_BYTES_PER_VALUE = 4
_MIN_GROUP_ROWS = 100
# Each function as a sample computes it, where `w` is the number of rows that one stands for.
_WEIGHTED = {
    "count": "sum(w)",
    "sum": "sum(w * {0})",
    "avg": "sum(w * {0}) / sum(w) FILTER ({0} IS NOT NULL)",
}

# Gives each group's value and then, if it has an interval, its low and its high end.
Answerer = Callable[[Question], ByGroup]


class _GroupScore(NamedTuple):
    error: float  # relative, and NaN where the true value is 0
    is_covered: bool  # whether the interval holds the true value


_Scores = dict[QuestionFamily, list[_GroupScore]]


def error_on_dashboards() -> None:
    """Judge counts, sums and means by one or two keys."""
    methods = ["cube", "uniform sample", "stratified sample"]
    columns = ["table", "one key, worst error", *methods, "least coverage", "build, s", ""]
    heading("Dashboard queries at 100 kB: median relative error", columns)
    for name in _TABLES:
        workload = dashboard(name)
        seconds, cube = timed(dask_scalable.build_cube, workload.table, size=_CUBE_BYTES)
        scores = _score(workload, partial(_by_cube, cube))
        uniform = _median_error(_score(workload, _by_sample(workload, is_stratified=False)))
        stratified = _median_error(_score(workload, _by_sample(workload, is_stratified=True)))
        cube_error = _median_error(scores)
        worst = _worst_error_of_one_key(scores)
        coverage = _least_coverage(scores)
        targets = {
            "exact": worst < 1e-9,
            "2%": cube_error <= 0.02,
            "a third": cube_error <= min(uniform, stratified) / 3,
            "90%": coverage >= 0.9,
        }
        errors = [f"{error:.2%}" for error in (cube_error, uniform, stratified)]
        row(name, f"{worst:.0e}", *errors, f"{coverage:.0%}", f"{seconds:.1f}", verdicts(targets))


def error_of_other_aggregates() -> None:
    """Judge extremes, quantiles, deviations and distinct counts."""
    functions = ("min", "max", "median", "quantile_cont({0}, 0.9)", "stddev", "count(DISTINCT {0})")
    columns = ["table", *(function.format("x") for function in functions)]
    heading("Other aggregates: median relative error / coverage", columns)
    for name in _TABLES:
        workload = dashboard(name, functions, n_questions=240)
        cube = dask_scalable.build_cube(workload.table, size=_CUBE_BYTES)
        by_function: dict[str, list[_GroupScore]] = defaultdict(list)
        for family, groups in _score(workload, partial(_by_cube, cube)).items():
            by_function[family.function] += groups
        cells = []
        for function in functions:
            groups = by_function[function]
            cells.append(f"{np.nanmedian(_errors(groups)):.1%} / {_coverage(groups):.0%}")
        row(name, *cells)


def error_after_updates() -> None:
    """Judge cubes of flights that are merged from halves, or updated month by month."""
    columns = ["made by", "one key, worst error", "median error", "least coverage", "s"]
    heading("A cube of flights, month by month", columns)
    workload = dashboard("flights")
    table = workload.table
    months = [table.filter(table["month"].to_numpy() == month) for month in range(1, 13)]
    for title, build in (("merging two halves", _merged_cube), ("11 updates", _updated_cube)):
        seconds, cube = timed(build, months)
        scores = _score(workload, partial(_by_cube, cube))
        row(
            title,
            f"{_worst_error_of_one_key(scores):.0e}",
            f"{_median_error(scores):.2%}",
            f"{_least_coverage(scores):.0%}",
            f"{seconds:.0f}",
        )


def _merged_cube(months: list[pa.Table]) -> Any:
    halves = [pa.concat_tables(months[:6]), pa.concat_tables(months[6:])]
    cubes = [dask_scalable.build_cube(half, size=_CUBE_BYTES) for half in halves]
    return dask_scalable.merge(*cubes)


def _updated_cube(months: list[pa.Table]) -> Any:
    cube = dask_scalable.build_cube(months[0], size=_CUBE_BYTES)
    for month in months[1:]:
        cube = cube.update(month)
    return cube


def _by_cube(cube: dask_scalable.Cube, question: Question) -> ByGroup:
    columns = [column.to_pylist() for column in cube.query(question.sql()).columns]
    return question.by_group(zip(*columns, strict=True))


def _by_sample(workload: Dashboard, *, is_stratified: bool) -> Answerer:
    """Draw a sample of the cube's size, and return a function that answers from it."""
    chances = _chances(workload.table, workload.keys if is_stratified else [])
    picks = np.flatnonzero(np.random.default_rng(1).random(len(chances)) < chances)
    sample = workload.table.take(picks).append_column("w", pa.array(1 / chances[picks]))
    name = "stratified_sample" if is_stratified else "uniform_sample"
    workload.database.register(name, sample)

    def answer(question: Question) -> ByGroup:
        aggregate = _WEIGHTED[question.function].format(question.column)
        sql = question.sql(aggregate, table=name)
        return question.by_group(workload.database.execute(sql).fetchall())

    return answer


def _chances(table: pa.Table, keys: list[str]) -> Floats:
    """Return each row's chance to be sampled: (n_rows,).

    It follows the greatest of an even share and, for each key, an equal share for each of the key's
    values. This is congressional sampling.
    """
    shares = np.full(len(table), 1 / len(table))
    for key in keys:
        column = table[key.strip('"')].combine_chunks()
        codes = column.dictionary_encode(null_encoding="encode").indices.to_numpy()
        shares = np.maximum(shares, 1 / np.bincount(codes)[codes] / len(np.unique(codes)))
    n_sampled = _CUBE_BYTES / _BYTES_PER_VALUE / table.num_columns
    return np.minimum(shares * n_sampled / shares.sum(), 1.0)


def _score(workload: Dashboard, answerer: Answerer) -> _Scores:
    """Score the answer for every group that is large enough, in every question."""
    scores: _Scores = defaultdict(list)
    for question, truth in zip(workload.questions, workload.truth, strict=True):
        answers = answerer(question)
        for group, (true, n_rows) in truth.items():
            if n_rows >= _MIN_GROUP_ROWS and true is not None:
                scores[question.family].append(_score_group(answers.get(group, ()), true))
    return scores


def _score_group(answer: Sequence[Any], true: Any) -> _GroupScore:
    """Score a value and its interval, of which either may lack. No value is wrong by 100%."""
    padded = [*answer, None, None, None]
    value, low, high = (np.nan if number is None else float(number) for number in padded[:3])
    magnitude = abs(float(true))
    error = abs(np.nan_to_num(value) - float(true)) / magnitude if true else np.nan
    slack = 1e-9 * max(magnitude, 1.0)
    return _GroupScore(error, is_covered=low - slack <= true <= high + slack)


def _errors(groups: list[_GroupScore]) -> list[float]:
    return [group.error for group in groups]


def _coverage(groups: list[_GroupScore]) -> float:
    return sum(group.is_covered for group in groups) / len(groups)


def _median_error(scores: _Scores) -> float:
    """Return the median over all families but those of one key without a filter."""
    errors = []
    for family, groups in scores.items():
        if not family.is_one_plain_key:
            errors += _errors(groups)
    return float(np.nanmedian(errors))


def _worst_error_of_one_key(scores: _Scores) -> float:
    plain = [groups for family, groups in scores.items() if family.is_one_plain_key]
    return float(max(np.nanmax(_errors(groups)) for groups in plain))


def _least_coverage(scores: _Scores) -> float:
    return min(_coverage(groups) for groups in scores.values())
