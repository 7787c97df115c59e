"""How good the clusters and the answers are, beside the truth and beside other tools.

Start at `kmeans_error.py`.
"""
