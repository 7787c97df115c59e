"""Each Arrow type that can hold embeddings is clustered alike."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import notes, predicted_labels, write
from sklearn.metrics import adjusted_rand_score
from topics import ROWS, K, as_lists, topics

from dask_scalable import fit


@pytest.mark.parametrize("kind", ["float16", "int8", "variable", "large", "tensor", "nulls"])
@pytest.mark.parametrize("k", [4, K])
def test_kinds_of_vector(kind, k, tmp_path):
    _, vectors, topic = topics(ROWS if k == K else 1000, k)
    lists = as_lists(vectors)
    n_nulls = 9 if kind == "nulls" else 0
    column = {
        "float16": lambda: as_lists(vectors.astype(np.float16)),
        "int8": lambda: as_lists((8 * vectors).astype(np.int8)),
        "variable": lambda: lists.cast(pa.list_(pa.float64())),
        "large": lambda: lists.cast(pa.large_list(pa.float32())),
        "tensor": lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(vectors),
        "nulls": lambda: pa.concat_arrays(
            [pa.nulls(9, pa.list_(pa.float32())), lists[9:].cast(pa.list_(pa.float32()))]
        ),
    }[kind]()
    path = write({"embedding": column}, tmp_path / "t.parquet")
    model = fit(path, k=k, scale="none")
    assert model.describe()["rows"] == len(vectors)
    assert adjusted_rand_score(topic[n_nulls:], predicted_labels(model, path)[n_nulls:]) > 0.99
    assert ("embedding (9)" in notes(model)) == bool(n_nulls)
