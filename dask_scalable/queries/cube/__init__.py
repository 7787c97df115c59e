"""Building and merging cubes: small summaries of a table that answer SQL approximately.

A cube has each column's marginal, exact subtotals by its columns of few values (its dimensions), a
few outliers as exact rows, and a Gaussian mixture for the rest. docs/how-cubes-work.md has the
method. Start with `parts.py`, which is the finished cube, and then read `build.py`, which goes
through the steps in order:

1. The first pass draws a sample (`sampling`, `value_counts`).
2. The sample fixes how values become scores (`knots`, `scoring`), which subtotals are counted
   (`dimensions`, `budget`), the mixture (`mixture`, `growth`, `tiles`), and random test queries
   (`probes`).
3. The second pass counts all rows (`counting`, `cell_counting`, `probe_counting`).
4. Outliers are set apart (`outliers`), the rest is rounded to fit the size (`packer`, `codes`),
   and the probes set the widths of the intervals (`calibration`).

`merging.py` makes one cube of several, with `alignment`, `pooling` and `reduction`.

Throughout, a table's `values` are (n_fields, n_rows), with the numeric fields first and NaN for
null, and `j` is the position of a field. A level is one category of a field, or its null.
"""
