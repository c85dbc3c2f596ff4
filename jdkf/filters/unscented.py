"""Sigma points in place of derivatives."""

import dataclasses
from typing import Any, final

import equinox as eqx

from jdkf import _inputs
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.core.manner import Manner
from jdkf.core.tracker import AbstractTracker
from jdkf.linalg.lines import SigmaPoints


@final
class Unscented(AbstractTracker, AbstractFilter):
    """A filter whose nodes take `f` and `h_i` through sigma points, not through derivatives.

    It is the scaled transform of Wan and van der Merwe, "The Unscented Kalman Filter for Nonlinear
    Estimation", with additive noise and fresh points for the update. The points lie
    `alpha sqrt(state + kappa)` columns of the Cholesky factor from the mean.

    Args:
        filter: A filter that works on a `NonlinearModel`. On a linear model nothing changes.
        alpha: The spread of the points.
        beta: The further weight of the centre in a covariance. 2 suits a Gaussian.
        kappa: A further spread.

    Examples:
        >>> import jdkf
        >>> model = jdkf.NonlinearModel(lambda x, u: x**2, Q=0, h=[abs], R=1, x0=0, P0=1)
        >>> estimate = jdkf.run(jdkf.Unscented(jdkf.CentralFilter()), model, [float("nan")])
        >>> estimate.mean.item(), round(estimate.cov.item(), 4)
        (1.0, 2.0)
    """

    filter: AbstractFilter
    points: SigmaPoints = eqx.field(static=True)

    def __init__(
        self, filter: AbstractFilter, alpha: float = 1, beta: float = 2, kappa: float = 0
    ) -> None:
        checks.require_filter(filter)
        if filter.unwrapped()[1].points is not None:
            raise ValueError("The filter is unscented already.")
        numbers = {"alpha": alpha, "beta": beta, "kappa": kappa}
        self.filter = filter
        self.points = SigmaPoints(*(_inputs.as_real(x, name) for name, x in numbers.items()))
        if self.points.alpha <= 0:
            raise ValueError(f"alpha must be positive, not {alpha}.")

    def unwrapped(self) -> tuple[Any, Manner]:
        inner, manner = self.filter.unwrapped()
        return inner, dataclasses.replace(manner, points=self.points)

    def check(self, model: Any) -> None:
        (alpha, beta, kappa), size = self.points, model.state_size
        if size + kappa <= 0 or alpha**2 * kappa + size * beta < 0:
            raise ValueError(
                f"With {size} coordinates, these sigma points can give a negative variance. "
                "Keep state + kappa above zero, and alpha^2 kappa + state beta at least zero."
            )
        self.filter.check(model)
