"""The Kalman recursion on square roots of covariances, in the layout of `jdkf.linalg.small`.

Measurements are made independent and then taken one at a time, by Potter's update. That needs no
inverse, so a noise-free, repeated or missing measurement is an ordinary case. The new root is
built in Joseph's form, so it describes the gain that was really computed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf.linalg import psd, small
from jdkf.linalg.small import Matrices


class Sensors(NamedTuple):
    """`y = C x + r` rewritten as `(I + lower)^-1 y = rows x + noise`, with independent noise."""

    lower: Matrices
    rows: Matrices
    variances: Float[Array, "meas *batch"]
    # The size of each row before rows were combined, which sets the scale of its rounding.
    original: Matrices


class Update(NamedTuple):
    """The update `x = keep prediction + gain (I + lower)^-1 y`, and a wide root of its error."""

    keep: Matrices
    gain: Matrices
    root: Matrices
    # The gain and the variance of each innovation in turn. An unused one has variance zero.
    single_gains: Matrices
    innovation_variances: Float[Array, "meas *batch"]


class Absorbed(NamedTuple):
    """The change of the mean and the new root, with the innovations in turn and their variances."""

    change: Float[Array, "state *batch"]
    root: Matrices
    whitened: Float[Array, "meas *batch"]
    variances: Float[Array, "meas *batch"]
    # Whether a measurement without noise has made something certain.
    is_exact: Bool[Array, "*batch"]


def predict(root: Matrices, A: Matrices, Q: Matrices) -> Matrices:
    """A wide root of `A P A' + Q`."""
    return small.beside(small.saturate(small.matmul(A, root)), psd.root(Q))


def decorrelate(C: Matrices, R: Matrices, observed: Bool[Array, "meas *batch"]) -> Sensors:
    """The observed measurements with independent noise. The others become rows of zeros."""
    ndim = observed.ndim + 1
    C = jnp.where(observed[:, None], small.lift(C, ndim), 0)
    R = jnp.where(observed[:, None] & observed[None], small.lift(R, ndim), 0)
    lower, variances = psd.ldl(R)
    return Sensors(lower, psd.solve_unit(lower, C), variances, C)


def potter(root: Matrices, sensors: Sensors) -> Callable[[Matrices, Any], tuple[Array, Any]]:
    """The step that takes one measurement. It gives the root, and the gain with its variance."""
    rows, variances = sensors.rows, sensors.variances
    spread = small.matvec(sensors.original**2, small.dot(root, root, axis=1))
    floor = (4 * psd.rounding(root)) ** 2 * spread

    def take(root: Array, index: Any) -> tuple[Array, tuple[Array, Array]]:
        seen = small.store(small.dot(rows[index][:, None], root))
        signal, noise = small.dot(seen, seen), variances[index]
        known = (noise == 0) & (signal <= floor[index])
        inverse = small.reciprocal(signal + noise, ~known)
        gain = small.store(small.matvec(root, seen) * inverse)
        shrink = 1 / (1 + small.safe_sqrt(noise * inverse))
        return root - (shrink * gain)[:, None] * seen, (gain, jnp.where(known, 0, signal + noise))

    return take


def absorb(root: Matrices, sensors: Sensors, innovations: Float[Array, "meas *batch"]) -> Absorbed:
    """`update` for data that are at hand, which needs no gain. They are decorrelated already."""
    root = jnp.broadcast_to(root, root.shape[:2] + sensors.rows.shape[2:])
    take = potter(root, sensors)

    def correct(carry: tuple[Array, Array], index: Any) -> tuple[tuple[Array, Array], Any]:
        root, (gain, variance) = take(carry[1], index)
        left = small.store(innovations[index] - small.dot(sensors.rows[index], carry[0]))
        return (carry[0] + gain * left, root), (left, small.store(variance))

    start = jnp.zeros_like(root[:, 0]), root
    (change, root), (left, variances) = small.sweep(correct, start, len(innovations))
    whitened = left * small.reciprocal(small.safe_sqrt(variances), variances != 0)
    exact = (sensors.variances == 0) & (variances != 0)
    return Absorbed(change, root, whitened, variances, exact.any(0))


def update(root: Matrices, sensors: Sensors) -> Update:
    """Condition a prediction with error covariance `root root'` on the sensors."""
    rows, variances = sensors.rows, sensors.variances
    root = jnp.broadcast_to(root, root.shape[:2] + rows.shape[2:])
    _, (single_gains, innovation_variances) = small.sweep(potter(root, sensors), root, len(rows))

    def compose(keep: Array, index: Any) -> tuple[Array, Array]:
        gain = small.store(small.matvec(keep, single_gains[index]))
        return keep - gain[:, None] * rows[index], gain

    keep, gains = small.sweep(compose, small.identity_like(root), len(rows), reverse=True)
    gain = small.transpose(gains)
    wide = small.beside(small.matmul(keep, root), gain * small.safe_sqrt(variances))
    return Update(keep, gain, wide, small.transpose(single_gains), innovation_variances)


def weighed_rows(sensors: Sensors) -> Matrices:
    """Each row over its variance. All are NaN if a sensor has no noise."""
    _, rows, variances, _ = sensors
    endless = ((variances == 0)[:, None] & (rows != 0)).any((0, 1))
    return rows * jnp.where(endless, jnp.nan, small.reciprocal(variances, variances != 0))[:, None]


def inform(root: Matrices, information: Matrices) -> Matrices:
    """A root of `(P^-1 + information)^-1`, for `P = root root'` of any rank."""
    seen = small.matmul(small.matmul(small.transpose(root), information), root)
    lower, pivots = psd.ldl(seen + small.identity_like(seen))
    # Every pivot is at least one, unless rounding has swallowed it.
    return small.matmul(root, psd.inverse_root(lower, jnp.where(pivots == 0, jnp.nan, pivots)))


def measurement_gain(gain: Matrices, sensors: Sensors) -> Matrices:
    """Turn a gain on the independent measurements into `K`, which acts on `y` itself."""
    return small.transpose(psd.solve_unit(sensors.lower, small.transpose(gain), transposed=True))


def innovation_whitener(result: Update, sensors: Sensors) -> Matrices:
    """The matrix that takes `y - C prediction` to independent innovations of unit variance."""
    coupling = small.matmul(sensors.rows, result.single_gains)
    below = small.lift(jnp.tri(len(coupling), k=-1, dtype=bool), coupling.ndim)
    independent = psd.solve_unit(sensors.lower, small.identity_like(sensors.lower))
    innovations = psd.solve_unit(jnp.where(below, coupling, 0), independent)
    deviations = small.safe_sqrt(result.innovation_variances)
    return innovations * small.reciprocal(deviations, deviations != 0)[:, None]
