"""The one step from a table's columns to what models see.

`features.py` says which columns a pass reads, and how it treats categories and missing values.
`space.py` has the scaled space that models live in, and turns rows and cells into its points.
`rulers.py` places ordered, cyclic and geographic columns on axes that stand in for them.
Start with `Space`.
"""
