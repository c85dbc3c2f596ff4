"""Fusing estimates of a state, or of overlapping parts of it.

Every rule is a pure function of a list of `jdkf.Estimate`. Estimates with leading axes are a batch
of separate problems, and those axes broadcast.
"""

from jdkf.fusion.intersection import covariance_intersection, independent, intersection_weights
from jdkf.fusion.pairs import ellipsoidal_intersection, inverse_covariance_intersection
from jdkf.fusion.split import split_covariance_intersection
from jdkf.fusion.wls import optimal

__all__ = [
    "covariance_intersection",
    "ellipsoidal_intersection",
    "independent",
    "intersection_weights",
    "inverse_covariance_intersection",
    "optimal",
    "split_covariance_intersection",
]
