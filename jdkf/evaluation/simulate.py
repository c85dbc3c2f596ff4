"""Drawing a trajectory and its measurements."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.core import checks
from jdkf.engine import noise as gaussian
from jdkf.engine import truth
from jdkf.linalg import psd
from jdkf.model import Model, NonlinearModel


def simulate(
    model: Model | NonlinearModel, steps: int, key: PRNGKeyArray, *, noise: Any = None
) -> tuple[Float[Array, "steps state"], Float[Array, "steps meas"]]:
    """Draw the states `x_1 ... x_T` and their measurements. For many runs, `vmap` over keys.

    Args:
        model: The system to draw from.
        steps: The length `T` of the record.
        key: A JAX random key.
        noise: A function that draws the noise, as for `monte_carlo`.

    Returns:
        The states `(steps, state)` and the joined measurements `(steps, meas)`, which are NaN
        where the target is out of a sensor's sight.

    Examples:
        >>> import jax, jdkf
        >>> model = jdkf.Model(A=0.9, Q=1, C=[1, 2], R=[1, 1], x0=0, P0=1)
        >>> [array.shape for array in jdkf.simulate(model, steps=5, key=jax.random.key(0))]
        [(5, 1), (5, 2)]
    """
    checks.require_model(model)
    steps = _inputs.as_steps(steps)
    model.require_steps(steps)
    law = truth.read_law(noise, model)
    states, ys = _simulate(model, steps, _inputs.as_key(key, "simulate"), law)
    if not _inputs.is_traced(ys) and (not jnp.isfinite(states).all() or jnp.isinf(ys).any()):
        if not model.is_linear:
            step = int((~jnp.isfinite(states).all(1) | jnp.isinf(ys).any(1)).argmax()) + 1
            raise ValueError(f"f, Q or h overflows or is not defined at the state of step {step}.")
        raise ValueError(
            f"The state overflows {model.dtype} within {steps} steps, because A is unstable. "
            "monte_carlo and exact_error work with errors instead, which need not grow."
        )
    return states, ys


@compiled
def _simulate(model: Any, steps: int, key: PRNGKeyArray, law: Any) -> tuple[Array, Array]:
    source = gaussian.Source.of(model) if model.is_linear and law is None else None

    def advance(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        step, normals = inputs
        now = model.at(step)
        if source is None:
            x, y = (column[:, 0] for column in truth.advance(now, x[:, None], normals, law))
            return x, (x, y)
        q, r = gaussian.colour(now, source.roots_at(model, step), normals)
        x = now.A @ x + now.b + q[:, 0]
        return x, (x, now.C.stacked @ x + now.d + r[:, 0])

    first, rest = jax.random.split(key)
    start = model.x0 + psd.root(model.P0) @ jax.random.normal(first, model.x0.shape, model.dtype)
    normals = jax.random.normal(rest, (steps, gaussian.size(model), 1), model.dtype)
    return jax.lax.scan(advance, start, (jnp.arange(steps), normals))[1]
