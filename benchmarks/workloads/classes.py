"""Generated tables that look like real ones: with classes that overlap, or with none at all."""

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from dask_scalable.arrays import Floats, Ints

_LETTERS = np.array(list("abcdefgh"))


def overlapping_classes(random: Generator) -> tuple[pa.Table, Ints]:
    """Return classes of unequal size and spread, seen through columns of mixed kinds, and labels.

    Each class is a cloud in a few hidden factors, which may be bent, or have several styles.
    """
    k = int(random.choice([2, 2, 2, 3, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20]))
    n_rows = int(np.exp(random.uniform(np.log(max(120, 30 * k)), np.log(6000))))
    n_columns = int(np.exp(random.uniform(np.log(4), np.log(64))))
    n_factors = int(np.clip(random.integers(2, 5) + k // 2, 2, n_columns))
    shares = random.dirichlet(np.full(k, random.choice([2.0, 5.0, 50.0])))
    label = random.choice(k, n_rows, p=shares)

    spacing = random.uniform(2.5, 7.5) / np.sqrt(2 * n_factors)
    bend = random.choice([0.0, 0.3, 0.6])
    style_offset = random.choice([0.0, 0.0, 0.5])
    centres = random.standard_normal((k, n_factors))
    centres *= spacing / centres.std(axis=0, ddof=1).mean()
    factors = np.empty((n_rows, n_factors))
    for group, centre in enumerate(centres):
        cloud = random.standard_normal(((label == group).sum(), n_factors))
        cloud[:, 1] += bend * (cloud[:, 0] ** 2 - 1)
        cloud *= np.exp(random.normal(-0.3, 0.4, n_factors) + random.normal(0, 0.25))
        styles = style_offset * spacing * random.standard_normal((2, n_factors))
        cloud += styles[(random.random(len(cloud)) < 0.3).astype(int)]
        turn = np.linalg.qr(random.standard_normal((n_factors, n_factors))).Q
        factors[label == group] = centre + cloud @ turn
    return _as_columns(_measured(factors, n_columns, random), random), label + 1


def _measured(factors: Floats, n_columns: int, random: Generator) -> Floats:
    """Return standardised columns that mix the factors with noise. Some are noise alone."""
    loadings = random.standard_normal((factors.shape[1], n_columns))
    loadings *= np.abs(loadings) ** random.uniform(0, 2)
    signal = factors @ loadings
    signal = (signal - signal.mean(axis=0)) / signal.std(axis=0)
    signal *= random.random(n_columns) > random.choice([0.0, 0.1, 0.3])
    noise = random.uniform(0.1, 0.7) * random.uniform(0.5, 1.5, n_columns)
    values = signal + noise * random.standard_normal(signal.shape)
    return values / values.std(axis=0)


def _as_columns(values: Floats, random: Generator) -> pa.Table:
    """Show each standardised column as a number, an amount, a rating, a flag or a category."""
    mixes = [[1, 0, 0, 0, 0], [2, 1, 0, 0, 0], [1, 1, 8, 0, 0], [0, 0, 1, 4, 4], [3, 2, 2, 2, 2]]
    chances = random.dirichlet(np.array(mixes[random.integers(len(mixes))]) + 0.01)
    gap_share = random.choice([0.0, 0.0, 0.0, 0.03])
    columns = {}
    for position, column in enumerate(values.T):
        kind = random.choice(len(chances), p=chances)
        is_gap = random.random(len(column)) < gap_share
        columns[f"x{position}"] = pa.array(_SHOWN_AS[kind](column, random), mask=is_gap)
    return pa.table(columns)


def no_classes(random: Generator) -> pa.Table:
    """Return correlated amounts, counts, shares, flags and categories that come from one cloud."""
    n_rows = int(np.exp(random.uniform(np.log(1000), np.log(20_000))))
    n_columns = int(np.exp(random.uniform(np.log(3), np.log(24))))
    factors = random.standard_normal((n_rows, random.integers(1, 6)))
    loadings = random.standard_normal((factors.shape[1], n_columns))
    values = factors @ (loadings * np.abs(loadings))
    values += random.uniform(0.2, 1.5) * random.standard_normal(values.shape)
    kinds = [_price, _count, _share, _number, _category, _flag, _amount, _pack_size]
    chances = random.dirichlet([3, 3, 1, 1, 2, 0.7, 0.7, 0.5])
    columns = {}
    for position, column in enumerate((values / values.std(axis=0)).T):
        show = kinds[random.choice(len(kinds), p=chances)] if position else _price
        columns[f"x{position}"] = show(column, random)
    return pa.table(columns)


def _number(scores: Floats, random: Generator) -> Floats:
    return scores


def _amount(scores: Floats, random: Generator) -> Floats:
    """Return a skewed amount, which may often be zero."""
    return np.maximum(np.exp(random.uniform(0.3, 1.2) * scores) - random.random(), 0)


def _rating(scores: Floats, random: Generator) -> Floats:
    return np.clip(np.rint(random.uniform(1, 4) * scores), random.integers(-6, 1), 6)


def _flag(scores: Floats, random: Generator) -> Floats:
    return (scores > random.normal(0, 0.6)).astype(float)


def _category(scores: Floats, random: Generator) -> Floats:
    edges = np.sort(random.normal(0, 0.8, random.integers(1, 6)))
    return _LETTERS[np.searchsorted(edges, scores)]


def _price(scores: Floats, random: Generator) -> Floats:
    return np.round(np.exp(random.uniform(0.5, 1.5) * scores), random.integers(1, 4))


def _count(scores: Floats, random: Generator) -> Ints:
    return random.poisson(random.uniform(0.5, 10) * np.exp(random.uniform(0.5, 1.5) * scores))


def _share(scores: Floats, random: Generator) -> Floats:
    return 1 / (1 + random.uniform(0.5, 4) * np.exp(-random.uniform(1, 3) * scores))


def _pack_size(scores: Floats, random: Generator) -> Ints:
    """Return counts of which the larger are mostly round numbers."""
    count = 1 + _count(scores, random)
    pack = random.integers(4, 12)
    is_rounded = (count > pack / 2) & (random.random(len(count)) < 0.8)
    return np.where(is_rounded, pack * np.rint(count / pack), count)


_SHOWN_AS = [_number, _amount, _rating, _flag, _category]
