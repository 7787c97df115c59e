"""Reach files on disks, in object stores and on web servers, whatever their format.

Start with `locations.py`, which turns a path or URL into an fsspec file system. `listing.py` finds
the files there, each a `ListedFile` of `data_file.py`, and `hive.py` reads the columns that their
folders name. `remote.py` fetches their bytes through `ranges.py`, and tells a failing store from a
damaged file. `changes.py` refuses a file that changes while a job reads it.
"""
