"""Densities for queries: building a cube, and reading a clustering's summary as one."""
