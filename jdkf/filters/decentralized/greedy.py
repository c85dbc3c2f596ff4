"""The best gains for one step, row by row, until they settle.

On disjoint parts this is the one-step method of the DECENTER toolbox. Here it works on the joint
error of all copies, so parts may overlap.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdkf._compile import compiled
from jdkf.filters.decentralized.layout import Layout
from jdkf.filters.decentralized.step import Gains, matrices
from jdkf.filters.weighted.arrays import typical_variances
from jdkf.linalg import sparse
from jdkf.linalg.iterate import iterate
from jdkf.model import Model

Cov = Float[Array, "copies copies"]

MOST_STEPS = 128**2
# The recursion goes round in circles, or diverges, if its moves do not shrink for this many steps.
PATIENCE = 100


class Problem(NamedTuple):
    """`missing` is the probability of a gap in each row."""

    layout: Layout
    model: Model
    missing: Float[Array, "meas"] | None


class Recursion(NamedTuple):
    """`move` is the least change of the variances so far, which was made `stalled` steps ago."""

    step: Array
    gains: Gains
    cov: Cov
    move: Array
    stalled: Array


def no_gains(layout: Layout, dtype: np.dtype) -> Gains:
    return Gains(*(jnp.zeros(len(x), dtype) for x in (layout.supports.K, layout.supports.W)))


def _sandwich(times: Callable[[Array], Array], cov: Array) -> Array:
    return times(times(cov).T)


def one_step(problem: Problem, cov: Cov, noise: Array) -> tuple[Gains, Cov]:
    """The gains that leave each copy the least variance, and the covariance that they leave.

    Copies can be equal, and their weights then arbitrary and unstable. So before the exchange each
    shared copy gets independent noise, of the share `noise` of its variance.
    """
    layout, model, missing = problem
    A, C, _, D, _ = matrices(layout, model, no_gains(layout, model.dtype))
    cov = _sandwich(A.__matmul__, cov) + model.Q[layout.coordinate][:, layout.coordinate]
    seen, R = C @ cov, model.dense_R
    innovations = C @ seen.T + R

    # A gap is the mean of its gate, and a noise of the variance `p (1 - p)` times the signal's.
    passed = jnp.ones(len(R), R.dtype) if missing is None else 1 - missing
    gaps = jnp.diag(passed * (1 - passed) * jnp.diagonal(innovations))
    both = passed[:, None] * passed[None]
    K = sparse.regress(layout.supports.K, seen.T * passed[None], both * innovations + gaps)
    # Joseph's form, `(I - K C) P (I - K C)' + K R K'`, with as few products as it allows.
    half = (cov - K @ (passed[:, None] * seen)).T
    cov = half - K @ (passed[:, None] * (C @ half) - (K @ (both * R + gaps)).T)
    if not len(layout.link):
        return Gains(K.entries, no_gains(layout, model.dtype).W), (cov + cov.T) / 2

    shared = np.isin(np.arange(len(cov)), layout.shared)
    cov += jnp.diag(jnp.where(shared, noise * jnp.diagonal(cov), 0))
    W = sparse.regress(layout.supports.W, -(D @ cov).T, _sandwich(D.__matmul__, cov))
    cov = _sandwich(lambda e: e + W @ (D @ e), cov)
    return Gains(K.entries, W.entries), (cov + cov.T) / 2


@compiled
def limit(problem: Problem, noise: Array, most: Any) -> tuple[Gains, Array, Bool[Array, ""]]:
    """The last finite gains within `most` steps, the variances with them, and if they settled."""
    layout, model, _ = problem
    eps, typical = float(jnp.finfo(model.dtype).eps), typical_variances(model)[layout.coordinate]

    def advance(before: Recursion) -> tuple[Recursion, Array]:
        gains, cov = one_step(problem, before.cov, noise)
        new, old = (jax.lax.stop_gradient(jnp.diagonal(x)) for x in (cov, before.cov))
        move = jax.lax.stop_gradient((jnp.abs(new - old) / (jnp.abs(old) + eps * typical)).max())
        sound, shrank = (jnp.abs(new) < typical / eps**2).all(), move < 0.99 * before.move
        gains, cov = jax.tree.map(
            lambda now, then: jnp.where(sound, now, then), (gains, cov), before[1:3]
        )
        move, stalled = jnp.where(shrank, move, before.move), (before.stalled + 1) * ~shrank
        ended = (move <= eps**0.6) | ~sound | (stalled >= PATIENCE) | (before.step + 1 >= most)
        return Recursion(before.step + 1, gains, cov, move, stalled), ended

    zero, never = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, model.dtype)
    start = Recursion(zero, no_gains(layout, model.dtype), jnp.diag(typical), never, zero)
    end = iterate(advance, start, MOST_STEPS)[0]
    return end.gains, jnp.diagonal(end.cov), end.move <= eps**0.6
