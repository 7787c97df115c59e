"""The model families, one module each, named as the `algorithm` setting names them.

Each has a `FAMILY` that fills in `Family` from `models/family.py`. `kmeans.py` is the one to read
first. `groups.py` cannot be asked for: it comes of choosing K.
"""
