"""Weights that sum to one: reading them, and optimising them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs

Weights = Float[Array, "count"]
MOST_STEPS = 200


def read_weights(weights: Any, count: int, rules: tuple[str, ...]) -> Any:
    """The name of a rule, or checked weights."""
    if isinstance(weights, str):
        if weights not in rules:
            raise ValueError(f"weights must be an array or one of {rules}, not {weights!r}.")
        return weights
    values = _inputs.as_vector(weights, "weights")
    if values.size != count:
        raise ValueError(f"weights has {values.size} entries, but there are {count} estimates.")
    if not _inputs.is_traced(values):
        if (values < 0).any():
            raise ValueError(f"weights[{np.argmin(values)}] is negative: {values.min():g}.")
        if abs(values.sum() - 1) > 1e-5:
            raise ValueError(f"The weights sum to {values.sum():g}, but they must sum to one.")
    return jnp.asarray(values, _inputs.float_dtype([values]))


def minimise(cost: Callable[[Weights, Any], Array], data: Any, count: int, dtype: Any) -> Weights:
    """The weights with the least convex `cost(weights, data)`, by a barrier method.

    The cost should be a logarithm, so that the tolerance is relative. The derivative comes from
    the condition of optimality. Where the cost is flat, the barrier picks the most even weights.
    """
    eps = float(jnp.finfo(dtype).eps)
    least_barrier, fixed = eps ** (2 / 3), jax.lax.stop_gradient(data)

    def barred(weights: Weights, barrier: Array) -> Array:
        return cost(weights, fixed) - barrier * jnp.log(weights).sum()

    def newton(weights: Weights, barrier: Any, data: Any) -> tuple[Array, Array]:
        """The step relative to each weight, and the fall in cost that it predicts."""
        slope = weights * jax.grad(cost)(weights, data) - barrier
        curvature = weights[:, None] * jax.hessian(cost)(weights, fixed) * weights
        curvature += barrier * jnp.eye(count, dtype=dtype)
        system = jnp.block([[curvature, weights[:, None]], [weights, jnp.zeros(1, dtype)]])
        slope -= weights * slope.sum()
        step = jnp.linalg.solve(system, jnp.append(-slope, 0))[:-1]
        return step, -slope @ step

    def advance(state: tuple[Array, Weights, Array, Array]) -> tuple[Array, Weights, Array, Array]:
        steps, weights, barrier, _ = state
        step, fall = newton(weights, barrier, fixed)
        before = barred(weights, barrier)
        allowed = before + 16 * eps * (1 + jnp.abs(before))

        def too_far(length: Array) -> Array:
            after = barred(weights * (1 + length * step), barrier)
            return ~(after <= allowed - length * fall / 10) & (length > 1e-4)

        longest = 0.9 / jnp.maximum(-step.min(), 0.9)
        weights *= 1 + jax.lax.while_loop(too_far, lambda length: length / 2, longest) * step
        done = (barrier <= least_barrier) & ~(fall > barrier / 100)
        barrier = jnp.where(fall < barrier, jnp.maximum(barrier / 10, least_barrier), barrier)
        return steps + 1, weights / weights.sum(), barrier, done | jnp.isnan(fall)

    even = jnp.full(count, 1 / count, dtype)
    start = (jnp.zeros((), int), even, jnp.asarray(0.1, dtype), jnp.zeros((), bool))
    weights = jax.lax.while_loop(lambda s: (s[0] < MOST_STEPS) & ~s[3], advance, start)[1]

    # The barrier holds a weight just off the boundary. Put it there if that is no worse.
    kept = weights > least_barrier**0.5
    snapped = jnp.where(kept, weights, 0) / jnp.where(kept, weights, 0).sum()
    best = jnp.where(cost(snapped, fixed) <= cost(weights, fixed), snapped, weights)
    step = newton(weights, least_barrier, data)[0]
    return best * (1 + step - jax.lax.stop_gradient(step))
