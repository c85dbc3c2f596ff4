"""Looking for stable gains by gradient, from gains that need not be stable.

The error that a pulse of noise leaves over a finite horizon is finite for any gains. Its logarithm
is about the horizon times that of the fastest growth, so descending on it first makes the filter
stable, and then accurate. A few columns of noise stand for the covariance, so nothing is dense.
"""

from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf._compile import compiled
from jdkf.core.gates import Mask
from jdkf.engine import noise
from jdkf.filters.decentralized import step
from jdkf.filters.decentralized.greedy import Problem
from jdkf.filters.decentralized.step import Gains
from jdkf.linalg import descent

HORIZONS = (8, 32, 128, 512)
COLUMNS, STEPS = 32, 60
# The share of each copy's deviation that disturbs it, so that no mode goes unseen.
DISTURBANCE = 0.1


@compiled
def descend(
    problem: Problem, start: Gains, variances: Float[Array, "state"], horizon: Array, jolt: Array
) -> Gains:
    """Gains with a lower error over `horizon` steps, from a random distance `jolt` off `start`.

    `variances` set the units of the coordinates.
    """
    layout, model, missing = problem
    keys = jax.random.split(jax.random.key(0), 5)
    deviations = jnp.sqrt(variances)[layout.coordinate][:, None]
    moved = step.in_units(layout, model, start, variances)

    def normal(key: Array, *shape: int) -> Array:
        return jax.random.normal(key, shape, jnp.float32).astype(model.dtype)

    q, r = noise.colour(model, noise.roots(model), normal(keys[0], noise.size(model), COLUMNS))
    disturbed = DISTURBANCE * deviations * normal(keys[1], len(deviations), COLUMNS)

    def gate(number: Array) -> Mask:
        if missing is None:
            return Mask(None)
        draws = jax.random.uniform(jax.random.fold_in(keys[2], number), r.shape, model.dtype)
        return Mask(draws >= missing[:, None])

    def objective(change: Gains) -> tuple[Array, Array]:
        matrices = step.matrices(layout, model, moved(change))

        def advance(state: tuple[Array, Array, Array]) -> Any:
            # The errors are kept relative to all that has been summed, so that none overflows.
            number, errors, log_sum = state
            errors = step.advance(matrices, errors, 0 * errors, 0 * r, gate(number))
            growth = 1 + ((errors / deviations) ** 2).mean()
            return number + 1, errors / jnp.sqrt(growth), log_sum + jnp.log(growth)

        zero = jnp.zeros((), jnp.int32)
        errors = step.advance(matrices, disturbed, q[layout.coordinate], r, gate(zero)) + disturbed
        size = ((errors / deviations) ** 2).mean()
        first = zero + 1, errors / jnp.sqrt(size), jnp.log1p(size / DISTURBANCE**2)
        loop: Any = {"kind": "checkpointed", "max_steps": HORIZONS[-1], "checkpoints": 32}
        value = eqxi.while_loop(lambda state: state[0] < horizon, advance, first, **loop)[2]
        return value, value

    point = Gains(*(jolt * normal(key, len(x)) for key, x in zip(keys[3:], start, strict=True)))
    return moved(descent.descend(objective, point, STEPS).best)
