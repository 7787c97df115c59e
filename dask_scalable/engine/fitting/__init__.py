"""The jobs that make a model, each the same under either strategy.

Start with `fit.py`: choose the columns, scan, fit on the summary, and refine by exact passes
(`refine.py`). `refit.py` fits other models without reading, `update.py` takes in new rows, and
`merge.py` joins models.
"""
