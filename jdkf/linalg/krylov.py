"""GMRES for any linear function. JAX's own needs one that it can transpose, so no dynamic loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdkf.linalg.small import reciprocal

DIRECTIONS, MOST_RESTARTS = 30, 8


def gmres(function: Callable[[Array], Array], target: Array, tolerance: float) -> Array:
    """An `x` with `function(x) = target` to a relative `tolerance`, or the nearest one found."""
    goal = tolerance * jnp.linalg.norm(target)

    def extend(state: Any) -> Any:
        # The rows of `images` are orthonormal, and are what `function` makes of `directions`.
        count, x, residual, directions, images = state
        place = count % DIRECTIONS
        direction = jnp.where(place == 0, residual, images[place - 1])
        image = function(direction.reshape(target.shape)).ravel()
        for _ in range(2):
            overlaps = jnp.where(
                jnp.arange(DIRECTIONS, dtype=place.dtype) < place, images @ image, 0
            )
            direction, image = direction - overlaps @ directions, image - overlaps @ images
        length = jnp.linalg.norm(image)
        direction, image = (
            vector * reciprocal(length, length != 0) for vector in (direction, image)
        )
        step = image @ residual
        kept = directions.at[place].set(direction), images.at[place].set(image)
        return count + 1, x + step * direction, residual - step * image, *kept

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < DIRECTIONS * MOST_RESTARTS) & (jnp.linalg.norm(state[2]) > goal)

    blank = jnp.zeros((DIRECTIONS, target.size), target.dtype)
    start = (jnp.zeros((), jnp.int32), blank[0], target.ravel(), blank, blank)
    return jax.lax.while_loop(unfinished, extend, start)[1].reshape(target.shape)
