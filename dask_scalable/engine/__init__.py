"""Rounds, tree-reduces and passes: the only part that schedules work on Dask."""
