"""Fixed gains and matrix weights, and the ways to find a stable first set of them."""

from jdkf.filters.weighted.filter import WeightedFilter

__all__ = ["WeightedFilter"]
