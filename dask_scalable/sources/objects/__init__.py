"""Tables that are given as Python objects or as database queries, and not as files.

There are three kinds of `Table` here. Start with `memory.py`, the simplest, which also turns
frames and arrays into Arrow. `collections.py` has Dask's frames and arrays, and `streams.py` has
whatever can be read only once. `databases.py` and `datasets.py` yield the batches of such streams.
"""
