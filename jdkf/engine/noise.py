"""Colouring standard normal numbers with a model's covariances."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf._compile import compiled
from jdkf.linalg import psd, small, sparse
from jdkf.linalg.sparse import Sparse, Support
from jdkf.model import Model
from jdkf.model.blocks import NodeBlocks

Matrix = Array | Sparse
Roots = tuple[Matrix, Matrix]


def roots(model: Model) -> Roots:
    """Roots of `Q` and `R` at one step. Blocks stay blocks, as `(rows, rows, nodes)`."""
    blocks = isinstance(model.R, NodeBlocks)
    return psd.root(model.Q), psd.root(model.node_sensors()[1] if blocks else model.dense_R)


def size(model: Model) -> int:
    """How many normal numbers the state and the sensors take in each step."""
    return model.state_size + model.measurement_size


def colour(model: Model, factors: Any, normals: Float[Array, "noise runs"]) -> tuple[Array, Array]:
    """The process noise and the sensor noise that these standard normal numbers make."""
    process, sensors = factors
    joined = isinstance(sensors, Sparse) or sensors.ndim == 2
    if joined and not any(isinstance(factor, Sparse) for factor in factors):
        # One product. Given two slices, XLA would compute the normal numbers again for each.
        q, r = jnp.split(jax.scipy.linalg.block_diag(*factors) @ normals, [model.state_size])
        return q, r
    q, r = jnp.split(normals, [model.state_size])
    if joined:
        return process @ q, sensors @ r
    rows = model.rows
    return process @ q, rows.join(
        small.matvec(sensors, rows.split(r).swapaxes(0, 1)).swapaxes(0, 1)
    )


class Source(eqx.Module):
    """What simulating a model multiplies by. The roots of a constant model are taken once.

    Attributes:
        supports: Where `A` and `C` may be nonzero, or `None` for anywhere.
    """

    _roots: Roots | None
    _prior: Matrix | None = None
    supports: tuple[Support | None, Support | None] = eqx.field(static=True, default=(None, None))

    @classmethod
    def of(cls, model: Model) -> "Source":
        return cls(None if {"Q", "R"} & model.varying().keys() else roots(model.at(0)))

    @classmethod
    def thinned(cls, model: Model, truths: Model) -> "Source":
        """For each of a stack of concrete, constant truths: a source that skips their zeros.

        A step then costs time in proportion to the nonzero entries. `model` is the filter's.
        """
        sensors: Matrix
        if isinstance(truths.R, NodeBlocks):
            sensors = _block_roots(truths)
        else:
            sensors = _thinned_roots(truths.R)
        A, C = (
            sparse.support_if_thin((np.asarray(own) != 0) | (np.asarray(true) != 0).any(0))
            for own, true in ((model.A, truths.A), (model.C.stacked, truths.C.stacked))
        )
        return cls((_thinned_roots(truths.Q), sensors), _thinned_roots(truths.P0), (A, C))

    def roots_at(self, model: Model, step: Array | int) -> Roots:
        return self._roots or roots(model.at(step))

    def prior_root(self, model: Model) -> Matrix:
        return psd.root(model.P0) if self._prior is None else self._prior

    def couplings(self, model: Model) -> tuple[Any, ...]:
        """`A` and the stacked `C` of the model at one step."""
        return tuple(map(sparse.restrict, (model.A, model.C.stacked), self.supports))


_dense_roots = compiled(jax.vmap(psd.root))


@compiled
def _block_roots(models: Model) -> Matrix:
    return jax.vmap(lambda model: roots(model)[1])(models)


def _thinned_roots(covs: Float[Array, "truths size size"]) -> Matrix:
    if sparse.support_if_thin(covs) is None:
        return _dense_roots(covs)
    lower = np.stack([sparse.root(cov) for cov in np.asarray(covs)])
    return jax.tree.map(jnp.asarray, sparse.restrict(lower, sparse.support_if_thin(lower)))
