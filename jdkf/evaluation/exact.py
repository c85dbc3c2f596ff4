"""Any filter's error at every step, without sampling."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import compiled, require_fits
from jdkf.evaluation import errors
from jdkf.evaluation.errors import ErrorSystem
from jdkf.filters import checks
from jdkf.filters.base import AbstractFilter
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

    Example:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1], R=1, x0=0, P0=1)
        >>> print(f"{jdkf.exact_error(jdkf.CentralFilter(), model, steps=3).mse[-1, 0]:.4f}")
        0.2500
    """
    filters, wrap = errors.unwrap(filter)
    steps = _inputs.as_count(steps, "steps")
    model, truth = errors.admit(filters, model, truth, steps)
    results = []
    for filter_ in filters:
        errors.require_lossless(filter_, "exact_error")
        results.append(_exact_error(filter_, model, truth, steps))
        checks.require_finite(filter_, model, results[-1], allow_inf=True)
    return wrap(results)


def require_room(system: ErrorSystem, purpose: str) -> None:
    shape = (system.height, system.height + system.noise_size)
    cure = "Use monte_carlo on a network this large."
    require_fits(f"The joint covariance for {purpose}", shape, system.model.dtype, cure)


@compiled
def _exact_error(
    filter_: AbstractFilter, model: Model, truth: Model | None, steps: int
) -> ExactError:
    system = ErrorSystem(filter_, model, truth)
    require_room(system, "exact_error")
    height, fresh, dtype = system.height, system.noise_size, model.dtype

    def advance(carry: tuple[Any, Any, Array], step: Array) -> tuple[Any, tuple[Array, Array]]:
        memory, mean, root = carry
        memory, gains, _ = system.plan(memory, step)
        move = functools.partial(system.advance, step, gains)
        mean, bias = move(mean, jnp.zeros((fresh, 1), dtype))
        carried = affine.unpack(jnp.pad(root, ((0, 0), (0, fresh))), mean)
        normals = jnp.eye(fresh, height + fresh, height, dtype)
        carried, spread = affine.linear_part(move, carried, normals)
        root = psd.compress(small.saturate(affine.pack(carried)))
        cov = spread @ spread.swapaxes(1, 2)
        return (memory, jax.tree.map(small.saturate, mean), root), (cov, bias[..., 0])

    identity = jnp.eye(model.state_size, max(height, model.state_size), dtype=dtype)
    root = affine.pack(affine.linear_part(system.start, identity))
    start = (
        filter_.init_plan(model._at(0)),
        system.start(jnp.zeros((model.state_size, 1), dtype)),
        root if height >= model.state_size else psd.compress(root),
    )
    _, (cov, bias) = jax.lax.scan(advance, start, jnp.arange(steps))
    mse = jnp.trace(cov, axis1=2, axis2=3) + (bias**2).sum(-1)
    result = ExactError(mse, (cov + cov.swapaxes(2, 3)) / 2, bias)
    return errors.infinite_where(errors.diverged(mse), result)
