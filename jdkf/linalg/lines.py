"""A function of an uncertain state as a line, in the layout of `jdkf.linalg.small`.

The extended filter takes the tangent. The unscented one is exactly the Kalman filter on the line
that fits its sigma points best, with their scatter about the line as further noise.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.linalg import psd, small
from jdkf.linalg.small import Matrices

Function = Callable[[Array], Array]


class Line(NamedTuple):
    """`g(x) = value + slope (x - mean) + scatter e`, where `e` is standard normal."""

    value: Float[Array, "rows *batch"]
    slope: Float[Array, "rows state *batch"]
    scatter: Float[Array, "rows state *batch"] | None


class SigmaPoints(NamedTuple):
    """The numbers of the scaled unscented transform."""

    alpha: float
    beta: float
    kappa: float


def wrap(angle: Array, where: Any = True) -> Array:
    """Angles moved to between `-pi` and `pi`. `None` says that none is an angle."""
    if where is None:
        return angle
    turns = jnp.round(jax.lax.stop_gradient(angle) / (2 * math.pi))
    return angle - 2 * math.pi * jnp.where(where, turns, 0)


def tangent(function: Function, mean: Float[Array, "state *batch"]) -> Line:
    """The tangent of a function that treats each state of the batch by itself."""

    def along(unit: Array) -> tuple[Array, Array]:
        return jax.jvp(
            function, (mean,), (jnp.broadcast_to(small.lift(unit, mean.ndim), mean.shape),)
        )

    value, slope = jax.vmap(along, out_axes=(None, 1))(jnp.eye(len(mean), dtype=mean.dtype))
    return Line(value, slope, None)


def regression(
    function: Function,
    mean: Float[Array, "state *batch"],
    factors: tuple[Matrices, psd.Pivots],
    points: SigmaPoints,
    wraps: Any = None,
) -> Line:
    """The line through the sigma points of the covariance with this `ldl`.

    Angles are taken relative to the value at the mean, so the points may straddle the cut.
    """
    size, (alpha, beta, kappa), (lower, pivots) = len(mean), points, factors
    radius = alpha * math.sqrt(size + kappa)
    arms = radius * psd.triangular_root(lower, pivots)
    centre = function(mean)
    around = jax.vmap(function, 1, 1)(mean[:, None] + small.beside(arms, -arms))
    around = around - centre[:, None]
    # Where one point has no value the line has none, but NaN must not reach any gradient.
    whole = jnp.isfinite(around).all(1)
    around = wrap(jnp.where(whole[:, None], around, 0), None if wraps is None else wraps[:, None])
    forth, back = jnp.split(small.store(around), 2, axis=1)
    bends = (forth + back) / (2 * radius)
    bend = small.total(bends, axis=1)
    # The points' weights may be negative, but their scatter has a root of one column per axis.
    stretch = (math.sqrt(1 + size * (beta - alpha**2) / radius**2) - 1) / size
    deviations = small.safe_sqrt(pivots)
    rises = (forth - back) * small.reciprocal(2 * radius * deviations, pivots != 0)[None]
    slope = small.transpose(psd.solve_unit(lower, small.transpose(rises), transposed=True))
    value = jnp.where(whole, centre + bend / radius, jnp.nan)
    return Line(value, slope, bends + stretch * bend[:, None])
