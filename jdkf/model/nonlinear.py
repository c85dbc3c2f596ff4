"""A model whose motion and sensors are functions."""

from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.linalg import lines, small
from jdkf.model import functions, parse
from jdkf.model.base import AbstractModel, as_floats, assembled, pick
from jdkf.model.blocks import NodeBlocks
from jdkf.model.functions import NodeFunctions
from jdkf.model.model import Model
from jdkf.motion import AbstractMotion
from jdkf.sensors import AbstractSensor


@final
class NonlinearModel(AbstractModel):
    """A system with Gaussian noise, whose motion and sensors are functions written in JAX.

    `x_k = f(x_(k-1), u_k) + q_k` and `y_k = h(x_k) + d + r_k`, with `x_0 ~ N(x0, P0)`.

    Args:
        f: The motion `f(x, u)`: a function, or one of `jdkf.motion`.
        Q: As for `Model`, or a function `Q(x, u)` of the last state. `None` takes a built-in
            motion's own.
        h: For each node a function `h(x)`, one of `jdkf.sensors`, or `None` for a relay. A value of
            NaN means that the target is out of sight. Functions that are pytrees of one structure,
            such as `functools.partial` of one function, compile as one.
        R: As for `Model`.
        x0: The mean of the initial state.
        P0: The covariance of the initial state.
        u: A pytree of known inputs with a time axis. For a built-in motion, each step's length.
        angles: The rows of the joined measurement that are angles in radians, so that their
            innovations wrap. Built-in sensors know their own.
        d: As for `Model`.

    Examples:
        >>> import jdkf
        >>> model = jdkf.NonlinearModel(
        ...     f=jdkf.motion.ConstantVelocity(2, q=0.1),
        ...     h=[jdkf.sensors.RangeBearing([0, 0]), None, lambda x: x[0] * x[1]],
        ...     R=[0.1, 0.01, 1], x0=[5, 5, 0, 0], P0=[1, 1, 1, 1],
        ... )
        >>> model.sizes, model.angles
        ((2, 0, 1), (1,))
    """

    f: Any
    Q: Any
    h: NodeFunctions
    R: Float[Array, "*steps meas meas"] | NodeBlocks
    x0: Float[Array, "state"]
    P0: Float[Array, "state state"]
    u: Any
    angles: tuple[int, ...] = eqx.field(static=True)
    d: Float[Array, "*steps meas"]
    # Whether this is what `at` gave, so that `u` has no time axis.
    _is_one_step: bool = eqx.field(static=True, repr=False)

    is_linear: ClassVar[bool] = False
    sensor_name: ClassVar[str] = "h"

    def __init__(
        self,
        f: Any,
        Q: Any = None,
        h: Any = None,
        R: Any = None,
        x0: Any = None,
        P0: Any = None,
        u: Any = None,
        angles: Any = None,
        d: Any = None,
    ) -> None:
        if absent := [k for k, v in {"h": h, "R": R, "x0": x0, "P0": P0}.items() if v is None]:
            raise TypeError(f"NonlinearModel needs {', '.join(absent)}.")
        dtype = _inputs.float_dtype([None if callable(Q) else Q, R, x0, P0, d])
        x0 = _inputs.as_vector(x0, "x0")
        x = _inputs.to_device(x0, "x0", dtype)
        self.f, self._is_one_step = functions.as_tree(f, "f", dtype), False
        self.u = parse.lengths(u, dtype) if isinstance(f, AbstractMotion) else _inputs_of(u, dtype)
        self.Q = self._read_motion(Q, x)
        self.h = _sensors(h, f.dimensions if isinstance(f, AbstractMotion) else None, x)
        self.angles = tuple(sorted({*_angles(angles, sum(self.sizes)), *self.h.angles()}))
        self._finish(R, x0, P0, d, dtype)

    def _read_motion(self, Q: Any, x: Array) -> Any:
        """Check `f`, and return `Q` as it is kept."""
        state, first = len(x), pick(self.u, 0, 0)
        reason, built_in = self._state_reason(state), isinstance(self.f, AbstractMotion)
        if built_in and len(names := self.f.coordinates) != state:
            raise ValueError(f"x0 has {state} entries, but the motion has {', '.join(names)}.")
        shape = functions.shape_of(self.f, "f", x, first)
        if shape not in {(state,), *[()] * (state == 1)}:
            raise ValueError(f"f(x, u) has shape {shape}, but {reason}. Return {(state,)}.")
        if Q is None and not built_in:
            raise TypeError("NonlinearModel needs Q, unless f is one of jdkf.motion.")
        if Q is None:
            return None
        if not callable(Q):
            Q = _inputs.as_covariance(Q, "Q", state, reason, stacked=True)
            return _inputs.to_device(Q, "Q", x.dtype)
        Q = functions.as_tree(Q, "Q", x.dtype)
        functions.shape_of(Q, "Q", x, first)
        _inputs.as_covariance(_first_noise(Q, x, first), "Q(x, u)", state, reason)
        return Q

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of rows that each node measures."""
        return self.h.sizes

    @property
    def b(self) -> Float[Array, "state"]:
        """Zeros, because `f` takes the inputs."""
        return jnp.zeros_like(self.x0)

    @property
    def wraps(self) -> np.ndarray | None:
        if not self.angles:
            return None
        wraps, angles = np.zeros_like(self.rows.filled), list(self.angles)
        wraps[self.rows.owner[angles], self.rows.position[angles]] = True
        return wraps.T

    def replace(self, **changes: Any) -> "NonlinearModel":
        """A checked copy with some of the constructor's arguments changed."""
        kept = {name: getattr(self, name) for name in ("f", "Q", "h", "R", "x0", "P0", "u", "d")}
        return NonlinearModel(
            **kept | {"angles": sorted({*self.angles} - {*self.h.angles()})} | changes
        )

    def linearize(self, path: Any) -> Model:
        """The linear model that agrees with this one, to first order, along a path.

        A sensor that cannot see the path gets rows of zeros. A `Model` wraps no angles.

        Args:
            path: The states `x_1 ... x_T`, as `simulate` gives them; the path starts at `x0`. Or
                one state, at which the whole model is linearised.

        Examples:
            >>> import jdkf
            >>> motion, sensor = jdkf.motion.RandomWalk(2, q=1), jdkf.sensors.Range([0, 0])
            >>> model = jdkf.NonlinearModel(motion, h=[sensor], R=1, x0=[0, 2], P0=[1, 1])
            >>> model.linearize([[0, 2], [3, 0]]).C[0].tolist()
            [[[0.0, 1.0]], [[1.0, 0.0]]]
        """
        path, state = _inputs.as_array(path, "path"), self.state_size
        if state == 1 and path.ndim < 2:
            path = path.reshape((-1, 1) if path.size > 1 else 1)
        if path.ndim not in (1, 2) or path.shape[-1] != state or not path.size:
            raise ValueError(f"path has shape {path.shape}. Give (steps, {state}) or ({state},).")
        self.require_steps(len(path) if path.ndim == 2 else 1)
        linear = _linearized(self, _inputs.to_device(path, "path", self.dtype))
        for name, values in {"f": (linear.A, linear.b), "Q": linear.Q, "h": linear.C}.items():
            leaves = jax.tree.leaves(values)
            if not _inputs.is_traced(leaves) and not all(np.isfinite(x).all() for x in leaves):
                raise ValueError(f"{name} or its derivative is not finite somewhere on the path.")
        return linear

    def varying(self) -> dict[str, Array]:
        noise = self.R.stacked if isinstance(self.R, NodeBlocks) else self.R
        inputs = jax.tree.leaves_with_path(None if self._is_one_step else self.u)
        matrices = {"Q": self.Q, "R": noise, "d": self.d[..., None] if self.d.ndim > 1 else None}
        return {f"u{jax.tree_util.keystr(path)}": leaf for path, leaf in inputs} | {
            name: array for name, array in matrices.items() if getattr(array, "ndim", 0) > 2
        }

    def at(self, step: Any) -> "NonlinearModel":
        if self.steps is None:
            return self
        Q = self.Q if callable(self.Q) else pick(self.Q, step, 2)
        now = {"Q": Q, "R": pick(self.R, step, 2), "d": pick(self.d, step, 1)}
        now |= {"u": pick(self.u, step, 0), "_is_one_step": True}
        return assembled(NonlinearModel, **vars(self) | now)

    def moved(self, x: Array) -> Array:
        return functions.over_batch(
            lambda x: jnp.asarray(self.f(x, self.u), x.dtype).reshape(x.shape), x
        )

    def process_noise(self, x: Array) -> Array:
        if not callable(self.Q):
            return self.f.noise(self.u) if self.Q is None else self.Q

        def one(x: Array) -> Array:
            return _inputs.as_square(jnp.asarray(self.Q(x, self.u), x.dtype), "Q", len(x), "")

        return functions.over_batch(one, x)

    def seen(self, x: Array, *, within_reach: bool = False) -> Array:
        return self.h.of_all(x, within_reach)

    def seen_by(self, index: Array, x: Array) -> Array:
        return self.h.of_one(index, x)


