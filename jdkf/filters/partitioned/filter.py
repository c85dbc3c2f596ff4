"""The filter, and the ways to look inside it."""

import weakref
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import compiled, require_fits
from jdkf.core import checks, records
from jdkf.core.base import AbstractFilter
from jdkf.core.halves import Covariances, Links, Observed, Reports
from jdkf.core.nodewise import split_rows
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.filters.partitioned import leak, local, snapshots
from jdkf.filters.partitioned.joint import Joint
from jdkf.filters.partitioned.local import LocalGains, LocalModels
from jdkf.fusion import intersection, simplex, wls
from jdkf.fusion.parts import Parts, read_parts
from jdkf.linalg import blue, psd, small
from jdkf.model import Model

# For each living filter, the last `A` on which its local models left out nothing that grows.
_sound: dict[int, Array] = {}


class Memory(NamedTuple):
    roots: Float[Array, "part part nodes"]
    expected_state: Float[Array, "state"]
    joint: Joint | None


@final
class PartitionedFilter(AbstractFilter):
    """A Kalman filter at each node on its own part of the state, and fusion at a sink.

    This is the method of Noack, Sijs and Hanebeck, "Fusion Strategies for Unequal State Vectors in
    Distributed Kalman Filtering". The sink sends nothing back. `run` fuses at every step, and
    `fuse` only where you choose. Results keep a node axis of length one.

    Args:
        parts: For each node, the coordinates that it estimates. With `local_models`, a part may
            be a matrix `H_i`.
        local_models: A constant `Model` of each part, with that node's sensor. By default they are
            cut from the global model, with each cut insulated, 5/3 of the process variance there,
            and an input that keeps the estimates unbiased.
        fusion: `"optimal"` keeps exact books on the joint error. `"bound"` is covariance
            intersection, which needs none.
        weights: The weights of the bound, as for `fusion.covariance_intersection`.

    Examples:
        >>> import jdkf, numpy as np
        >>> eye = np.eye(2)
        >>> model = jdkf.Model(A=eye, Q=0 * eye, C=list(eye), R=eye, x0=[0, 0], P0=eye)
        >>> jdkf.run(jdkf.PartitionedFilter([[0, 1], [1]]), model, [[2, 4]]).mean.round(4).tolist()
        [[[1.0, 2.0]]]
    """

    _parts: Parts
    _local: LocalModels | None
    _local_sizes: tuple[int, ...] | None = eqx.field(static=True)
    fusion: str = eqx.field(static=True)
    _rule: str | None = eqx.field(static=True)
    _weights: Array | None

    unbiased: ClassVar[bool | None] = False
    is_vouched_for: ClassVar[bool] = True

    def __init__(
        self,
        parts: Any,
        local_models: Any = None,
        fusion: str = "optimal",
        weights: Any = "uniform",
    ) -> None:
        if fusion not in ("optimal", "bound"):
            raise ValueError(f'fusion must be "optimal" or "bound", not {fusion!r}.')
        self._parts, self.fusion = read_parts(parts), fusion
        if local_models is None and self._parts.matrix is not None:
            raise ValueError("A model cannot be cut along a matrix in parts. Give local_models.")
        given = (None, None) if local_models is None else local.stack(self._parts, local_models)
        self._local, self._local_sizes = given
        weights = simplex.read_weights(weights, len(self._parts.sizes), intersection.RULES)
        self._rule, self._weights = (weights, None) if isinstance(weights, str) else (None, weights)

    def local_estimates(self, model: Model, ys: Any) -> list[Estimate]:
        """Each node's estimate of its part at every step of one record. Nothing is fused."""
        ys, model, steps = self._read(model, ys, None)
        means, covs = self._checked(model, snapshots.local_estimates(self, model, ys, steps))
        sizes = enumerate(self._parts.sizes)
        return [unchecked_estimate(means[:, :p, i], covs[:, :p, :p, i]) for i, p in sizes]

    def joint_cov(self, model: Model, ys: Any, at: Any = -1) -> Float[Array, "*at joined joined"]:
        """The true `E[e e']` of the local estimates joined in order, as `fusion.optimal` takes it.

        `at` is a row of `ys` or a list of rows. Only the gaps of the record matter.
        """
        ys, model, steps = self._read(model, ys, at)
        self._require_room(model, steps.size)
        return self._checked(model, snapshots.joint_cov(self, model, ys, steps))

    def fuse(self, model: Model, ys: Any, at: Any = -1) -> Estimate:
        """What `run` gives at a row of `ys`, or a list of rows, without fusing at the others."""
        ys, model, steps = self._read(model, ys, at)
        return self._checked(model, snapshots.fuse(self, model, ys, steps))

    def check(self, model: Model) -> None:
        self.require_match(model)
        self._warn_if_leaking(model)

    def require_match(self, model: Model) -> None:
        """Refuse a model that the parts do not fit."""
        parts, size = self._parts, model.state_size
        if len(parts.sizes) != model.num_nodes:
            raise ValueError(
                f"There are {len(parts.sizes)} parts, but the model has {model.num_nodes} nodes."
            )
        if parts.state_size < size:
            raise ValueError(f"No part covers coordinate {parts.state_size} of the model's {size}.")
        if parts.state_size > size:
            raise ValueError(
                f"parts reaches coordinate {parts.state_size - 1}, which is out of range: the "
                f"model's are numbered 0 to {size - 1}."
            )
        if self._local_sizes is None:
            local.require_own_sensors(parts, model)
        elif self._local_sizes != model.sizes:
            raise ValueError(
                f"The local models measure {self._local_sizes} rows, but the nodes {model.sizes}."
            )
        if self.fusion == "optimal":
            self._require_room(model, 1)

    def init_plan(self, model: Model) -> Memory:
        return self._start(model, self.fusion == "optimal")

    def init_means(self, model: Model, x0: Array) -> Array:
        return self._models(model).x0[..., None] + self._parts.select(x0 - model.x0[:, None])

    def plan(
        self, model: Model, memory: Memory, observed: Observed, links: Links
    ) -> tuple[Any, Any, Covariances]:
        memory, gains = self._plan_local(self._models(model), model, memory, observed)
        sink, cov = self._plan_sink(memory)
        return memory, (gains, sink), cov

    def apply(
        self, model: Model, gains: Any, means: Array, b: Array, y: Array, noise: Array
    ) -> tuple[Any, Reports]:
        means = gains[0].apply(
            means, self._parts.select(b - model.b[:, None]), split_rows(model, y)
        )
        return means, self._apply_sink(gains[1], means)

    def why_not_deployable(self) -> str:
        return "its estimate is made at a sink, from all parts. There, use its own init and step"

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        """The bound needs each mean and covariance. A sink that keeps the books needs the means."""
        sizes = enumerate(self._parts.sizes)
        return {(i, model.num_nodes): p + p * p * (self.fusion == "bound") for i, p in sizes}

    def free_parameters(
        self, model: Model, cov: Array
    ) -> tuple[Any, Callable[[Any], AbstractFilter]]:
        if self._weights is None or self.fusion != "bound":
            raise TypeError(
                'optimize tunes only the weights of a PartitionedFilter. Give fusion="bound", and '
                "an array of weights."
            )

        def build(roots: Array) -> AbstractFilter:
            return eqx.tree_at(lambda f: f._weights, self, roots**2 / (roots**2).sum())

        return jnp.sqrt(jnp.maximum(self._weights.astype(model.dtype), 1e-8)), build

    def _models(self, model: Model) -> LocalModels:
        if self._local is None:
            return local.cut(self._parts, model)
        return jax.tree.map(lambda array: array.astype(model.dtype), self._local)

    def _start(self, model: Model, books: bool) -> Memory:
        models = self._models(model)
        joint = Joint.start(self._parts, model, models) if books else None
        return Memory(psd.root(models.P0), model.x0, joint)

    def _plan_local(
        self, models: LocalModels, model: Model, memory: Memory, observed: Observed
    ) -> tuple[Memory, LocalGains]:
        parts, before = self._parts, memory.expected_state
        expected = small.saturate(model.A @ before + model.b)
        if self._local is None:
            # The input that makes a part's expected state follow the whole model's.
            drift = parts.select(expected) - small.matvec(models.A, parts.select(before))
            models = models._replace(b=drift)
        roots, gains = local.plan(models, model, memory.roots, observed)
        joint = None if memory.joint is None else memory.joint.advance(parts, model, gains)
        return Memory(roots, expected, joint), gains

    def _plan_sink(self, memory: Memory) -> tuple[Any, Array]:
        if memory.joint is not None:
            root = memory.joint.error_root(self._parts)
            gain, cov = wls.best_gain(self._parts, root, blue.resolution(root.dtype))
            return gain, cov[None]
        weights = self._rule or self._weights
        fused, _ = intersection.intersect(self._parts, small.gram(memory.roots), weights)
        return fused, small.gram(fused.root)[None]

    def _apply_sink(self, sink: Any, means: Array) -> Reports:
        if self.fusion == "optimal":
            return (sink @ self._parts.join(means))[None]
        return sink.mean(self._parts, means)[None]

    def _warn_if_leaking(self, model: Model) -> None:
        if _inputs.in_trace(self, model) or _sound.get(id(self)) is model.A:
            return
        last = model.at((model.steps or 1) - 1)
        local_A = np.asarray(_local_transitions(self, last))
        if nodes := leak.leaking_nodes(self._parts, np.asarray(last.A), local_A):
            _inputs.warn(
                f"PartitionedFilter's error will grow without bound: the local models of nodes "
                f"{nodes[:8]} leave out their coupling to a mode of A that does not decay. Put the "
                "coupled coordinates in one part, or use CentralFilter at the sink, or a "
                "WeightedFilter without one."
            )
        else:
            _sound[id(self)] = model.A
            weakref.finalize(self, _sound.pop, id(self), None)

    def _require_room(self, model: Model, copies: int) -> None:
        rows = model.state_size + sum(self._parts.sizes)
        shape = (copies * rows, rows + model.state_size + model.measurement_size)
        require_fits("The joint covariance of the parts", shape, model.dtype, 'Use fusion="bound".')

    def _read(self, model: Model, ys: Any, at: Any) -> tuple[Array, Model, Any]:
        checks.admit(self, model)
        ys, model = records.as_record(ys, model)
        if ys.ndim != 2:
            raise ValueError("ys must be one record, (steps, meas). Use jax.vmap for a batch.")
        steps = np.arange(len(ys)) if at is None else _inputs.as_array(at, "at")
        if steps.dtype.kind not in "iu" or steps.ndim > 1 or steps.size == 0:
            raise ValueError(f"at must be a row number of ys, or a list of them, not {at!r}.")
        if not _inputs.is_traced(steps) and not -len(ys) <= steps.min() <= steps.max() < len(ys):
            raise ValueError(f"at is {at}, but ys has only {len(ys)} rows.")
        return ys, model, steps

    def _checked(self, model: Model, result: Any) -> Any:
        checks.require_finite(self, model, result)
        return result


@compiled
def _local_transitions(filter_: PartitionedFilter, model: Model) -> Array:
    return filter_._models(model).A
