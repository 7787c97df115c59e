"""How work is run: passes over a table, as task graphs on threads or on a Dask cluster.

A pass says what to compute from some rows and how to combine results (`passes.py`). The `Runner`
(`runner.py`) does the rest: it builds a graph for each round (`graphs.py`), whose tasks
(`tasks.py`) read the partitions, and hands it to an executor. `control.py` lets others watch and
steer a job, and `checkpointing.py` records its progress. Start with `passes.py`.
"""
