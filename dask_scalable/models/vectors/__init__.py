"""K-means for wide rows and a large K, on float32 vectors and by matrix products.

Start with `two_level.py`, which clusters vectors in memory, by `steps.py` and `repair.py`.
`index.py` finds near centres during a scan, and `from_cells.py` makes models of a scan's cells.
"""
