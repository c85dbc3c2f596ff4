"""Running an optax optimiser in one compiled loop, on a loss that is infinite where unstable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

# The search has converged when the loss is level over this many steps.
WINDOW = 10
SHARPNESS = 256


class Search(NamedTuple):
    step: Array
    point: Array
    state: optax.OptState
    scale: Array
    best: Array
    history: Array
    recent: Array
    converged: Array


def descend(
    objective: Callable[[Any], tuple[Array, Array]],
    start: Any,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
) -> tuple[Any, Array, Array]:
    """The best parameters met, the least score after each step, and whether it levelled off.

    `objective` returns the value to descend on, and the score that decides what is best. After a
    step to an infinite value, the search goes halfway back to the best point.
    """
    optimizer = optax.with_extra_args_support(optimizer or _lbfgs())
    point, unravel = ravel_pytree(start)
    dtype = point.dtype
    tolerance = max(1e-7, 8 * float(jnp.finfo(dtype).eps))
    flat = jax.jit(lambda point: objective(unravel(point)))

    def advance(search: Search) -> Search:
        (value, score), slope = jax.value_and_grad(flat, has_aux=True)(search.point)
        sound = jnp.isfinite(value) & jnp.isfinite(slope).all()
        scale = jnp.where((search.step == 0) & (value != 0), 1 / jnp.abs(value), search.scale)
        better = jnp.isfinite(value) & (score < search.history[-1])
        best = jnp.where(better, search.point, search.best)
        history = jnp.where(
            better & (jnp.arange(max_steps + 1) >= search.step), score, search.history
        )
        recent = jnp.roll(search.recent, 1).at[0].set(value)
        level = (recent.max() - recent.min() <= tolerance * jnp.abs(value)) | ~slope.any()
        updates, state = optimizer.update(
            jnp.where(sound, slope * scale, 0),
            search.state,
            search.point,
            value=jnp.where(sound, value * scale, 0),
            grad=jnp.where(sound, slope * scale, 0),
            value_fn=lambda point: flat(point)[0] * scale,
        )
        point = jnp.where(sound, search.point + updates, (search.point + best) / 2)
        state = jax.tree.map(lambda new, old: jnp.where(sound, new, old), state, search.state)
        return Search(search.step + 1, point, state, scale, best, history, recent, level & sound)

    def unfinished(search: Search) -> Array:
        hopeless = (search.step > 0) & ~jnp.isfinite(search.history[0])
        return (search.step <= max_steps) & ~search.converged & ~hopeless

    first = Search(
        step=jnp.zeros((), int),
        point=point,
        state=optimizer.init(point),
        scale=jnp.ones((), dtype),
        best=point,
        history=jnp.full(max_steps + 1, jnp.inf, dtype),
        recent=jnp.full(WINDOW, jnp.inf, dtype),
        converged=jnp.zeros((), bool),
    )
    last = jax.lax.while_loop(unfinished, advance, first)
    return unravel(last.best), last.history, last.converged


def smooth_max(values: Array) -> Array:
    """A norm just above the largest positive value. A maximum has a kink at its optimum."""
    largest = jax.lax.stop_gradient(values.max())
    return largest * ((values / largest) ** SHARPNESS).sum() ** (1 / SHARPNESS)


def _lbfgs() -> optax.GradientTransformation:
    """L-BFGS with a line search that needs no gradients, which halves the program to compile."""
    search = optax.scale_by_backtracking_linesearch(
        max_backtracking_steps=30, decrease_factor=0.4, increase_factor=jnp.inf
    )
    return optax.lbfgs(linesearch=search)
