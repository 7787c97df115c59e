"""The summary: a few thousand cells that together account for every row of a table.

A cell holds the count, mean, scatter and category counts of some nearby rows. Cells that plainly
belong to a cluster are the discard set (DS), other cells of several rows are the compression set
(CS), and single rows are the retained set (RS). Start with `summary.py` for what a summary is,
then `compress.py` for how a worker makes one, and `policy.py` for how several are merged.
`original_rules.py` has the optional rules of the original algorithm, and can be skipped.
"""
