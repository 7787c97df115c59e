"""Measurements of dask-scalable beside its peers. docs/benchmarks.md has the figures.

`speed/` measures time, `quality/` the results, and `scale/` what grows with rows, partitions and
workers. `workloads/` makes the tables, and the modules beside these are shared by all. Start at
`__main__.py`, which lists every benchmark by its name.
"""
