"""From SQL, or from the arguments of `estimate`, to a `Query`.

sqlglot makes a syntax tree of the text, and these modules read that tree strictly: whatever they
do not understand is refused, never ignored. Start with `sql.py`, and then read `clauses.py`,
which reads a SELECT clause by clause. It hands WHERE to `conditions.py`, GROUP BY to `keys.py` and
`bins.py`, and selected expressions and HAVING to `terms.py` and `aggregates.py`. `measures.py`
finds computed columns in a query, `ranges.py` reads the form without SQL, and `syntax.py` has the
helpers that all of them use.
"""
