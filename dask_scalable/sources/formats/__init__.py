"""The tables that are stored in files, with a module or two for each format.

A format plans each file on the driver, as a schema and pieces, and its pieces read themselves on
the workers. Start with `parquet.py`, which plans, and `row_groups.py`, which reads. `files.py`
joins the planned files of any format into one table. `ipc.py` is the shortest example of a format,
and `text/` has CSV and JSON Lines.
"""
