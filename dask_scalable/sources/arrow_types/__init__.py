"""What Arrow's types mean to a model, and changes of arrays that any source may need.

Start with `kinds.py`, which sorts types into the few kinds that a model knows. The other modules
stand alone: `missing.py` turns declared values into nulls, `vectors.py` reads vectors that are
not stored as lists, and `projection.py` matches a lake table's columns with those of its files.
"""