@compiled
def _first_noise(Q: Any, x: Array, u: Any) -> Array:
    return jnp.asarray(Q(x, u), x.dtype)


def _inputs_of(u: Any, dtype: Any) -> Any:
    def is_array(part: Any) -> bool:
        """A list is an array, unless it holds arrays, dicts or the like."""
        return isinstance(part, list) and all(
            isinstance(x, int | float) or is_array(x) for x in part
        )

    def read(path: Any, leaf: Any) -> Array:
        name = f"u{jax.tree_util.keystr(path)}"
        array = _inputs.as_array(leaf, name)
        if array.ndim == 0 or len(array) == 0:
            raise ValueError(
                f"{name} has shape {array.shape}, but it needs a row for each step. Bind a "
                "constant to f with functools.partial."
            )
        whole = array.dtype.kind in "biu"
        return jnp.asarray(array) if whole else _inputs.to_device(array, name, dtype)

    return jax.tree.map_with_path(read, u, is_leaf=is_array)


def _sensors(h: Any, dimensions: int | None, x: Array) -> NodeFunctions:
    if isinstance(h, NodeFunctions):
        # They are stacked already, so the first of each group stands for all.
        for nodes in h.members:
            _sensor(h[nodes[0]], nodes[0], dimensions, x)
            functions.shape_of(h[nodes[0]], f"h[{nodes[0]}]", x)
        return as_floats(h, x.dtype)
    if not isinstance(h, list | tuple):
        raise TypeError("h must be a list with a function for each node: [h] for a single node.")
    if all(function is None for function in h):
        raise ValueError("No node has a function in h, so there is nothing to measure.")
    return NodeFunctions.of([_sensor(each, i, dimensions, x) for i, each in enumerate(h)], x)


