"""Approximate SQL: cubes, and the aggregate queries that they answer without the table.

Cubes and queries are one product, apart from clustering. A cube is a small file that summarises a
table, and a query is answered from it in milliseconds, with a 95% interval. Nothing that fits a
clustering model imports this package; only the reading of `--where` borrows its SQL parser.

The parts meet in `Density` (`estimation/density.py`): a mixture, each column's marginal, some exact
rows and, in a cube, exact subtotals.

    table --- cube/ ---------------+
                                   +--> Density --+
    model --- model_density.py ----+              +-- estimation/ --> Answer
    SQL ----- parsing/ ---------------> Query ----+

- `cube/` builds and merges cubes. It calibrates their intervals by running test queries through
  `estimation/`.
- `model_density.py` is the bridge from clustering: it lets a fitted model answer queries too.
- `parsing/` turns SQL into a `Query`, and `estimation/` answers it. Neither needs compiled code.
- `fields.py` (columns), `regions.py` (conditions) and `request.py` (queries) are the terms that
  all of these share.

Read docs/how-cubes-work.md for the method. Then start with `request.py`, and follow a query through
`parsing/sql.py` and `estimation/answer.py`, or a table through `cube/build.py`.
"""
