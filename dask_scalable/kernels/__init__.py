"""Loops over plain arrays, compiled by numba.

A kernel is serial and free of the GIL, since Dask supplies the threads. It allocates nothing and
checks no index: the caller passes every array, results and scratch too. Start with `simd.py`, whose
small vocabulary all kernels use, and then read `moments.py`, which adds rows to cells.

- Reading a table: `columns`, `text`, `asinh`.
- Compression: `moments`, `nearest`, `mixed_route`, `divide`, `ward`.
- Models: `points`, `kmeans`, `lloyd`, `mixture`, `products`.
- Choosing a model: `groups`, `tiles`, `neighbours`.
- Cubes: `bins`, `subtotals`, `beam`, `probes`.
- The machinery: `compile`, `numba_hooks`, `codegen`, `simd`, `buffers`, `tagged`.

Three habits recur. A variable named `at`, or ending in `_at`, is a flat position in a C-contiguous
array. A line such as `count += condition` avoids a branch that the processor could not predict. And
some kernels are long, because a helper is compiled twice, alone and in its caller, and a call that
passes arrays may not be inlined.
"""
