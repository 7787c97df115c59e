"""K-means on weighted points, which may be rows or whole cells.

Start with `loop.py`, the one Lloyd loop, which is handed its way of assigning points. `exact.py`
has the usual way, and `variants.py` three others. `model.py` holds the centres, and `search.py`
finds good ones to start from.
"""
