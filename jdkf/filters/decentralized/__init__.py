"""A filter whose nodes hold parts of the state and need no sink, and the search for its gains."""

from jdkf.filters.decentralized.filter import DecentralizedFilter

__all__ = ["DecentralizedFilter"]
