"""The Kalman filter with its derivatives, which give the likelihood's score and information.

An innovation `e` of variance `s` adds `de de' / s + ds ds' / (2 s^2)` to the information, as in
Harvey, "Forecasting, Structural Time Series Models and the Kalman Filter". The filter itself keeps
square roots. Its derivatives need none, and lie along a last axis with an entry per parameter.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf.linalg import kalman, psd, small


class Dual(NamedTuple):
    """An array, and its derivative by each parameter."""

    value: Float[Array, "..."]
    slopes: Float[Array, "... parameters"]


class Score(NamedTuple):
    """A log-likelihood, its gradient, Fisher's information, and the number of readings in them.

    `early` is the information in a record's first part, and `squares` the sum of the whitened
    innovations' squares. The arrays are NumPy's after a pass.
    """

    value: Any
    gradient: Any
    information: Any
    early: Any
    readings: Any
    squares: Any


def predict(root: Dual, A: Dual, Q: Dual) -> Dual:
    """The root of `A P A' + Q`. The slopes that go with a root are those of its covariance."""

    def times(matrix: Array, slopes: Array) -> Array:
        return jnp.tensordot(matrix, slopes, 1)

    inner = small.transpose(times(A.value, root.slopes))
    inner += 2 * times(root.value @ root.value.T, small.transpose(A.slopes))
    slopes = times(A.value, inner) + Q.slopes
    wide = kalman.predict(root.value, A.value, Q.value)
    return Dual(psd.compress(wide), (slopes + small.transpose(slopes)) / 2)


def absorb(
    root: Dual, sensors: kalman.Sensors, slopes: kalman.Sensors, due: Bool[Array, "meas"]
) -> tuple[Dual, Dual, Dual, Dual]:
    """Take the rows `[innovation, C]` that are due, in a time in proportion to their number.

    Return the change of the mean, the new root, and the innovations in turn with their variances.
    """
    own = sensors._replace(rows=sensors.rows[:, 1:], original=sensors.original[:, 1:])
    potter = kalman.potter(root.value, own)

    def take(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        due, change, root, terms = carry
        index = jnp.argmax(due)
        row, d_row = sensors.rows[index], slopes.rows[index]
        c, dc = row[1:], d_row[1:]
        after, (gain, s) = potter(root.value, index)
        inverse = small.reciprocal(s, s != 0)
        e = row[0] - small.dot(c, change.value)
        de = d_row[0] - change.value @ dc - c @ change.slopes
        # The derivative of `P c`.
        dv = jnp.tensordot(c, root.slopes, 1) + root.value @ (root.value.T @ dc)
        ds = c @ dv + s * (gain @ dc) + slopes.variances[index]
        half = small.store(dv - jnp.outer(gain, ds / 2))
        moved = half * (e * inverse) + jnp.outer(gain, de - ds * (e * inverse / 2))
        change = Dual(change.value + gain * e, change.slopes + moved)
        root = Dual(after, root.slopes - gain[:, None, None] * half - half[:, None] * gain[:, None])
        terms = jax.tree.map(lambda all_, x: all_.at[index].set(x), terms, ((e, de), (s, ds)))
        return due.at[index].set(False), change, root, terms

    nothing = Dual(jnp.zeros_like(root.value[0]), jnp.zeros_like(root.slopes[0]))
    blank = jnp.zeros_like(sensors.variances), jnp.zeros_like(slopes.variances)
    start = due, nothing, root, (blank, blank)
    _, change, root, (e, s) = jax.lax.while_loop(lambda carry: carry[0].any(), take, start)
    return change, root, Dual(*e), Dual(*s)


def score(e: Dual, s: Dual, early: Bool[Array, "meas"]) -> Score:
    """That of independent innovations, but for those of no variance."""
    used = s.value != 0
    scale = small.reciprocal(small.safe_sqrt(s.value), used)
    white, shifts = e.value * scale, e.slopes * scale[:, None]
    spreads = s.slopes * scale[:, None] ** 2
    rows = jnp.concatenate([shifts, spreads / math.sqrt(2)])
    information, first = rows.T @ rows, jnp.tile(early, 2)
    return Score(
        -small.total(white**2 + jnp.log(jnp.where(used, 2 * math.pi * s.value, 1))) / 2,
        (white**2 - 1) / 2 @ spreads - white @ shifts,
        information,
        jax.lax.cond(early.any(), lambda: rows.T * first @ rows, lambda: 0 * information),
        used.sum(dtype=scale.dtype),
        small.total(white**2),
    )
