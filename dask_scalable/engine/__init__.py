"""The jobs that read a table, and the only part that schedules work on Dask.

`jobs.py` runs a job from start to end, and is the place to start. It hands over to `fitting/` for
a model, or to `cubes/` for a cube; `labelling/` applies a model to rows, and `publishing/` writes
folders of them. A fit reads the table once, by the loop in `scan/`, under one of the two
`strategies/`. An update first asks `holdings/` which rows are new. All reading is done as passes,
which `running/` turns into task graphs.
"""
