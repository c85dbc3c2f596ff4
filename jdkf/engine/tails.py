"""What a mean hides: the runs that lose the track, and the median of the squared error."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.linalg import small
from jdkf.model import AbstractModel

# A track is lost where its error is this many times what the node claims, in root mean square.
LOST = 10
# The squared errors are counted in bins of a quarter octave, from 2**-64 of the prior's spread up.
PER_OCTAVE, LEAST, BINS = 4, -64, 384


def scale_of(model: AbstractModel) -> Float[Array, ""]:
    first = model.at(0)
    spread = jax.lax.stop_gradient(jnp.trace(first.P0 + first.process_noise(first.x0)))
    return jnp.where(spread > 0, spread, 1)


def is_sound(square: Float[Array, "nodes runs"], nees: Array | None) -> Array:
    """Which runs can enter a mean. The others have overflowed or are NaN."""
    most = 1e-4 * small.ceiling(square.dtype) ** 2
    return square < most if nees is None else (square < most) & (nees < most)


def tally(
    square: Array, nees: Array | None, state: int, scale: Array, kept: Float[Array, "runs"]
) -> dict[str, Array]:
    """Each node's counts of sound runs, of lost runs, and of squared errors by size."""
    sound = is_sound(square, nees)
    lost = ~sound if nees is None else ~sound | (nees > LOST**2 * state)
    octaves = jnp.log2(jax.lax.stop_gradient(square)) - jnp.log2(scale) - LEAST
    bins = jnp.where(sound, jnp.clip(PER_OCTAVE * octaves, 0, BINS - 1), BINS - 1).astype(jnp.int32)
    sizes = jnp.zeros((len(square), BINS), jnp.float32)
    sizes = sizes.at[jnp.arange(len(square))[:, None], bins].add(kept.astype(jnp.float32))
    return {"sound": sound @ kept, "lost": lost @ kept, "sizes": sizes}


def median(sizes: Float[Array, "steps nodes bins"], scale: Array) -> Float[Array, "steps nodes"]:
    """Interpolated within its bin, which is a fifth wide."""
    below = jnp.cumsum(sizes, -1)
    half = below[..., -1:] / 2
    place = jnp.argmax(below >= half, -1, keepdims=True)
    beyond = (jnp.take_along_axis(below, place, -1) - half) / jnp.take_along_axis(sizes, place, -1)
    value = scale * jnp.exp2((place + 1 - beyond).astype(scale.dtype) / PER_OCTAVE + LEAST)
    return jnp.where(place == 0, 0, jnp.where(place == BINS - 1, jnp.inf, value))[..., 0]
