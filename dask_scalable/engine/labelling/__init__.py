"""Applying a model to rows.

`predict.py` gives the labels as arrays, and `lazy.py` as a Dask collection. `write_predictions.py`
writes the table with its labels as a folder of Parquet files. Start with `predict.py`.
"""
