import numpy as np
from helpers import write

from dask_scalable.sources.opening import open_table


def test_the_plan_is_a_seeded_shuffle_of_all_row_groups(tmp_path, small_partitions):
    path = write({"x": np.arange(40_000.0)}, tmp_path / "t.parquet", row_group_size=500)
    table = open_table(path)

    def order(seed):
        partitions = table.partitions(1, seed)
        return [group.number for partition in partitions for group in partition.pieces]

    assert order(seed=1) == order(seed=1) != order(seed=2)
    assert sorted(order(seed=1)) == order(seed=None) == list(range(80))
