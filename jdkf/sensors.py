"""What a node measures. A sensor is an entry of the `h` of a `NonlinearModel`.

Its `coordinates` are those of the state that hold the target's position. By default they are a
built-in motion's own, or else the first ones. The target is at zero along any further axis of the
sensor's `position`, so a third entry beside a motion in the plane is the sensor's height.
"""

import abc
import copy
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import full_precision
from jdkf.linalg import small

__all__ = ["Bearing", "Linear", "Range", "RangeBearing"]


class AbstractSensor(eqx.Module):
    """A function of the state that is NaN while the target is farther away than `reach`."""

    position: Float[Array, "axes"] | None
    reach: Float[Array, ""] | None
    coordinates: tuple[int, ...] | None = eqx.field(static=True)

    # Its rows that are angles.
    angles: ClassVar[tuple[int, ...]] = ()

    def __init__(self, position: Any, reach: Any = None, coordinates: Any = None) -> None:
        dtype, position = _inputs.float_dtype([position]), _inputs.as_vector(position, "position")
        least = 2 if self.angles else 1
        if len(position) < least:
            raise ValueError(f"position has {len(position)} entries, but it needs {least} or more.")
        if coordinates is not None:
            coordinates = tuple(_inputs.as_count(i, "coordinates", 0) for i in coordinates)
            if not least <= len(set(coordinates)) == len(coordinates) <= len(position):
                raise ValueError(
                    f"coordinates is {list(coordinates)}, but it must name {least} to "
                    f"{len(position)} different coordinates, in the order of position."
                )
        self.position = _inputs.to_device(position, "position", dtype)
        self.reach = None if reach is None else _inputs.as_number(reach, "reach", positive=True)
        self.coordinates = coordinates

    @abc.abstractmethod
    def reading(self, x: Float[Array, "state"]) -> Float[Array, "rows"]:
        """What it would measure, however far away the target is."""

    @full_precision
    def __call__(self, x: Float[Array, "state"]) -> Float[Array, "rows"]:
        value = self.reading(x := jnp.asarray(x))
        if self.reach is None:
            return value
        return jnp.where(_square(self._offset(x)) <= self.reach**2, value, jnp.nan)

    def in_space(self, dimensions: int | None, state: int) -> Self:
        """The sensor of a state whose first `dimensions` are a position, if that is known."""
        if self.position is None:
            return self
        axes, coordinates = len(self.position), self.coordinates
        if coordinates is None:
            if dimensions is not None and axes < dimensions:
                raise ValueError(
                    f"Its position has {axes} entries, but the motion has {dimensions} dimensions. "
                    "Add the others, or say in coordinates= which ones it sees."
                )
            coordinates = tuple(range(dimensions or axes))
        if max(coordinates) >= state:
            raise ValueError(
                f"It takes the target's position from coordinates {list(coordinates)}, but the "
                f"state has only {state}. Say in coordinates= which ones hold it."
            )
        placed = copy.copy(self)
        vars(placed)["coordinates"] = coordinates
        return placed

    def _offset(self, x: Array) -> list[Array]:
        """The target's position less the sensor's."""
        assert self.position is not None
        taken = self.coordinates or range(len(self.position))
        target = [x[i] for i in taken] + [0] * (len(self.position) - len(taken))
        return [there - self.position[axis] for axis, there in enumerate(target)]


def _square(offset: list[Array]) -> Array:
    return sum((part**2 for part in offset[1:]), offset[0] ** 2)


def _is_over(square: Array) -> Array:
    """Whether a target is so near that second derivatives would overflow."""
    return square < float(jnp.finfo(square.dtype).tiny) ** (1 / 3)


def _range(offset: list[Array]) -> Array:
    square = _square(offset)
    return small.safe_sqrt(jnp.where(_is_over(square), 0, square))


def _bearing(offset: list[Array]) -> Array:
    over = _is_over(_square(offset[:2]))
    return jnp.arctan2(jnp.where(over, 0, offset[1]), jnp.where(over, 1, offset[0]))


@final
class Range(AbstractSensor):
    """The distance to the target. Right at the sensor its derivative counts as zero.

    Args:
        position: Where the sensor is.
        reach: The farthest that it sees.
        coordinates: Those of the state that hold the target's position.

    Examples:
        >>> import jdkf
        >>> sensor = jdkf.sensors.Range([0, 0], reach=10)
        >>> sensor([3, 4]).tolist(), sensor([30, 40]).tolist()
        ([5.0], [nan])
    """

    def reading(self, x: Float[Array, "state"]) -> Float[Array, "rows"]:
        return _range(self._offset(x))[None]


@final
class Bearing(AbstractSensor):
    """The direction to the target in radians, from the first axis towards the second.

    Right over the sensor it is zero and tells nothing. A model's `d` turns the sensor.

    Args:
        position: Where the sensor is.
        reach: The farthest that it sees.
        coordinates: Those of the state that hold the target's position.

    Examples:
        >>> import jdkf
        >>> print(f"{jdkf.sensors.Bearing([0, 0])([0, 2])[0]:.4f}")
        1.5708
    """

    angles: ClassVar[tuple[int, ...]] = (0,)

    def reading(self, x: Float[Array, "state"]) -> Float[Array, "rows"]:
        return _bearing(self._offset(x))[None]


@final
class RangeBearing(AbstractSensor):
    """Two rows: those of `Range` and of `Bearing`.

    Args:
        position: Where the sensor is.
        reach: The farthest that it sees.
        coordinates: Those of the state that hold the target's position.

    Examples:
        >>> import jdkf
        >>> jdkf.sensors.RangeBearing([1, 1])([3, 1]).tolist()
        [2.0, 0.0]
    """

    angles: ClassVar[tuple[int, ...]] = (1,)

    def reading(self, x: Float[Array, "state"]) -> Float[Array, "rows"]:
        offset = self._offset(x)
        return jnp.stack([_range(offset), _bearing(offset)])


@final
class Linear(AbstractSensor):
    """`C x`.

    Args:
        C: The matrix, `(rows, state)`.
        position: Where the sensor is, which matters only with a `reach`.
        reach: The farthest that it sees.
        coordinates: Those of the state that hold the target's position.

    Examples:
        >>> import jdkf
        >>> jdkf.sensors.Linear([1, 1])([3, 4]).tolist()
        [7.0]
    """

    C: Float[Array, "rows state"]

    def __init__(
        self, C: Any, position: Any = None, reach: Any = None, coordinates: Any = None
    ) -> None:
        dtype, C = _inputs.float_dtype([C]), _inputs.as_array(C, "C")
        if C.ndim > 2 or not C.size:
            raise ValueError(f"C has shape {C.shape}. Give (rows, state), or None for a relay.")
        self.C = _inputs.to_device(C if C.ndim == 2 else C.reshape(1, -1), "C", dtype)
        if position is not None:
            super().__init__(position, reach, coordinates)
        elif reach is not None or coordinates is not None:
            raise ValueError("A sensor with a reach or coordinates needs a position.")
        else:
            self.position = self.reach = self.coordinates = None

    def reading(self, x: Float[Array, "state"]) -> Float[Array, "rows"]:
        if self.C.shape[1] != len(x):
            raise ValueError(f"C has {self.C.shape[1]} columns, but the state has {len(x)}.")
        return small.rowwise(self.C, x)
