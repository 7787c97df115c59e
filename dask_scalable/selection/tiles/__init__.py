"""The tile test, which asks whether a Gaussian fits a cluster."""
