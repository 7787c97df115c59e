"""The tables and queries that are measured. All are seeded, and tables are written only once.

Start at `folders.py`, which says where they are kept.
"""