def _sensor(function: Any, node: int, dimensions: int | None, x: Array) -> Any:
    if isinstance(function, AbstractSensor):
        try:
            function = function.in_space(dimensions, len(x))
        except ValueError as error:
            raise ValueError(f"h[{node}] does not fit the state. {error}") from None
    return None if function is None else functions.as_tree(function, f"h[{node}]", x.dtype)


def _angles(angles: Any, meas: int) -> list[int]:
    array = _inputs.as_vector([] if angles is None else angles, "angles")
    if array.dtype == bool and len(array) == meas:
        array = np.flatnonzero(array)
    rows = [_inputs.as_count(row, "Each of angles", 0) for row in array.tolist()]
    if max(rows, default=0) >= meas:
        raise ValueError(f"angles names row {max(rows)}, but the rows are 0 to {meas - 1}.")
    return rows


@compiled
def _linearized(model: NonlinearModel, path: Array) -> Model:
    def one(step: Array, before: Array, x: Array) -> tuple[Any, ...]:
        now, rows = model.at(step), model.rows
        motion = lines.tangent(now.moved, before)
        at_nodes = jnp.broadcast_to(x[:, None, None], (len(x), model.num_nodes, 1))
        sensors = lines.tangent(lambda x: now.seen(x, within_reach=True), at_nodes)
        value, C = (rows.join(jnp.moveaxis(a[..., 0], -1, 0)) for a in sensors[:2])
        C = jnp.where(jnp.isnan(value)[:, None], 0, C)
        d = jnp.where(jnp.isnan(value), 0, value + now.d - C @ x)
        b = motion.value - small.matvec(motion.slope, before)
        return motion.slope, now.process_noise(before), C, b, d

    if path.ndim == 1 and model.steps is None:
        A, Q, C, b, d = one(jnp.zeros((), int), path, path)
        R = model.R
    else:
        after = path if path.ndim == 2 else jnp.broadcast_to(path, (model.steps, len(path)))
        before = jnp.concatenate([model.x0[None], path[:-1]]) if path.ndim == 2 else after
        steps = jnp.arange(len(after))
        (A, Q, C, b, d), R = jax.vmap(one)(steps, before, after), pick(model.R, steps, 2)
    C = NodeBlocks(C, model.sizes)
    return assembled(Model, A=A, Q=Q, C=C, R=R, x0=model.x0, P0=model.P0, b=b, d=d)
