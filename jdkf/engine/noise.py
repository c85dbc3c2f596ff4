"""Colouring standard normal numbers with a model's covariances."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.linalg import psd, small
from jdkf.model import Model
from jdkf.model.blocks import NodeBlocks

Roots = tuple[Array, Array]


def roots(model: Model) -> Roots:
    """Roots of `Q` and `R` at one step. Blocks stay blocks, as `(rows, rows, nodes)`."""
    blocks = isinstance(model.R, NodeBlocks)
    return psd.root(model.Q), psd.root(model.node_sensors()[1] if blocks else model.dense_R)


def size(model: Model) -> int:
    """How many normal numbers the state and the sensors take in each step."""
    return model.state_size + model.measurement_size


def colour(
    model: Model, factors: Roots, normals: Float[Array, "noise runs"]
) -> tuple[Array, Array]:
    """The process noise and the sensor noise that these standard normal numbers make."""
    process, sensors = factors
    if sensors.ndim == 2:
        # One product. Given two slices, XLA would compute the normal numbers again for each.
        q, r = jnp.split(jax.scipy.linalg.block_diag(*factors) @ normals, [model.state_size])
        return q, r
    q, r = jnp.split(normals, [model.state_size])
    rows = model.rows
    return process @ q, rows.join(
        small.matvec(sensors, rows.split(r).swapaxes(0, 1)).swapaxes(0, 1)
    )


class Source(eqx.Module):
    """A model's noise over time. The roots of a constant model are taken once."""

    _roots: Roots | None

    def __init__(self, model: Model) -> None:
        self._roots = None if {"Q", "R"} & model.varying().keys() else roots(model.at(0))

    def roots_at(self, model: Model, step: Array | int) -> Roots:
        return self._roots or roots(model.at(step))
