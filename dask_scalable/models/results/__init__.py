"""What a job leaves behind, and what is worked out from it.

Start with `clustering.py`: a `Clustering` holds the fits with their summary, and is what a model
file stores. `predictor.py` labels rows with one. The other modules tell who is in each cluster,
how stable it is, how it has drifted, and what in the table looks doubtful.
"""
