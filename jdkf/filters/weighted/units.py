"""A weighted filter's arrays in natural units.

A step of an optimiser then means about the same in every direction, whatever the units of the
coordinates and however strongly their errors are correlated.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.filters.weighted.arrays import Arrays, definite, typical_variances
from jdkf.linalg import small
from jdkf.model import Model

# Gains need longer steps than weights, because the exchange dilutes what they do.
GAIN_STEP = 4


def natural(
    model: Model, start: Arrays, cov: Float[Array, "nodes state state"]
) -> tuple[Arrays, Callable[[Arrays], Arrays]]:
    """A change of zero, and the function that adds any change to `start`.

    A change takes signals of about unit size to corrections of the size of the error `cov`.
    """
    start = jax.tree.map(lambda array: array.astype(model.dtype), start)
    cov = jnp.moveaxis(definite(jnp.moveaxis(cov, 0, -1), typical_variances(model)), -1, 0)
    sizes = jnp.exp(jnp.log(jnp.diagonal(cov, axis1=1, axis2=2)).mean(1))
    root = jnp.linalg.cholesky((cov / sizes[:, None, None]).mean(0))
    whiten, C, owner = jnp.linalg.inv(root), model.C.stacked, model.rows.owner
    predicted = jnp.einsum("ab,nbc,dc->nad", model.A, cov, model.A) + model.Q[None]
    noise = model.rows.join(small.diagonal(model.node_sensors()[1]).T)
    variances = jnp.einsum("ra,rab,rb->r", C, predicted[owner], C) + noise
    per_row = GAIN_STEP * jnp.sqrt(sizes[owner] * small.reciprocal(variances, variances > 0))

    def restore(change: Arrays) -> Arrays:
        gains = start.gains + per_row[:, None] * change.gains @ root.T
        if start.send is None or change.send is None:
            return Arrays(gains, start.receive + root[None] @ change.receive @ whiten[None], None)
        lengths = jnp.linalg.norm(start.send @ root[None], axis=2, keepdims=True)
        lengths = jnp.where(lengths > 0, lengths, 1)
        receive = start.receive + root[None] @ change.receive / lengths.mT
        return Arrays(gains, receive, start.send + lengths * change.send @ whiten[None])

    return jax.tree.map(jnp.zeros_like, start), restore
