"""Which files a model or a cube holds the rows of, so that no row ever counts twice.

`new_rows.py` finds what an update has still to read; start there. `records.py` keeps the list of
files through updates and merges.
"""
