"""Compiled loops over plain arrays. Serial and free of the GIL: Dask supplies the threads."""
