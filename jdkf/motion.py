"""How a target moves. A motion is the `f` of a `NonlinearModel`, and brings its own `Q`.

Its input `u` is the length of the step, which is its own `dt` if the model has no `u`.
"""

import abc
import math
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import compiled, full_precision
from jdkf.linalg import continuous, small

__all__ = ["ConstantAcceleration", "ConstantVelocity", "CoordinatedTurn", "Linear", "RandomWalk"]

Matrices = Float[Array, "*steps state state"]


class AbstractMotion(eqx.Module):
    """A motion in continuous time, whose first `dimensions` coordinates are a position."""

    q: eqx.AbstractVar[Array]
    dt: eqx.AbstractVar[Float[Array, ""]]
    dimensions: eqx.AbstractVar[int | None]

    @property
    @abc.abstractmethod
    def coordinates(self) -> tuple[str, ...]:
        """A name for each coordinate of the state."""

    @abc.abstractmethod
    def __call__(self, x: Float[Array, "state"], u: Any = None) -> Float[Array, "state"]:
        """The state after a step of length `u` without noise."""

    @abc.abstractmethod
    def noise(self, u: Any = None) -> Matrices:
        """The covariance of the noise that a step of length `u` adds."""

    def _length(self, u: Any) -> Array:
        return self.dt if u is None else jnp.asarray(u, self.dt.dtype)


class AbstractLinearMotion(AbstractMotion):
    """`dx = F x dt + noise`."""

    @compiled
    def discretize(self, u: Any = None) -> tuple[Matrices, Matrices]:
        """The exact `A` and `Q` of a step of length `u`, or of each of several, for a `Model`."""
        return self._matrices(self._length(u))

    @abc.abstractmethod
    def _matrices(self, dt: Array) -> tuple[Matrices, Matrices]: ...

    @full_precision
    def __call__(self, x: Float[Array, "state"], u: Any = None) -> Float[Array, "state"]:
        return small.rowwise(self._matrices(self._length(u))[0], jnp.asarray(x))

    def noise(self, u: Any = None) -> Matrices:
        return self.discretize(u)[1]


def _density(q: Any, name: str, sizes: tuple[int, ...], dtype: Any) -> Array:
    array = _inputs.as_array(q, name)
    if array.shape not in {(), *((size,) for size in sizes)}:
        each = "".join(f", or one for each of the {size} axes" for size in sizes)
        raise ValueError(f"{name} has shape {array.shape}. Give one number{each}.")
    if not _inputs.is_traced(array) and (array < 0).any():
        raise ValueError(f"{name} is a spectral density, so it cannot be negative.")
    return _inputs.to_device(array, name, dtype)


def _period(dt: Any, dtype: Any) -> Array:
    return _inputs.as_number(dt, "dt", positive=True).astype(dtype)


class AbstractIntegrator(AbstractLinearMotion):
    """On each axis, white noise integrated `order + 1` times."""

    dimensions: int = eqx.field(static=True)
    q: Float[Array, "*axes"]
    dt: Float[Array, ""]

    order: eqx.AbstractClassVar[int]

    def __init__(self, dimensions: int, q: Any, dt: Any = 1) -> None:
        dtype = _inputs.float_dtype([q, dt])
        self.dimensions = _inputs.as_count(dimensions, "dimensions")
        self.q, self.dt = _density(q, "q", (self.dimensions,), dtype), _period(dt, dtype)

    @property
    def coordinates(self) -> tuple[str, ...]:
        count = self.dimensions
        axes = "xyz"[:count] if count <= 3 else [f"x{axis}" for axis in range(count)]
        return tuple(rate + axis for rate in ("", "v", "a")[: self.order + 1] for axis in axes)

    def _matrices(self, dt: Array) -> tuple[Matrices, Matrices]:
        return _integrated(self.order, jnp.broadcast_to(self.q, self.dimensions), dt)


def _integrated(order: int, q: Float[Array, "axes"], dt: Array) -> tuple[Matrices, Matrices]:
    rate, axis = np.divmod(np.arange((order + 1) * len(q)), len(q))
    factorial = np.array([math.factorial(k) for k in range(order + 1)])
    powers = jnp.stack([dt**k for k in range(2 * order + 2)], -1)
    same, ahead, left = axis[:, None] == axis, np.maximum(rate - rate[:, None], 0), order - rate
    A = (same & (rate >= rate[:, None])) / factorial[ahead]
    power = left[:, None] + left + 1
    Q = same / (power * np.outer(factorial[left], factorial[left]))
    A, Q = A.astype(dt.dtype), Q.astype(dt.dtype)
    return A * powers[..., ahead], Q * q[axis] * powers[..., power]


@final
class RandomWalk(AbstractIntegrator):
    """A position whose velocity is white noise.

    Args:
        dimensions: The number of axes.
        q: The variance gained per unit of time: one number, or one per axis.
        dt: The length of a step.

    Examples:
        >>> import jdkf
        >>> jdkf.motion.RandomWalk(1, q=3, dt=0.5).noise().tolist()
        [[1.5]]
    """

    order: ClassVar[int] = 0


@final
class ConstantVelocity(AbstractIntegrator):
    """Positions and then velocities, with white noise for the acceleration.

    Args:
        dimensions: The number of axes.
        q: The spectral density of the acceleration: one number, or one per axis.
        dt: The length of a step.

    Examples:
        >>> import jdkf
        >>> motion = jdkf.motion.ConstantVelocity(2, q=0.1, dt=0.5)
        >>> motion.coordinates, motion([0, 0, 2, 4]).tolist()
        (('x', 'y', 'vx', 'vy'), [1.0, 2.0, 2.0, 4.0])
    """

    order: ClassVar[int] = 1


