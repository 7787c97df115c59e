"""Cluster models, and how they are fitted on a summary.

A `TrainingSet` (`training.py`) turns the summary into weighted points. `fitting.py` hands it to
each model's `Family` (`family.py`, `families/`), which searches for a start and steps from there
to a `Fit`. Start with `fitting.py` and `families/kmeans.py`. The mathematics is in `kmeans/`,
`mixture/` and, for wide rows, `vectors/`. `results/` has what is made of finished fits. During a
scan, `rounds.py` keeps K-means models that follow the growing summary.

In array shapes, k is the number of clusters and d the number of numeric columns. A level is one
category of one categorical column. A gap is a missing value.
"""
