"""Any filter's error in the limit of many steps."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.engine import errors, settle
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.planned import fold_start, fold_step
from jdkf.linalg import stationary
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
    filter: Any, model: Model, *, truth: Model | None = None, max_steps: int = settle.MOST_STEPS
) -> Any:
    """The true error of a filter once its gains have settled, from a Lyapunov equation.

    Args:
        filter: A filter, or a dict or list of them.
        model: The model that the filter believes, which must be constant in time.
        truth: The model that really generates the data, if it differs.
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
    model, truth = admit(filters, model, truth, "steady_error")
    max_steps = _inputs.as_count(max_steps, "max_steps")
    results = [limit_error(filter_, model, truth, max_steps) for filter_ in filters]
    for filter_, result in zip(filters, results, strict=True):
        checks.require_finite(filter_, model, result, allow_inf=True)
    return wrap(results)


def admit(filters: list[AbstractFilter], model: Model, truth: Model | None, purpose: str) -> Any:
    """`errors.admit`, for an evaluator of the limit."""
    model, truth = errors.admit(filters, model, truth, 1)
    settle.require_constant(model, purpose)
    if truth is not None:
        settle.require_constant(truth, purpose, "truth")
    for filter_ in filters:
        errors.require_lossless(filter_, purpose)
        errors.require_room(filter_, model, truth, purpose)
    return model, truth


@compiled
def limit_error(
    filter_: AbstractFilter, model: Model, truth: Model | None, max_steps: int = settle.MOST_STEPS
) -> SteadyError:
    system = ErrorSystem.of(filter_, model, truth)
    limit = settle.settle(filter_, model, max_steps)
    to_carry, to_errors = fold_step(system, 0, limit.gains)
    cov, bias, settled, diverged = stationary.moments(
        to_carry, to_errors, *fold_start(system), model.state_size
    )
    mse = jnp.trace(cov, axis1=1, axis2=2) + (bias**2).sum(1)
    mse, cov, bias = errors.infinite_where(diverged | limit.diverged, (mse, cov, bias))
    mse = jnp.where(limit.failed, jnp.nan, mse)
    return SteadyError(mse, cov, bias, (settled & limit.settled).all())