@final
class ConstantAcceleration(AbstractIntegrator):
    """Positions, velocities and accelerations, with white noise for the jerk.

    Args:
        dimensions: The number of axes.
        q: The spectral density of the jerk: one number, or one per axis.
        dt: The length of a step.

    Examples:
        >>> import jdkf
        >>> jdkf.motion.ConstantAcceleration(1, q=0.1)([0, 0, 2], 3.0).tolist()
        [9.0, 6.0, 2.0]
    """

    order: ClassVar[int] = 2


@final
class Linear(AbstractLinearMotion):
    """Any `dx = F x dt + noise`.

    Args:
        F: The drift, `(state, state)`.
        q: The spectral density of the noise: a matrix, its diagonal, or one number for all of that.
        dt: The length of a step.

    Examples:
        >>> import jdkf
        >>> A, Q = jdkf.motion.Linear(F=-1, q=2).discretize(1e6)
        >>> A.tolist(), Q.round(4).tolist()
        ([[0.0]], [[1.0]])
    """

    F: Float[Array, "state state"]
    q: Float[Array, "..."]
    dt: Float[Array, ""]
    dimensions: None = eqx.field(static=True, repr=False)

    def __init__(self, F: Any, q: Any, dt: Any = 1) -> None:
        dtype, F = _inputs.float_dtype([F, q, dt]), _inputs.as_array(F, "F")
        F = F.reshape(1, 1) if F.size == 1 else F
        if F.ndim != 2 or F.shape[0] != F.shape[1] or not F.size:
            raise ValueError(f"F has shape {F.shape}, but it must be square: (state, state).")
        self.dimensions = None
        self.F, self.dt = _inputs.to_device(F, "F", dtype), _period(dt, dtype)
        if _inputs.as_array(q, "q").ndim < 2:
            self.q = _density(q, "q", (len(F),), dtype)
        else:
            q = _inputs.as_covariance(q, "q", len(F), f"F has {len(F)} rows")
            self.q = _inputs.to_device(q, "q", dtype)

    @property
    def coordinates(self) -> tuple[str, ...]:
        return tuple(f"x{index}" for index in range(len(self.F)))

    def _matrices(self, dt: Array) -> tuple[Matrices, Matrices]:
        density = self.q if self.q.ndim == 2 else jnp.diag(jnp.broadcast_to(self.q, len(self.F)))
        return continuous.discretize(self.F, density, dt)


@final
class CoordinatedTurn(AbstractMotion):
    """A turn in the plane at a constant speed, whose rate `omega` is a random walk.

    The arc is exact. The noise is that of `ConstantVelocity` beside that of the rate, as in
    Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation".

    Args:
        q: The spectral density of the acceleration: one number, or one per axis.
        q_turn: The variance that the rate gains per unit of time.
        dt: The length of a step.

    Examples:
        >>> import math, jdkf
        >>> turn = jdkf.motion.CoordinatedTurn(q=0.1, q_turn=0.01, dt=math.pi / 2)
        >>> turn([0, 0, 1, 0, 1])[:2].round(4).tolist()
        [1.0, 1.0]
    """

    q: Float[Array, "*axes"]
    q_turn: Float[Array, ""]
    dt: Float[Array, ""]
    dimensions: int = eqx.field(static=True, repr=False)

    def __init__(self, q: Any, q_turn: Any, dt: Any = 1) -> None:
        dtype = _inputs.float_dtype([q, q_turn, dt])
        self.q, self.q_turn = _density(q, "q", (2,), dtype), _density(q_turn, "q_turn", (), dtype)
        self.dt, self.dimensions = _period(dt, dtype), 2

    @property
    def coordinates(self) -> tuple[str, ...]:
        return "x", "y", "vx", "vy", "omega"

    @full_precision
    def __call__(self, x: Float[Array, "state"], u: Any = None) -> Float[Array, "state"]:
        (east, north, vx, vy, rate), dt = jnp.asarray(x), self._length(u)
        half = rate * dt / 2
        chord, cos, sin = dt * _sinc(half), jnp.cos(half), jnp.sin(half)
        # The chord points along the velocity halfway through the step.
        vx, vy = cos * vx - sin * vy, sin * vx + cos * vy
        turned = cos * vx - sin * vy, sin * vx + cos * vy
        return jnp.stack([east + chord * vx, north + chord * vy, *turned, rate])

    @compiled
    def noise(self, u: Any = None) -> Matrices:
        dt = self._length(u)
        Q = _integrated(1, jnp.broadcast_to(self.q, 2), dt)[1]
        Q = jnp.pad(Q, [(0, 0)] * dt.ndim + [(0, 1)] * 2)
        return Q.at[..., 4, 4].set(self.q_turn * dt)


def _sinc(angle: Array) -> Array:
    """`sin(angle) / angle`. Near zero the derivative of that quotient would have no digits."""
    near, series = jnp.abs(angle) < 0.25, jnp.ones_like(angle)
    for k in range(12, 0, -2):
        series = 1 - series * jnp.where(near, angle, 0) ** 2 / (k * (k + 1))
    return jnp.where(near, series, jnp.sin(angle) / jnp.where(near, 1, angle))
