"""Estimators in scikit-learn's manner, over the same engine as the command line.

An estimator turns its parameters into settings, fits a `Model`, which it keeps as `model_`, and
derives scikit-learn's usual attributes from that. Start with `kmeans.py` or `mixture.py`. `base.py`
has what they share, and `inputs.py` turns arrays, frames and weights into tables.
"""

# Pickles name both classes as members of this module, and users list them so among the trusted
# types of skops and MLflow. So they are imported here, and each gives this as its `__module__`.
from dask_scalable.estimators.kmeans import ScalableKMeans
from dask_scalable.estimators.mixture import ScalableGaussianMixture

__all__ = ["ScalableGaussianMixture", "ScalableKMeans"]
