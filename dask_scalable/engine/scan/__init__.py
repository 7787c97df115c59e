"""The one scan: partitions are read in rounds, and each round's summary joins the driver's.

`scanner.py` has the loop, with its checkpoints, live changes and early stops; start there. What a
round computes is not its business: a strategy hands it a `Rounds` object (`rounds.py`).
"""
