"""The model, and its value at one step."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf.linalg import small
from jdkf.model import kept, parse
from jdkf.model.base import AbstractModel, assembled, pick
from jdkf.model.blocks import NodeBlocks

# Each field, and the axes that it has at one step.
FIELDS = {"A": 2, "Q": 2, "C": 2, "R": 2, "x0": 1, "P0": 2, "b": 1, "d": 1}


class Model(AbstractModel):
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

    is_linear: ClassVar[bool] = True
    sensor_name: ClassVar[str] = "C"

    def __init__(
        self, A: Any, Q: Any, C: Any, R: Any, x0: Any, P0: Any, b: Any = None, d: Any = None
    ) -> None:
        dtype = _inputs.float_dtype([A, Q, C, R, x0, P0, b, d])
        A = parse.transition(A)
        state = A.shape[-1]
        reason = self._state_reason(state)
        Q = _inputs.as_covariance(Q, "Q", state, reason, stacked=True)
        x0 = _inputs.as_vector(x0, "x0")
        if x0.size != state:
            raise ValueError(f"x0 has {x0.size} entries, but {reason}.")
        (C, sizes), b = parse.sensors(C, state), parse.offset(b, "b", state, reason)

        def cast(array: Any, name: str) -> Array:
            return _inputs.to_device(array, name, dtype)

        self.A, self.Q, self.b = cast(A, "A"), cast(Q, "Q"), cast(b, "b")
        self.C = NodeBlocks(cast(C, "C"), sizes)
        self._finish(R, x0, P0, d, dtype)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of rows that each node measures."""
        return self.C.sizes

    def replace(self, **changes: Any) -> "Model":
        """A checked copy with some of the constructor's arguments changed.

        A `b` or `d` of zeros follows a change of size, and a node that becomes a relay loses its
        share of `R` and `d`.
        """
        return Model(**kept.arguments({name: getattr(self, name) for name in FIELDS}, changes))

    def varying(self) -> dict[str, Array]:
        noise = self.R.stacked if isinstance(self.R, NodeBlocks) else self.R
        matrices = {"A": self.A, "Q": self.Q, "C": self.C.stacked, "R": noise}
        varying = {name: array for name, array in matrices.items() if array.ndim > 2}
        return varying | {name: v for name, v in {"b": self.b, "d": self.d}.items() if v.ndim > 1}

    def at(self, step: Any) -> "Model":
        if self.steps is None:
            return self
        return assembled(Model, **{k: pick(getattr(self, k), step, n) for k, n in FIELDS.items()})

    def node_sensors(self) -> tuple[Array, Array]:
        """Each node's `C_i` and `R_ii` at one step, zero-padded: `(rows, columns, nodes)`."""
        noise = self.node_noise()
        return jnp.moveaxis(self.rows.split(self.C.stacked), 0, -1), noise

    def moved(self, x: Array) -> Array:
        return small.rowwise(self.A, x) + small.lift(self.b, x.ndim)

    def process_noise(self, x: Array) -> Array:
        return self.Q

    def seen(self, x: Array, *, within_reach: bool = False) -> Array:
        return small.rowwise(self.node_sensors()[0], x)

    def seen_by(self, index: Array, x: Array) -> Array:
        return small.rowwise(self.rows.split(self.C.stacked)[index], x)
