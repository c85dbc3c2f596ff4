"""The privacy-preserving filter and its protocol."""

from jdkf.filters.private.filter import PrivateFilter

__all__ = ["PrivateFilter"]
