"""Workers read from a store and write their labels to it."""

import pyarrow.parquet as pq

from dask_scalable import fit


def test_predict_from_s3_to_s3_on_processes(run, s3, remote, processes, wide_folder):
    source = f"{remote}part-1*.parquet"
    model = fit(source, k=5, exclude="unused", cells=256)
    model.save("s3://bucket/small.model")
    flags = ("-o", "s3://bucket/out", "--scheduler", processes)
    status, _, _ = run("predict", "s3://bucket/small.model", source, *flags)
    assert status == 0
    written = pq.read_table("bucket/out", filesystem=s3.files)
    assert written["cluster"].equals(model.predict(f"{wide_folder}/part-1*")["cluster"])
