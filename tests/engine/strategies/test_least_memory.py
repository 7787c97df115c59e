"""A bound on memory that is too tight is answered by the least one that works."""

import re

import numpy as np
import pytest

from dask_scalable import InputError, fit


@pytest.mark.parametrize(
    ("n_rows", "n_columns", "options", "at_most_mb"),
    [
        (20_000, 256, {"k": 500, "metric": "cosine"}, 320),
        (2000, 256, {"k": 500, "metric": "cosine"}, 320),
        (2000, 64, {"k": 64}, 300),
        (2000, 4, {"k": 3, "algorithm": "em"}, 30),
    ],
    ids=["many vectors", "few vectors", "a small k", "a mixture"],
)
def test_the_bound_that_the_error_names_works_and_a_smaller_one_does_not(
    n_rows, n_columns, options, at_most_mb
):
    values = np.random.default_rng(0).normal(size=(n_rows, n_columns)).astype(np.float32)
    with pytest.raises(InputError, match="is too little") as refusal:
        fit(values, memory="10MB", **options)
    asked_mb = int(re.search(r"Give (\d+)MB", str(refusal.value))[1])

    assert asked_mb <= at_most_mb
    assert len(fit(values, memory=f"{asked_mb}MB", **options).centers()) == options["k"]
    with pytest.raises(InputError, match=f"Give {asked_mb}MB"):
        fit(values, memory=f"{asked_mb - 1}MB", **options)
