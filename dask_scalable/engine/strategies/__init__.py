"""The two ways to summarise a table, behind one interface.

`many_cells/` keeps thousands of small cells, on which any model can be fitted. It is the usual
one; read it first. `cell_per_cluster/` is for wide rows and a large K, and keeps just the K
clusters. `base.py` has the interface, and `choice.py` is the only place that asks which to use.
"""
