"""Turn whatever a user gives as a source into arrays of rows that workers can read in parallel.

A source becomes a `Table`, which is made of pieces, such as the row groups of Parquet files. Pieces
are grouped into partitions, and one task reads one `Partition`, as Arrow batches. Start with
`table.py`, which defines those three. Then follow a row of a Parquet file:

1. `opening.py` has `discovery.py` list the files, and chooses the reader of their format.
2. `formats/parquet.py` reads the footers, and makes a piece of each row group.
3. On a worker, `Partition.batches` has `formats/row_groups.py` read the batches, and filters them.
4. `decoding/decode.py` turns each batch into arrays.

`storage/` reaches disks and stores, `lakes/` reads the logs of Delta and Iceberg tables, `objects/`
has the sources that are not files, and `where.py` is the filter.
"""
