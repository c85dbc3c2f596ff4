"""Local filters on parts of the state, fused at a sink."""

from jdkf.filters.partitioned.filter import PartitionedFilter

__all__ = ["PartitionedFilter"]
