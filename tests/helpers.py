import io
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.spatial.distance import pdist

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored"
PUBLIC_DATA = ROOT.parent / "shared" / "data"


def blobs(rows, k, columns, seed=0, spread=10.0):
    """(values, labels, means) of k unit Gaussians, whose means are at least 1.2 spreads apart."""
    random = np.random.default_rng(seed)
    means = random.normal(0, spread, (k, columns))
    while k > 1 and pdist(means).min() < 1.2 * spread:
        means = random.normal(0, spread, (k, columns))
    labels = random.integers(0, k, rows)
    return means[labels] + random.normal(size=(rows, columns)), labels, means


def as_table(values):
    return pa.table({f"x{j}": column for j, column in enumerate(values.T)})


def write(table, path, **options):
    """Writes an array, or anything that makes an Arrow table, as Parquet. Returns the path."""
    table = as_table(table) if isinstance(table, np.ndarray) else pa.table(table)
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, **options)
    return path


def centres(model):
    return np.array([list(centre.values()) for centre in model.describe()["centers"]], float)


def predicted_labels(model, table):
    return model.predict(table)["cluster"].to_numpy()


def notes(model):
    """All of the model's notes, as one text."""
    return " ".join(model.describe()["notes"])


def in_duckdb(table, expression):
    """The value of an SQL expression for each row."""
    import duckdb

    relation = duckdb.from_arrow(pa.table(table)).select(f"{expression} AS answer")
    return relation.fetchnumpy()["answer"]


def squared_distances(values, means):
    return np.nansum((values[:, None] - means) ** 2, axis=2)


def error(values, means):
    """The mean squared distance from a row to its nearest mean."""
    return squared_distances(values, means).min(axis=1).mean()


def same_partition(labels, truth):
    """Whether both put the same rows together, whatever they call the groups."""
    labels = np.asarray(labels).tolist()
    truth = np.asarray(truth).tolist()
    pairs = set(zip(labels, truth, strict=True))
    return len(pairs) == len(set(truth)) == len(set(labels))


def shop_table(rows):
    """Columns of every kind that queries know, with gaps, which depend on each other."""
    random = np.random.default_rng(0)
    city = random.integers(0, 5, rows)
    size = random.random(rows)
    price = np.round(np.exp(2 + 1.5 * size + 0.15 * city + 0.2 * random.normal(size=rows)), 2)
    return pa.table(
        {
            "units": 1 + random.poisson(1 + 3 * size),
            "price": pa.array(price, mask=random.random(rows) < 0.05 * city),
            "size": np.round(size, 3).astype(np.float32),
            "rate": pa.array(
                [Decimal(int(n)) / 100 for n in random.integers(0, 20, rows)], pa.decimal128(5, 2)
            ),
            "day": pa.array((19723 + 365 * random.random(rows)).astype(np.int32)).cast(pa.date32()),
            "city": pa.array(["Oslo", "Lima", "O'Hare", "Quito", None]).take(city),
            "member": pa.array(random.random(rows) < size, mask=random.random(rows) < 0.1),
        }
    )


def mangled(document, random):
    """With one value, at any depth, replaced by one of another kind or left out."""
    odd = [None, -1, 0, 2**70, 1e308, 0.5, "", "x", [], [None], [[1, 2]], {}, {"a": 1}, True]
    holder = key = None
    node = document
    while isinstance(node, dict | list) and node and (holder is None or random.random() < 0.85):
        holder = node
        position = random.integers(len(node))
        key = list(node)[position] if isinstance(node, dict) else position
        node = holder[key]
    if random.random() < 0.15:
        del holder[key]
    else:
        holder[key] = odd[random.integers(len(odd))]
    return document


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def repacked(path, name, change):
    """Rewrites a zip file, with `change` applied to the bytes of the entry `name`."""
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for entry in old.namelist():
            new.writestr(entry, change(old.read(entry)) if entry == name else old.read(entry))
    return path
