"""The system that a network of sensors observes."""

from jdkf.model.base import AbstractModel
from jdkf.model.model import Model
from jdkf.model.nonlinear import NonlinearModel

__all__ = ["AbstractModel", "Model", "NonlinearModel"]
