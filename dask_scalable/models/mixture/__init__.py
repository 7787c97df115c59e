"""Mixtures of Gaussians and multinomials, fitted by EM on rows and cells alike.

Start with `model.py`, which has the model and its steps. `search.py` improves a fit by `splits.py`
and `merges.py`, and `shrinkage.py` keeps components from collapsing onto single values.
"""
