"""How long jobs take, beside only reading the table and beside other tools.

Start at `real_tables.py`.
"""
