"""The jobs of approximate queries that read a table. The mathematics is in `queries/`.

Start with `build.py`, which drives the two passes of `passes.py`. `update.py` takes more rows into
a cube, and `verify.py` answers a query exactly, from the table.
"""
