"""Any filter's error in the limit of many steps."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.engine import errors, exactness, limit, settle
from jdkf.engine.conditions import Conditions, read_missing
from jdkf.model import Model


class SteadyError(eqx.Module):
    """The true error of a filter in the limit. It is `inf` at a node that diverges.

    Attributes:
        mse: The expected squared error, summed over coordinates: `trace(cov) + |bias|^2`.
        cov: The covariance of the error about its mean.
        bias: The expected estimate less the expected state.
        converged: Whether the gains and the error of every node have a limit. Where this is false
            and `mse` is finite, `mse` belongs to the gains after `max_steps`.
    """

    mse: Float[Array, "nodes"]
    cov: Float[Array, "nodes state state"]
    bias: Float[Array, "nodes state"]
    converged: Bool[Array, ""]


def steady_error(
    filter: Any,
    model: Model,
    *,
    truth: Model | None = None,
    missing: Any = None,
    max_steps: int = settle.MOST_STEPS,
) -> Any:
    """The true error of a filter once its gains have settled, from a Lyapunov equation.

    Random gaps and a network's random loss need a filter with fixed gains, a `WeightedFilter`. A
    node whose mean square they make grow has `inf`, although most of its runs may look calm.

    Args:
        filter: A filter, or a dict or list of them.
        model: The model that the filter believes, which must be constant in time.
        truth: The model that really generates the data, if it differs.
        missing: The probability that an entry of a measurement is missing, as for `monte_carlo`.
        max_steps: How long to wait for the gains to settle.

    Returns:
        A `SteadyError`, or the same container of them.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=2, Q=1, C=[1, None], R=1, x0=0, P0=1)
        >>> [f"{mse:.3f}" for mse in jdkf.steady_error(jdkf.LocalFilter(), model).mse]
        ['0.809', 'inf']
    """
    filters, wrap = errors.unwrap(filter)
    model, truth, conditions = admit(filters, model, truth, missing, "steady_error")
    for filter_ in filters:
        exactness.require_exact(filter_, model, truth, conditions, "steady_error")
    max_steps = _inputs.as_steps(max_steps, "max_steps")
    options = {"max_steps": max_steps, "by_node": True}
    results = [
        SteadyError(*limit.refining(_limit_error, filter_, model, truth, conditions, **options))
        for filter_ in filters
    ]
    for filter_, result in zip(filters, results, strict=True):
        checks.require_finite(filter_, model, result, allow_inf=True)
    return wrap(results)


_limit_error = compiled(limit.limit_error)


def admit(
    filters: list[AbstractFilter], model: Model, truth: Model | None, missing: Any, purpose: str
) -> tuple[Model, Model | None, Conditions]:
    """`errors.admit`, for work on the limit."""
    model, truth = errors.admit(filters, model, truth, 1)
    settle.require_constant(model, purpose)
    if truth is not None:
        settle.require_constant(truth, purpose, "truth")
    return model, truth, Conditions(read_missing(missing, model))
