"""Maximum likelihood for the numbers of a model."""

from jdkf.design.fitting.driver import fit
from jdkf.design.fitting.result import Fit

__all__ = ["Fit", "fit"]
