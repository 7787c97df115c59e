"""From a table's Arrow batches to the rows of numbers and category levels that are clustered.

`column_selection.py` decides once which columns a fit uses. `decode.py` then turns every batch
into `Rows`; start reading there. Its steps are in `numeric_columns.py`, `categorical_columns.py`
and `screening.py`, and `arrow_numbers.py` reads single Arrow arrays for them. `measures.py`
computes a cube's extra columns, `stand_ins.py` those of the rulers that `ruler_choice.py` gives,
and `captions.py` keeps the text that is shown for a vector.
"""
