"""How time, memory and traffic grow with rows, partitions, workers and a store's delay.

Start at `rows_and_workers.py`.
"""
