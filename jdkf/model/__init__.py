"""The linear Gaussian model that a network of sensors observes."""

from jdkf.model.model import Model

__all__ = ["Model"]
