"""A loop that stops when it has converged and can still be differentiated."""

from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax.numpy as jnp
from jaxtyping import Array, Bool

State = TypeVar("State")


def iterate(
    advance: Callable[[State], tuple[State, Bool[Array, ""]]], state: State, most: int
) -> tuple[State, Bool[Array, ""]]:
    """Apply `advance` until it says it is done, or `most` times. Return the state and whether."""
    return eqxi.while_loop(
        lambda carry: ~carry[1],
        lambda carry: advance(carry[0]),
        (state, jnp.zeros((), bool)),
        max_steps=most,
        kind="bounded",
        base=128,
    )
