"""What a start for a weighted filter consists of, and what its two recursions share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.linalg import small
from jdkf.linalg.small import Matrices
from jdkf.model import Model


class Arrays(NamedTuple):
    """Each node's transposed `K`, and each link's `G` and `M`. Whole messages have no `M`."""

    gains: Float[Array, "meas state"]
    receive: Float[Array, "links state size"]
    send: Float[Array, "links size state"] | None


def typical_variances(model: Model) -> Float[Array, "state"]:
    """A positive variance for each coordinate, in its own units.

    It is at least what one step's measurements leave, so that a recursion which starts from it
    corrects even a coordinate that the model calls certain.
    """
    C, R = model.node_sensors()
    noise = small.diagonal(R)
    seen = (C**2 * small.reciprocal(noise, noise > 0)[:, None]).sum((0, 2))
    variances = jnp.diagonal(model.P0 + model.Q) + small.reciprocal(seen, seen > 0)
    reached = model.A**2 @ variances
    return jnp.where(variances > 0, variances, jnp.where(reached > 0, reached, 1))


def definite(cov: Matrices, typical: Array | None = None) -> Matrices:
    """Covariances widened by a little more than rounding, so that each can be inverted."""
    share = float(jnp.finfo(cov.dtype).eps) ** 0.65
    extra = share * jnp.abs(small.diagonal(cov))
    if typical is not None:
        extra += share**2 * small.lift(typical, extra.ndim)
    return (cov + small.transpose(cov)) / 2 + small.identity_like(cov) * extra[None]


def generic_messages(
    model: Model, links: int, size: int, seed: Array | int
) -> Float[Array, "links size state"]:
    """Message maps with no special direction, which miss a mode only if all maps must."""
    normals = jax.random.normal(jax.random.key(seed), (links, size, model.state_size), jnp.float32)
    return normals.astype(model.dtype) / jnp.sqrt(typical_variances(model))[None, None]
