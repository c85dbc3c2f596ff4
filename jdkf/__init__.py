"""Distributed Kalman filtering in JAX."""

from jdkf.estimate import Estimate
from jdkf.model import Model
from jdkf.network import Network

__all__ = ["Estimate", "Model", "Network"]
