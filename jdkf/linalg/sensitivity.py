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

    They are JAX's arrays during a pass, and NumPy's after it.
    """

    value: Any
    gradient: Any
    information: Any
    readings: Any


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
    root: Dual,
    sensors: kalman.Sensors,
    slopes: kalman.Sensors,
    due: Bool[Array, "meas"],
    weights: Float[Array, "meas"],
    score: Score,
) -> tuple[Dual, Dual, Score]:
    """Take the rows `[innovation, C]` that are due, and return the mean's change and the new root.

    The work is in proportion to their number. `weights` multiply their information.
    """
    own = sensors._replace(rows=sensors.rows[:, 1:], original=sensors.original[:, 1:])
    potter = kalman.potter(root.value, own)

    def take(carry: tuple[Array, Dual, Dual, Score]) -> tuple[Array, Dual, Dual, Score]:
        due, change, root, score = carry
        index = jnp.argmax(due)
        row, d_row = sensors.rows[index], slopes.rows[index]
        c, dc = row[1:], d_row[1:]
        after, (gain, s) = potter(root.value, index)
        inverse = small.reciprocal(s, s != 0)
        e = row[0] - c @ change.value
        de = d_row[0] - _along(change.value, dc) - _along(c, change.slopes)
        # The derivative of `P c`.
        dv = _along(c, root.slopes) + root.value @ (root.value.T @ dc)
        ds = _along(c, dv) + s * _along(gain, dc) + slopes.variances[index]
        dk = (dv - jnp.outer(gain, ds)) * inverse
        change = Dual(change.value + gain * e, change.slopes + dk * e + jnp.outer(gain, de))
        half = dv - jnp.outer(gain, ds / 2)
        root = Dual(after, root.slopes - gain[:, None, None] * half - half[:, None] * gain[:, None])
        surprise, relative = e**2 * inverse, ds * inverse
        term = Score(
            -(surprise + jnp.log(jnp.where(s == 0, 1, 2 * math.pi * s))) / 2,
            (surprise - 1) / 2 * relative - e * inverse * de,
            weights[index] * (jnp.outer(inverse * de, de) + jnp.outer(relative / 2, relative)),
            (s != 0).astype(s.dtype),
        )
        return due.at[index].set(False), change, root, jax.tree.map(jnp.add, score, term)

    nothing = Dual(jnp.zeros_like(root.value[0]), jnp.zeros_like(root.slopes[0]))
    return jax.lax.while_loop(lambda carry: carry[0].any(), take, (due, nothing, root, score))[1:]


def _along(vector: Array, slopes: Array) -> Array:
    return small.dot(small.lift(vector, slopes.ndim), slopes)
