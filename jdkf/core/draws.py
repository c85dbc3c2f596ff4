"""The random numbers that a filter itself meets: its injected noise, and its lost messages."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jdkf.core import checks
from jdkf.core.halves import AbstractHalves


def injected_noise(
    key: PRNGKeyArray | None, step: Any, shape: tuple[int, int], dtype: Any
) -> Float[Array, "noise runs"]:
    """The noise that `apply` takes at a step, which no other step or run shares."""
    if key is None or not shape[0]:
        return jnp.zeros(shape, dtype)
    return jax.random.normal(_stream(key, 0, step), shape, dtype)


def draw_links(filter_: AbstractHalves, key: Any, step: Any, runs: int) -> Array | None:
    """Which links deliver at a step, `(links, runs)`, or `None` if none can fail."""
    network = checks.network_of(filter_)
    if network is None or network.loss is None:
        return None
    draws = jax.random.uniform(_stream(key, 1, step), (len(network.loss), runs), jnp.float32)
    return draws >= network.loss[:, None]


def _stream(key: PRNGKeyArray, purpose: int, step: Any) -> PRNGKeyArray:
    # The constant keeps these apart from `simulate`'s draws when a caller gives both one key.
    return jax.random.fold_in(jax.random.fold_in(key, 0x6A646B66 + purpose), step)
