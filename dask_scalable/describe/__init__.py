"""Results as plain documents of dicts and lists, in the table's own units and ready for JSON.

`--json` prints these documents, and the terminal, the report and notebooks all show parts of them.
Start with `document.py`, which puts a model's document together. `members.py` sums up the rows that
`predict` gives each cluster, and `centres.py` and `outcomes.py` show those sums. The profiles come
from `profiles.py`, which draws on `traits.py`, `rules.py` and `example_rows.py`, or for embeddings
from `vectors.py`. `spans.py` tells where a cluster lies on a circle or in an order. `tables.py`
turns parts of a document into columns of text.
docs/reading-clusters.md explains the result to users.
"""
