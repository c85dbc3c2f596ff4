"""Running an optax optimiser in a compiled loop, on a loss that is infinite where unstable."""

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

Objective = Callable[[Any], tuple[Array, Array]]


class Search(NamedTuple):
    """A search so far. `history` holds the least score after each step, and `best` has it."""

    step: Array
    point: Any
    state: optax.OptState
    scale: Array
    best: Any
    history: Array
    recent: Array
    converged: Array

    @property
    def finished(self) -> Array:
        hopeless = (self.step > 0) & ~jnp.isfinite(self.history[0])
        return (self.step >= len(self.history)) | self.converged | hopeless


def begin(start: Any, optimizer: optax.GradientTransformation | None, max_steps: int) -> Search:
    point, _ = ravel_pytree(start)
    return Search(
        step=jnp.zeros((), jnp.int32),
        point=start,
        state=_strong((optimizer or _lbfgs()).init(point)),
        scale=jnp.ones((), point.dtype),
        best=start,
        history=jnp.full(max_steps + 1, jnp.inf, point.dtype),
        recent=jnp.full(WINDOW, jnp.inf, point.dtype),
        converged=jnp.zeros((), bool),
    )


def resume(
    objective: Objective,
    optimizer: optax.GradientTransformation | None,
    search: Search,
    steps: Array | int,
) -> Search:
    """Take up to `steps` more steps.

    `objective` returns the value to descend on, and the score that decides what is best. After a
    step to an infinite value, the search goes halfway back to the best point.
    """
    restarts = optimizer is None
    optimizer = optax.with_extra_args_support(optimizer or _lbfgs())
    point, unravel = ravel_pytree(search.point)
    tolerance = max(1e-7, 8 * float(jnp.finfo(point.dtype).eps))
    flat, end = jax.jit(lambda point: objective(unravel(point))), search.step + steps

    def advance(search: Search) -> Search:
        (value, score), slope = jax.value_and_grad(flat, has_aux=True)(search.point)
        sound = jnp.isfinite(value) & jnp.isfinite(slope).all()
        scale = jnp.where((search.step == 0) & (value != 0), 1 / jnp.abs(value), search.scale)
        better = jnp.isfinite(value) & (score < search.history[-1])
        best = jnp.where(better, search.point, search.best)
        later = jnp.arange(len(search.history), dtype=jnp.int32) >= search.step
        history = jnp.where(better & later, score, search.history)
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
        moved = sound & jnp.isfinite(updates).all()
        point = jnp.where(moved, search.point + updates, (search.point + best) / 2)
        if restarts:
            # A line search that failed leaves a step of zero, from which L-BFGS never recovers.
            moved &= (point != search.point).any()
        otherwise = optimizer.init(point) if restarts else search.state
        state = jax.tree.map(lambda new, old: jnp.where(moved, new, old), state, otherwise)
        return Search(search.step + 1, point, state, scale, best, history, recent, level & sound)

    first = search._replace(point=point, best=ravel_pytree(search.best)[0])
    last = jax.lax.while_loop(lambda search: (search.step < end) & ~search.finished, advance, first)
    return last._replace(point=unravel(last.point), best=unravel(last.best))


def descend(objective: Objective, start: Any, max_steps: int) -> Search:
    """A whole search by L-BFGS."""
    return resume(objective, None, begin(start, None, max_steps), max_steps + 1)


def smooth_max(values: Array) -> Array:
    """A norm just above the largest positive value. A maximum has a kink at its optimum."""
    largest = jax.lax.stop_gradient(values.max())
    return largest * ((values / largest) ** SHARPNESS).sum() ** (1 / SHARPNESS)


def _strong(tree: Any) -> Any:
    """Without weak types, which a first step would change, so that a second would compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def _lbfgs() -> optax.GradientTransformation:
    """L-BFGS with a line search that needs no gradients, which halves the program to compile."""
    # The increase makes every search begin with a whole step.
    search = optax.scale_by_backtracking_linesearch(
        max_backtracking_steps=30, decrease_factor=0.4, increase_factor=1e20
    )
    return optax.lbfgs(linesearch=search)
