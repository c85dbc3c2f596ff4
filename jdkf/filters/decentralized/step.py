"""One step of all nodes, as sparse products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf.core.gates import Gate
from jdkf.filters.decentralized.layout import Layout, Stages
from jdkf.linalg import small
from jdkf.linalg.sparse import Sparse, Support
from jdkf.model import Model

Copies = Float[Array, "copies runs"]


class Gains(NamedTuple):
    """The entries of `K` and of `W`. A forbidden entry has no place here, so it stays zero."""

    K: Float[Array, "gains"]
    W: Float[Array, "weights"]


def signs(layout: Layout, dtype: Any) -> Array:
    """The entries of `D`."""
    return jnp.asarray(np.tile([1, -1], len(layout.link)), dtype)


def matrices(layout: Layout, model: Model, gains: Gains) -> Stages:
    """The five matrices of a step. Of the model's dense ones, only the couplings are read."""
    (in_A, in_C), (K, W) = layout.in_model, (entries.astype(model.dtype) for entries in gains)
    entries = in_A.pick(model.A), in_C.pick(model.C.stacked), K, signs(layout, model.dtype), W
    return Stages(*map(Sparse, layout.supports, entries))


def advance(step: Stages, x: Copies, b: Copies, y: Float[Array, "meas runs"], gate: Gate) -> Copies:
    """Predict, correct with the innovations that pass the gate, and fuse what is shared."""
    predicted = step.A @ x + b
    z = predicted + step.K @ gate((y - step.C @ predicted)[None])[0]
    return z + step.W @ (step.D @ z)


def in_units(
    layout: Layout, model: Model, start: Gains, variances: Float[Array, "state"]
) -> Callable[[Gains], Gains]:
    """The function that adds a change to `start`, in units in which all entries matter alike.

    A change of one takes a row's signals to a correction of about the size of the errors, which
    have these `variances`.
    """

    def spread(matrix: Sparse, variances: Array) -> Array:
        return (Sparse(matrix.support, matrix.entries**2) @ variances[:, None])[:, 0]

    def scales(support: Support, given: Array) -> Array:
        terms = given[support.columns] * support.counts[support.rows].astype(given.dtype)
        return jnp.sqrt(predicted[support.rows] * small.reciprocal(terms, terms > 0))

    A, C, K, _, W = matrices(layout, model, start)
    variances, Q = (x[layout.coordinate] for x in (jnp.abs(variances), jnp.diagonal(model.Q)))
    predicted = spread(A, variances) + Q
    innovations = spread(C, predicted) + model.rows.join(jnp.diagonal(model.node_sensors()[1]))
    units = Gains(scales(K.support, innovations), scales(W.support, predicted[layout.shared]))
    return lambda change: jax.tree.map(lambda x, unit, by: x + unit * by, start, units, change)
