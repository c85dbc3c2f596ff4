"""Any filter's error at every step, without sampling."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf import _inputs, _threads
from jdkf._compile import compiled_briefly
from jdkf.core import checks
from jdkf.engine import errors
from jdkf.engine.planned import Planned, at, plan_errors
from jdkf.linalg import affine, psd, small
from jdkf.model import Model


class ExactError(eqx.Module):
    """The true error of a filter. It is `inf` from where a node diverges out of range.

    Attributes:
        mse: The expected squared error, summed over coordinates: `trace(cov) + |bias|^2`.
        cov: The covariance of the error about its mean.
        bias: The expected estimate less the expected state.
    """

    mse: Float[Array, "steps nodes"]
    cov: Float[Array, "steps nodes state state"]
    bias: Float[Array, "steps nodes state"]


def exact_error(filter: Any, model: Model, steps: int, *, truth: Model | None = None) -> Any:
    """The true error of a filter at each step, by pushing a root of the noise through it.

    Args:
        filter: A filter, or a dict or list of them.
        model: The model that the filter believes.
        steps: The number of steps. Time is linear in it.
        truth: The model that really generates the data, if it differs.

    Returns:
        An `ExactError`, or the same container of them.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1], R=1, x0=0, P0=1)
        >>> print(f"{jdkf.exact_error(jdkf.CentralFilter(), model, steps=3).mse[-1, 0]:.4f}")
        0.2500
    """
    filters, wrap = errors.unwrap(filter)
    steps = _inputs.as_count(steps, "steps")
    model, truth = errors.admit(filters, model, truth, steps)
    for filter_ in filters:
        errors.require_lossless(filter_, "exact_error")
        errors.require_room(filter_, model, truth, "exact_error")
    threads = min(_threads.workers(filters, model, truth), len(filters))
    results = list(
        _threads.concurrently(
            lambda filter_: propagate(plan_errors(filter_, model, truth, steps)), filters, threads
        )
    )
    for filter_, result in zip(filters, results, strict=True):
        checks.require_finite(filter_, model, result, allow_inf=True)
    return wrap(results)


@compiled_briefly
def propagate(plan: Planned) -> ExactError:
    """Carry the mean of the error system, and a root of its covariance, through a plan."""
    state, fresh, dtype = plan.state_size, plan.noise_size, plan.dtype
    mean = plan.start(jnp.zeros((state, 1), dtype))
    height = affine.height(mean)

    def advance(carry: tuple[Any, Array], step: Array) -> tuple[Any, Any]:
        mean, root = carry
        move = functools.partial(plan.apply, step, at(plan.gains, step))
        mean, bias = move(mean, jnp.zeros((fresh, 1), dtype))
        carried = affine.unpack(jnp.pad(root, ((0, 0), (0, fresh))), mean)
        normals = jnp.eye(fresh, height + fresh, height, dtype)
        carried, spread = affine.linear_part(move, carried, normals)
        root = psd.compress(small.saturate(affine.pack(carried)))
        cov = spread @ spread.swapaxes(1, 2)
        return (jax.tree.map(small.saturate, mean), root), (cov, bias[..., 0])

    identity = jnp.eye(state, max(height, state), dtype=dtype)
    root = affine.pack(affine.linear_part(plan.start, identity))
    start = (mean, root if height >= state else psd.compress(root))
    _, (cov, bias) = jax.lax.scan(advance, start, jnp.arange(plan.steps))
    mse = jnp.trace(cov, axis1=2, axis2=3) + (bias**2).sum(-1)
    result = ExactError(mse, (cov + cov.swapaxes(2, 3)) / 2, bias)
    return errors.infinite_where(errors.diverged(mse), result)
