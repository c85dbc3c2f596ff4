"""The model, and its value at one step."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import require_fits
from jdkf._inputs import room
from jdkf.model import kept, parse
from jdkf.model.blocks import NodeBlocks, Rows, rows_of


class Model(eqx.Module):
    """A linear Gaussian system, and the sensors that observe it.

    `x_k = A x_(k-1) + b + q_k` and `y_k = C x_k + d + r_k`, with `x_0 ~ N(x0, P0)`,
    `q_k ~ N(0, Q)` and `r_k ~ N(0, R)`. The first measurement is `y_1`. Each of `A`, `b`, `Q`,
    `C[i]`, `d` and `R` may have a leading time axis, and a covariance may be singular or given as
    a vector of variances.

    Args:
        A: The transition, `(state, state)`.
        Q: The covariance of the process noise.
        C: One `(rows, state)` matrix per node. A relay has no rows, or is `None`.
        R: The covariance of the sensor noise: one `(meas, meas)` matrix for correlated sensors, or
            a list with one block per node.
        x0: The mean of the initial state.
        P0: The covariance of the initial state.
        b: A known input to the state.
        d: A known offset of the measurements: `(meas,)`, or a list with one entry per node.

    Attributes:
        C: A sequence of the nodes' matrices. `C.stacked` is the whole `(meas, state)` matrix.
        R: The dense matrix, or a sequence of the nodes' blocks.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=0.9, Q=1, C=[1, None, 2], R=[0.5, 4], x0=0, P0=1)
        >>> model.num_nodes, model.state_size, model.sizes
        (3, 1, (1, 0, 1))
    """

    A: Float[Array, "*steps state state"]
    Q: Float[Array, "*steps state state"]
    C: NodeBlocks
    R: Float[Array, "*steps meas meas"] | NodeBlocks
    x0: Float[Array, "state"]
    P0: Float[Array, "state state"]
    b: Float[Array, "*steps state"]
    d: Float[Array, "*steps meas"]

    def __init__(
        self, A: Any, Q: Any, C: Any, R: Any, x0: Any, P0: Any, b: Any = None, d: Any = None
    ) -> None:
        dtype = _inputs.float_dtype([A, Q, C, R, x0, P0, b, d])
        A = parse.transition(A)
        state = A.shape[-1]
        reason = f"the state has {state} coordinates (from A)"
        Q = _inputs.as_covariance(Q, "Q", state, reason, stacked=True)
        P0 = _inputs.as_covariance(P0, "P0", state, reason)
        x0 = _inputs.as_vector(x0, "x0")
        if x0.size != state:
            raise ValueError(f"x0 has {x0.size} entries, but {reason}.")
        C, sizes = parse.sensors(C, state)
        R, blocks = parse.sensor_noise(R, sizes)
        b, d = parse.offset(b, "b", state, reason), parse.sensor_offsets(d, sizes)

        def cast(array: Any, name: str) -> Array:
            return _inputs.to_device(array, name, dtype)

        self.A, self.Q, self.b, self.d = cast(A, "A"), cast(Q, "Q"), cast(b, "b"), cast(d, "d")
        self.x0, self.P0 = cast(x0, "x0"), cast(P0, "P0")
        self.C = NodeBlocks(cast(C, "C"), sizes)
        self.R = NodeBlocks(cast(R, "R"), sizes, square=True) if blocks else cast(R, "R")
        parse.common_steps(self._time_axes())
        _inputs.warn_if_rounded(x0, "x0", abs(P0.diagonal()) ** 0.5, dtype)
        if not _inputs.is_traced(self.R):
            _inputs.warn_if_rounded(d, "d", self.noise_variances().min(0) ** 0.5, dtype)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of rows that each node measures."""
        return self.C.sizes

    @property
    def num_nodes(self) -> int:
        """The number of nodes, relays included."""
        return len(self.C)

    @property
    def state_size(self) -> int:
        """The number of coordinates of the state."""
        return self.A.shape[-1]

    @property
    def measurement_size(self) -> int:
        """The number of rows that all nodes measure together."""
        return self.d.shape[-1]

    @property
    def steps(self) -> int | None:
        """The length of the time axis, or `None` if nothing varies in time."""
        return parse.common_steps(self._time_axes())

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the arrays."""
        return self.A.dtype

    @property
    def dense_R(self) -> Float[Array, "*steps meas meas"]:
        """`R` as one matrix, in whichever form it was given."""
        if not isinstance(self.R, NodeBlocks):
            return self.R
        rows, meas = self.rows, self.measurement_size
        require_fits("R as one matrix", (meas, meas), self.dtype, "Use fewer sensors.")
        return jnp.where(rows.owner[:, None] == rows.owner, self.R.stacked[..., rows.position], 0)

    def replace(self, **changes: Any) -> "Model":
        """A checked copy with some of the constructor's arguments changed.

        A `b` or `d` of zeros follows a change of size, and a node that becomes a relay loses its
        share of `R` and `d`.
        """
        names = ("A", "Q", "C", "R", "x0", "P0", "b", "d")
        return Model(**kept.arguments({name: getattr(self, name) for name in names}, changes))

    @property
    def rows(self) -> Rows:
        """Which rows of the joined measurement belong to which node."""
        return rows_of(self.sizes)

    def _time_axes(self) -> dict[str, int]:
        return {name: len(array) for name, array in self.varying().items()}

    def varying(self) -> dict[str, Array]:
        """The arrays that have a time axis, by name."""
        noise = self.R.stacked if isinstance(self.R, NodeBlocks) else self.R
        matrices = {"A": self.A, "Q": self.Q, "C": self.C.stacked, "R": noise}
        varying = {name: array for name, array in matrices.items() if array.ndim > 2}
        return varying | {name: v for name, v in {"b": self.b, "d": self.d}.items() if v.ndim > 1}

    def at(self, step: Any) -> "Model":
        """The time-invariant model that takes the state to measurement `ys[step]`."""

        def pick(tree: Any, ndim: int) -> Any:
            return jax.tree.map(lambda array: array[step] if array.ndim > ndim else array, tree)

        if self.steps is None:
            return self
        fields = [pick(self.A, 2), pick(self.Q, 2), pick(self.C, 2), pick(self.R, 2)]
        fields += [self.x0, self.P0, pick(self.b, 1), pick(self.d, 1)]
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(fields))

    def astype(self, dtype: Any) -> "Model":
        """The model in another floating-point type."""
        return self if dtype == self.dtype else jax.tree.map(lambda a: a.astype(dtype), self)

    def require_steps(self, steps: int, name: str = "The model") -> None:
        """Refuse more steps than a time axis covers."""
        if self.steps is not None and steps > self.steps:
            raise ValueError(
                f"{name} varies in time ({', '.join(self.varying())}) and covers {self.steps} "
                f"steps, but {steps} are needed."
            )

    def node_sensors(self) -> tuple[Array, Array]:
        """Each node's `C_i` and `R_ii` at one step, zero-padded: `(rows, columns, nodes)`."""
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
        noise = (noise + noise.swapaxes(1, 2)) / 2
        return jnp.moveaxis(rows.split(self.C.stacked), 0, -1), jnp.moveaxis(noise, 0, -1)

    def noise_variances(self) -> np.ndarray:
        """The diagonal of a concrete `R`, with one row per step or a single row."""
        meas = self.measurement_size
        blocks = isinstance(self.R, NodeBlocks)
        array = np.asarray(self.R.stacked if isinstance(self.R, NodeBlocks) else self.R)
        columns = self.rows.position if blocks else np.arange(meas)
        return np.abs(array[..., np.arange(meas), columns]).reshape(-1, meas)
