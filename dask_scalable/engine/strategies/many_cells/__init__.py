"""The usual strategy: thousands of small cells, on which any model can be fitted.

Read `rounds.py` for the scan, and then `fitting.py` for the models. `joining.py` is for updates
and merges, and `strategy.py` ties them together.
"""
