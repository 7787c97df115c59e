"""Generated scenes in two or three columns: blobs, discs, boxes, bands, arcs and rings."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.spatial import cKDTree

from dask_scalable.arrays import Floats, Ints

# Rows of no group have this label, as in the public sets. They are not scored.
NOISE_LABEL = 0
_TRIES_FOR_A_PLACE = 60


def _blob(n_rows: int, random: Generator) -> Floats:
    return random.standard_normal((n_rows, 2)) * [0.4, random.uniform(0.12, 0.4)]


def _disc(n_rows: int, random: Generator) -> Floats:
    angle = random.uniform(0, 2 * np.pi, n_rows)
    return _polar(np.sqrt(random.random(n_rows)), angle) * [1, random.uniform(0.4, 1)]


def _box(n_rows: int, random: Generator) -> Floats:
    return random.uniform(-1, 1, (n_rows, 2)) * [1, random.uniform(0.2, 1)]


def _band(n_rows: int, random: Generator) -> Floats:
    along = random.uniform(-2, 2, n_rows)
    wave = random.uniform(0, 0.6) * np.sin(random.uniform(0.5, 3) * along)
    return np.column_stack([along, wave + _thickness(n_rows, random)])


def _arc(n_rows: int, random: Generator) -> Floats:
    angle = random.uniform(0, random.uniform(2.5, 5), n_rows)
    return _polar(1.5 + _thickness(n_rows, random), angle)


def _ring(n_rows: int, random: Generator) -> Floats:
    return _polar(1.7 + _thickness(n_rows, random), random.uniform(0, 2 * np.pi, n_rows))


_SHAPES: list[Callable[[int, Generator], Floats]] = [_blob, _disc, _box, _band, _arc, _ring]


def _thickness(n_rows: int, random: Generator) -> Floats:
    """Return offsets across a curve, which are even or bell-shaped."""
    if random.random() < 0.5:
        return random.uniform(-1, 1, n_rows) * random.uniform(0.05, 0.3)
    return random.standard_normal(n_rows) * random.uniform(0.02, 0.12)


def _polar(radius: Floats, angle: Floats) -> Floats:
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def rotation(n_from: int, n_to: int, random: Generator) -> Floats:
    """Return a random (n_from, n_to) matrix that keeps all distances."""
    return np.linalg.qr(random.standard_normal((n_to, n_from))).Q.T


def turned(values: Floats, random: Generator, n_columns: int = 8, noise: float = 0.003) -> Floats:
    """Rotate the rows into more columns, and add `noise` times their standard deviation."""
    centred = values - values.mean(axis=0)
    wide = centred @ rotation(values.shape[1], n_columns, random)
    return wide + noise * centred.std() * random.standard_normal(wide.shape)


def scattered_shapes(random: Generator) -> tuple[Floats, Ints]:
    """Return shapes of random kinds, sizes and densities that do not touch, and their labels."""
    k = int(random.integers(2, 10))
    n_columns = 2 if random.random() < 0.8 else 3
    rows_per_shape = np.exp(random.uniform(np.log(80), np.log(1200)))
    least_gap = random.uniform(1.5, 5) / np.sqrt(rows_per_shape)
    kinds = random.choice(len(_SHAPES), random.integers(1, 5))
    shapes: list[Floats] = []
    reach = 0.5
    for size in np.sort(np.exp(random.normal(0, random.uniform(0.1, 0.5), k)))[::-1]:
        n_rows = max(int(rows_per_shape * size * np.exp(random.normal(0, 0.35))), 30)
        shape = size * _SHAPES[random.choice(kinds)](n_rows, random)
        if n_columns == 3:
            shape = np.column_stack([shape, random.normal(0, 0.1, n_rows)])
        placed = cKDTree(np.vstack([np.full((1, n_columns), 1e9), *shapes]))
        while True:
            place = random.uniform(-reach, reach, n_columns)
            trial = shape @ rotation(n_columns, n_columns, random) + place
            if np.quantile(placed.query(trial)[0], 0.005) > least_gap:
                break
            reach *= 1 + 1 / _TRIES_FOR_A_PLACE
        shapes.append(trial)
    return _with_noise(shapes, random)


def nested_shapes(random: Generator) -> tuple[Floats, Ints]:
    """Return concentric rings, parallel waves or the arms of a spiral, and their labels."""
    k = int(random.integers(2, 6))
    n_rows = int(np.exp(random.uniform(np.log(200), np.log(1500))))
    kind = random.integers(3)
    deviation = random.uniform(0.04, 0.14)
    length, height = random.uniform(2, 4) * k, random.uniform(0, 1.5)
    shapes = []
    for layer in range(k):
        along = random.random(n_rows)
        across = layer + deviation * random.standard_normal(n_rows)
        if kind == 0:
            shapes.append(_polar(across + 0.5, 2 * np.pi * along))
        elif kind == 1:
            shapes.append(np.column_stack([length * along, across + height * np.sin(7 * along)]))
        else:
            radius = k * (0.5 + along) + across - layer
            shapes.append(_polar(radius, 2 * np.pi * (along + layer / k)))
    return _with_noise(shapes, random)


def _with_noise(shapes: list[Floats], random: Generator) -> tuple[Floats, Ints]:
    """Stack the shapes, and in some scenes spread rows of no group over all of them."""
    values = np.vstack(shapes)
    label = np.repeat(1 + np.arange(len(shapes)), [len(shape) for shape in shapes])
    n_stray = int(len(values) * random.uniform(0.02, 0.15)) if random.random() < 0.35 else 0
    stray = random.uniform(values.min(axis=0), values.max(axis=0), (n_stray, values.shape[1]))
    return np.vstack([values, stray]), np.append(label, np.full(n_stray, NOISE_LABEL))


def touching_blobs(random: Generator) -> tuple[Floats, Ints]:
    """Return Gaussian groups whose nearest neighbours are 3.5 to 7 deviations away, and labels."""
    k = int(np.exp(random.uniform(np.log(2), np.log(60))))
    n_columns = int(random.choice([2, 2, 2, 3, 4, 6, 12]))
    separation = random.uniform(3.5, 7)
    centres = np.zeros((1, n_columns))
    reach = 1.0
    while len(centres) < k:
        trial = random.uniform(-reach, reach, n_columns)
        if np.linalg.norm(centres - trial, axis=1).min() >= separation:
            centres = np.vstack([centres, trial])
        else:
            reach *= 1.004
    rows_per_blob = np.exp(random.uniform(np.log(40), np.log(600)))
    sizes = rows_per_blob * np.exp(random.normal(0, random.uniform(0, 0.6), k))
    label = np.repeat(np.arange(k), np.maximum(sizes.astype(int), 20))
    least_deviation = random.uniform(0.4, 1)
    values = np.empty((len(label), n_columns))
    for blob, centre in enumerate(centres):
        noise = random.standard_normal(((label == blob).sum(), n_columns))
        noise *= random.uniform(least_deviation, 1, n_columns)
        values[label == blob] = centre + noise @ rotation(n_columns, n_columns, random)
    return values, label + 1


def streaks(random: Generator) -> tuple[Floats, Ints]:
    """Return long, thin Gaussian groups that lie side by side or cross, and their labels."""
    k = int(random.integers(2, 7))
    n_columns = int(random.choice([2, 2, 3, 5]))
    label = random.choice(k, int(k * random.uniform(150, 1200)), p=random.dirichlet(np.full(k, 8)))
    values = random.standard_normal((len(label), n_columns))
    length = np.exp(random.uniform(np.log(5), np.log(60)))
    values[:, 0] = length * (values[:, 0] + random.normal(0, 0.5, k)[label])
    slope = random.normal(0, random.choice([0.0, 0.0, 0.02, 0.3]), k)
    values[:, 1] += random.uniform(5, 12) * label + slope[label] * values[:, 0]
    return values @ rotation(n_columns, n_columns, random), label + 1


def fresh_shapes(kind: str, n_rows: int, random: Generator) -> tuple[Floats, Ints]:
    """Return any number of rows of three "rings", two "moons" or four "bands", and labels."""
    k = {"rings": 3, "moons": 2, "bands": 4}[kind]
    label = random.integers(k, size=n_rows)
    along = random.random(n_rows)
    if kind == "rings":
        curve = _polar(1.0 + label, 2 * np.pi * along)
    elif kind == "moons":
        half_circle = _polar(np.full(n_rows, 2.0), np.pi * along)
        curve = np.where(label[:, None] == 0, half_circle, [2, 1] - half_circle)
    else:
        curve = np.column_stack([10 * along, 1.5 * label + np.sin(8 * along)])
    return curve + 0.1 * random.standard_normal((n_rows, 2)), label + 1
