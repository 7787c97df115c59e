"""Cluster models, and how they are fitted on a summary.

A `TrainingSet` (`training.py`) turns the summary into weighted points. `fitting.py` hands it to
each model's `Family` (`family.py`, `families/`), which searches for a start and steps from there
to a `Fit`. A `Clustering` (`clustering.py`) holds the fits with their summary; `predictor.py`
labels rows with one, and `membership.py` tells who is in each cluster. Start with `fitting.py`
and `families/kmeans.py`.

The mathematics is in `kmeans.py` and `mixture.py` and their searches. Every kind of K-means runs
the one loop in `lloyd_loop.py`. Wide rows, which have one cell a cluster, are clustered by
`two_level.py` and `from_cells.py`.

In array shapes, k is the number of clusters and d the number of numeric columns. A level is one
category of one categorical column. A gap is a missing value.
"""
