"""Tables whose log, not their folder, says which rows they have.

`roots.py` finds out whether a path lies in such a table. Start with `log.py`, which says what is
needed of a log; `delta.py` and `iceberg.py` provide it. `new_rows.py` works out what an update has
yet to read, with `ledger.py` for compactions and `renaming.py` for columns. `spark_sink.py` reads
the much simpler log of Spark's streaming output. The rows themselves are in Parquet files, which
`formats/` reads.
"""
