"""Who can send to whom, and how late."""

from jdkf.network.network import Network

__all__ = ["Network"]
