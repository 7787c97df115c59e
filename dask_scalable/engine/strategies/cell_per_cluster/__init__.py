"""The strategy for wide rows and a large K: one cell for each cluster.

In hundreds of dimensions a small cell is nearly as wide as its cluster, so many cells would gain
nothing. The first round's rows give the K centres (`start.py`). Later rounds add each row to its
nearest centre, by matrix products (`passes.py`). Read `rounds.py` first.
"""
