"""What linear and nonlinear models have in common."""

import abc
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import require_fits
from jdkf._inputs import room
from jdkf.model import parse
from jdkf.model.blocks import NodeBlocks, Rows, rows_of

T = TypeVar("T")


def assembled(kind: type[T], **fields: Any) -> T:
    """A module from fields that need none of its constructor's checks."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def as_floats(tree: T, dtype: Any) -> T:
    """The tree with its floating-point arrays in another type."""
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


def pick(tree: T, step: Any, ndim: int) -> T:
    """One step of each array that has more than `ndim` axes."""
    return jax.tree.map(lambda array: array[step] if array.ndim > ndim else array, tree)


class AbstractModel(eqx.Module):
    """A state that moves, and nodes that measure it with Gaussian noise.

    The functions of the state are those of one step, with their batch on the last axes.
    """

    R: eqx.AbstractVar[Float[Array, "*steps meas meas"] | NodeBlocks]
    x0: eqx.AbstractVar[Float[Array, "state"]]
    P0: eqx.AbstractVar[Float[Array, "state state"]]
    d: eqx.AbstractVar[Float[Array, "*steps meas"]]

    is_linear: ClassVar[bool]
    # The argument that says how many rows the nodes have, for messages.
    sensor_name: ClassVar[str]

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The number of rows that each node measures."""

    @abc.abstractmethod
    def varying(self) -> dict[str, Array]:
        """The arrays that have a time axis, by name."""

    @abc.abstractmethod
    def at(self, step: Any) -> Any:
        """The time-invariant model that takes the state to measurement `ys[step]`."""

    @abc.abstractmethod
    def moved(self, x: Float[Array, "state *batch"]) -> Float[Array, "state *batch"]:
        """The next state without noise."""

    @abc.abstractmethod
    def process_noise(self, x: Float[Array, "state *batch"]) -> Float[Array, "state state ..."]:
        """`Q` for the step from `x`. It has the batch only if it depends on the state."""

    @abc.abstractmethod
    def seen(
        self, x: Float[Array, "state nodes runs"], *, within_reach: bool = False
    ) -> Float[Array, "rows nodes runs"]:
        """What each node would measure of its own `x`, less `d` and padded with zeros."""

    @abc.abstractmethod
    def seen_by(self, index: Array, x: Float[Array, "state"]) -> Float[Array, "rows"]:
        """`seen`, for one node."""

    @property
    def wraps(self) -> np.ndarray | None:
        """Which rows are angles, as `(rows, nodes)`, if any are."""
        return None

    @property
    def num_nodes(self) -> int:
        """The number of nodes, relays included."""
        return len(self.sizes)

    @property
    def state_size(self) -> int:
        """The number of coordinates of the state."""
        return self.x0.shape[-1]

    @property
    def measurement_size(self) -> int:
        """The number of rows that all nodes measure together."""
        return self.d.shape[-1]

    @property
    def steps(self) -> int | None:
        """The length of the time axis, or `None` if nothing varies in time."""
        return parse.common_steps({name: len(array) for name, array in self.varying().items()})

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the arrays."""
        return self.x0.dtype

    @property
    def dense_R(self) -> Float[Array, "*steps meas meas"]:
        """`R` as one matrix, in whichever form it was given."""
        if not isinstance(self.R, NodeBlocks):
            return self.R
        rows, meas = self.rows, self.measurement_size
        require_fits("R as one matrix", (meas, meas), self.dtype, "Use fewer sensors.")
        return jnp.where(rows.owner[:, None] == rows.owner, self.R.stacked[..., rows.position], 0)

    @property
    def rows(self) -> Rows:
        """Which rows of the joined measurement belong to which node."""
        return rows_of(self.sizes)

    def astype(self, dtype: Any) -> Self:
        """The model in another floating-point type."""
        return self if dtype == self.dtype else as_floats(self, dtype)

    def require_steps(self, steps: int, name: str = "The model") -> None:
        """Refuse more steps than a time axis covers."""
        if self.steps is not None and steps > self.steps:
            raise ValueError(
                f"{name} varies in time ({', '.join(self.varying())}) and covers {self.steps} "
                f"steps, but {steps} are needed."
            )

    def node_noise(self) -> Float[Array, "rows rows nodes"]:
        """Each node's `R_ii` at one step, padded with zeros."""
        rows = self.rows
        shape = (self.num_nodes, rows.height, max(rows.height, self.state_size))
        given = self.measurement_size * shape[-1]
        room.require("The sensors, padded to the tallest,", shape, given, parse.SPLIT)
        if isinstance(self.R, NodeBlocks):
            noise = rows.split(self.R.stacked)
        else:
            index = np.where(rows.filled, rows.starts[:-1, None] + np.arange(rows.height), 0)
            filled = rows.filled[:, :, None] & rows.filled[:, None, :]
            noise = jnp.where(filled, self.R[index[:, :, None], index[:, None, :]], 0)
        return jnp.moveaxis((noise + noise.swapaxes(1, 2)) / 2, 0, -1)

    def noise_variances(self) -> np.ndarray:
        """The diagonal of a concrete `R`, with one row per step or a single row."""
        meas = self.measurement_size
        blocks = isinstance(self.R, NodeBlocks)
        array = np.asarray(self.R.stacked if isinstance(self.R, NodeBlocks) else self.R)
        columns = self.rows.position if blocks else np.arange(meas)
        return np.abs(array[..., np.arange(meas), columns]).reshape(-1, meas)

    def _finish(self, R: Any, x0: Any, P0: Any, d: Any, dtype: Any) -> None:
        """Check and store the common arguments, once the sensors are known."""
        sizes, name = self.sizes, self.sensor_name
        P0 = _inputs.as_covariance(P0, "P0", len(x0), self._state_reason(len(x0)))
        (R, blocks), d = parse.sensor_noise(R, sizes, name), parse.sensor_offsets(d, sizes, name)
        R = _inputs.to_device(R, "R", dtype)
        vars(self).update(
            R=NodeBlocks(R, sizes, square=True) if blocks else R,
            x0=_inputs.to_device(x0, "x0", dtype),
            P0=_inputs.to_device(P0, "P0", dtype),
            d=_inputs.to_device(d, "d", dtype),
        )
        parse.common_steps({name: len(array) for name, array in self.varying().items()})
        _inputs.warn_if_rounded(x0, "x0", abs(P0.diagonal()) ** 0.5, dtype)
        if not _inputs.is_traced(self.R):
            _inputs.warn_if_rounded(d, "d", self.noise_variances().min(0) ** 0.5, dtype)

    def _state_reason(self, state: int) -> str:
        return f"the state has {state} coordinates (from {'A' if self.is_linear else 'x0'})"
