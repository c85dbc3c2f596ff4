"""Drawing a trajectory and its measurements."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.core import checks
from jdkf.engine import noise
from jdkf.linalg import psd
from jdkf.model import Model


def simulate(
    model: Model, steps: int, key: PRNGKeyArray
) -> tuple[Float[Array, "steps state"], Float[Array, "steps meas"]]:
    """Draw the states `x_1 ... x_T` and their measurements. For many runs, `vmap` over keys.

    Args:
        model: The system to draw from.
        steps: The length `T` of the record.
        key: A JAX random key.

    Returns:
        The states `(steps, state)` and the joined measurements `(steps, meas)`.

    Examples:
        >>> import jax, jdkf
        >>> model = jdkf.Model(A=0.9, Q=1, C=[1, 2], R=[1, 1], x0=0, P0=1)
        >>> [array.shape for array in jdkf.simulate(model, steps=5, key=jax.random.key(0))]
        [(5, 1), (5, 2)]
    """
    checks.require_model(model)
    steps = _inputs.as_steps(steps)
    model.require_steps(steps)
    states, ys = _simulate(model, steps, _inputs.as_key(key, "simulate"))
    if not _inputs.is_traced(ys) and not jnp.isfinite(ys).all():
        raise ValueError(
            f"The state overflows {model.dtype} within {steps} steps, because A is unstable. "
            "monte_carlo and exact_error work with errors instead, which need not grow."
        )
    return states, ys


@compiled
def _simulate(model: Model, steps: int, key: PRNGKeyArray) -> tuple[Array, Array]:
    source = noise.Source(model)

    def advance(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        step, normals = inputs
        now = model.at(step)
        q, r = noise.colour(now, source.roots_at(model, step), normals)
        x = now.A @ x + now.b + q[:, 0]
        return x, (x, now.C.stacked @ x + now.d + r[:, 0])

    first, rest = jax.random.split(key)
    start = model.x0 + psd.root(model.P0) @ jax.random.normal(first, model.x0.shape, model.dtype)
    normals = jax.random.normal(rest, (steps, noise.size(model), 1), model.dtype)
    return jax.lax.scan(advance, start, (jnp.arange(steps), normals))[1]
