"""Measurements of dask-scalable beside its peers. See docs/benchmarks.md."""
