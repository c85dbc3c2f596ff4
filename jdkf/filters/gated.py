"""Rejecting outliers."""

import dataclasses
from typing import Any, final

import equinox as eqx

from jdkf import _inputs
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.core.manner import Manner
from jdkf.core.tracker import AbstractTracker


@final
class Gated(AbstractTracker, AbstractFilter):
    """A filter in which a node's measurement is missing if its innovation is too large.

    The test is chi-square, on all of the node's rows that are present, against its prediction.
    A gate can lock a filter out for good, so estimates also have `rejected` and `rejection_rate`,
    and `monte_carlo` gives the rate too.

    Args:
        filter: Any filter that reports a covariance, on a linear model or a nonlinear one.
        probability: The chance that a sound measurement passes.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1], R=1, x0=0, P0=1)
        >>> estimate = jdkf.run(jdkf.Gated(jdkf.CentralFilter(), 0.999), model, [2, 50])
        >>> estimate.mean.round(4).ravel().tolist(), estimate.rejection_rate.tolist()
        ([1.0, 1.0], [0.5])
    """

    filter: AbstractFilter
    probability: float = eqx.field(static=True)

    def __init__(self, filter: AbstractFilter, probability: float = 0.999) -> None:
        checks.require_filter(filter)
        if filter.unwrapped()[1].probability is not None:
            raise ValueError("The filter has a gate already.")
        self.filter, self.probability = filter, _inputs.as_real(probability, "probability")
        if not 0.5 <= self.probability <= 1:
            raise ValueError(
                f"probability is {probability}, but it is the chance that a sound measurement "
                "passes: from 0.5 to 1, such as 0.999."
            )

    def unwrapped(self) -> tuple[Any, Manner]:
        inner, manner = self.filter.unwrapped()
        return inner, dataclasses.replace(manner, probability=self.probability)
