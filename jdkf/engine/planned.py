"""An error system with the gains of every step worked out.

Planning is the only stage that is compiled for each kind of filter. A small filter comes out of it
as plain matrices, so the evaluators that follow compile once per shape.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import DENSE_LIMIT_BYTES, compiled, compiled_briefly, hurried
from jdkf.core.base import AbstractFilter
from jdkf.core.program import held_numbers
from jdkf.engine import footprint, linearity
from jdkf.engine.conditions import Conditions
from jdkf.engine.errors import Errors, ErrorSystem, is_curved
from jdkf.engine.settle import has_stopped
from jdkf.engine.span import Span
from jdkf.linalg import affine, small
from jdkf.model import AbstractModel, Model

Finish = Callable[[Array], Array]

# Up to this many carried numbers, dense products beat work along the links.
FOLD_ERRORS = 192
# Up to this many numbers in all nodes' estimates, optimising a plan's program would not pay.
BRIEF = 64


class Map(NamedTuple):
    """`carried @ carry + fresh @ normals + offset`."""

    carried: Float[Array, "*steps rows height"]
    fresh: Float[Array, "*steps rows noise"]
    offset: Float[Array, "*steps rows 1"] | None

    def __call__(self, carry: Array, normals: Array) -> Array:
        # Two products are faster than one, whose operand would first be copied together.
        result = self.carried @ carry + self.fresh @ normals
        return result if self.offset is None else result + self.offset


def fold_step(system: ErrorSystem, step: Array | int, gains: Any) -> tuple[Map, Map | None]:
    """The maps to the next carry and to the errors. The second is `None` if they are the same."""

    def move(carry: Any, normals: Array) -> tuple[Array, Array | None]:
        carry, errors = system.advance(step, gains, carry, normals)
        return affine.pack(carry), None if errors is carry[0] else affine.pack(errors)

    return fold_maps(system, move, system.noise_size)


def fold_maps(system: ErrorSystem, move: Callable[[Any, Array], Any], fresh: int) -> Any:
    """A `Map` for each array that `move` makes of a carry and `fresh` further numbers."""

    def as_map(matrix: Array, constant: Array | None = None) -> Map:
        carried, fresh = jnp.split(matrix, [affine.height(like)], axis=1)
        return Map(carried, fresh, None if constant is None else constant[:, :1])

    like = system.carry_like()
    units = affine.unit_columns((like, jnp.zeros((fresh, 1), system.model.dtype)))
    if not system.tracks_state:
        return jax.tree.map(as_map, move(*units))
    constants, matrices = jax.jvp(move, jax.tree.map(jnp.zeros_like, units), units)
    return jax.tree.map(as_map, matrices, constants)


def fold_start(system: ErrorSystem) -> tuple[Array, Array]:
    """The first carry as `root @ normals + mean`."""
    return affine.fold(system.start, system.model.x0[:, None])


def _as_it_is(array: Array) -> Array:
    return array


class Planned(eqx.Module):
    """A linear system from normal numbers to errors, and the covariances that are reported."""

    gains: Any
    covariances: Float[Array, "room nodes state state"] | None
    span: Span
    state_size: int = eqx.field(static=True)
    noise_size: int = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    @property
    def reported(self) -> Float[Array, "steps nodes state state"] | None:
        return self.span.cut(self.covariances)

    @abc.abstractmethod
    def start(self, normals: Float[Array, "state columns"]) -> Any:
        """The carry before the first step."""

    @abc.abstractmethod
    def apply(
        self, step: Array, gains: Any, carry: Any, normals: Array, finish: Finish = _as_it_is
    ) -> tuple[Any, Errors]:
        """The next carry, and each node's estimate less the true state, under one step's gains.

        `finish` is applied to both, and only once where they are the same numbers.
        """


class Folded(Planned):
    """Every stage and round of a step multiplied out. The gains are the maps of `fold_step`."""

    first: tuple[Array, Array]

    def start(self, normals: Array) -> Array:
        return self.first[0] @ normals + self.first[1]

    def apply(
        self, step: Array, gains: Any, carry: Array, normals: Array, finish: Finish = _as_it_is
    ) -> tuple[Array, Errors]:
        to_carry, to_errors = gains
        after = finish(to_carry(carry, normals))
        errors = after if to_errors is None else finish(to_errors(carry, normals))
        return after, errors.reshape(-1, self.state_size, errors.shape[-1])


class Sparse(Planned):
    """The filter's own `apply`, which works along the links."""

    system: ErrorSystem

    def start(self, normals: Array) -> Any:
        return self.system.start(normals)

    def apply(
        self, step: Array, gains: Any, carry: Any, normals: Array, finish: Finish = _as_it_is
    ) -> tuple[Any, Errors]:
        return jax.tree.map(finish, self.system.advance(step, gains, carry, normals))


def at(tree: Any, step: Array | int) -> Any:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, step, keepdims=False), tree)


def require_steps_fit(
    filters: list[Any], model: AbstractModel, steps: int, stored: int = 0
) -> None:
    """Refuse so many steps that each node's covariances, and `stored` bytes more, would not fit."""
    held = sum(held_numbers(filter_, model) for filter_ in filters)
    results = steps * held * model.state_size * model.dtype.itemsize
    # A result is copied a few times on its way out.
    footprint.require_room(f"Evaluating {steps:,} steps", stored + 4 * results, "Use fewer steps.")


def plan_errors(
    filter_: AbstractFilter,
    model: Model,
    truth: Model | None,
    steps: int,
    conditions: Conditions | None = None,
    unbiased: bool | None = None,
) -> Planned:
    """The plan of a filter whose runs share their gains."""
    conditions, unbiased = (
        conditions or Conditions(),
        filter_.unbiased if unbiased is None else unbiased,
    )
    span = Span.of(steps, model, fixed=_inputs.in_trace(filter_, model, truth, conditions))
    with hurried(span.given is not None and held_numbers(filter_, model) <= BRIEF):
        return _plan_errors(
            as_data(filter_, model, conditions), model, truth, span, conditions, unbiased
        )


def plan_covariances(
    filter_: AbstractFilter, model: Model, steps: int, conditions: Conditions
) -> Float[Array, "steps nodes state state"]:
    """What a filter reports, without the gains. That is less to compile and to store."""
    span = Span.of(steps, model, fixed=_inputs.in_trace(filter_, model, conditions))
    require_steps_fit([filter_], model, span.room)
    with hurried(span.given is not None and held_numbers(filter_, model) <= BRIEF):
        return span.cut(_covariances(filter_, model, span, conditions))


@compiled_briefly
def _covariances(
    filter_: AbstractFilter, model: Model, span: Span, conditions: Conditions
) -> Array:
    def plan(memory: Any, step: Array) -> tuple[Any, Any]:
        memory, _, cov = filter_.plan(model.at(step), memory, *conditions.at(model, step))
        return memory, cov

    return span.scan(plan, filter_.init_plan(model.at(0)))


def as_data(filter_: AbstractFilter, model: Model, conditions: Conditions) -> AbstractFilter:
    """An equal filter for a shared plan, with its graph as data if the plan will be folded."""
    if conditions.is_random(filter_) or conditions.links is not None:
        return filter_
    folds = model.is_linear and model.num_nodes * model.state_size <= FOLD_ERRORS
    return (
        filter_.as_data() if folds and not _inputs.in_trace(filter_, model, conditions) else filter_
    )


@compiled_briefly
def _plan_errors(
    filter_: AbstractFilter,
    model: Model,
    truth: Model | None,
    span: Span,
    conditions: Conditions,
    unbiased: bool | None,
) -> Planned:
    system, steps = ErrorSystem.of(filter_, model, truth, conditions, unbiased), span.room
    height = affine.height(system.carry_like())
    stored = steps * height * (height + system.noise_size) * model.dtype.itemsize
    is_affine = not system.nonlinear and system.conditions.law is None
    # A carry that outgrows the nodes' estimates is in stages, most of which do not meet.
    most = min(max(held_numbers(filter_, model), BRIEF), FOLD_ERRORS)
    folds = is_affine and height <= most and stored <= DENSE_LIMIT_BYTES

    def plan(carry: tuple[Any, Any], step: Array) -> tuple[Any, Any]:
        memory, gains, cov = system.plan(carry[0], step)
        variances = carry[1]
        if cov is not None and len(cov) in (1, model.num_nodes):
            variances = jnp.zeros_like(variances) + small.diagonal(jnp.moveaxis(cov, 0, -1)).astype(
                model.dtype
            )
        return (memory, variances), (fold_step(system, step, gains) if folds else gains, cov)

    schedules = model.steps, system.truth.steps, conditions.observed, conditions.links
    constant = all(each is None for each in schedules)
    start = (
        filter_.init_plan(model.at(0)),
        jnp.zeros((model.state_size, model.num_nodes), model.dtype),
    )
    gains, cov = span.scan(plan, start, _has_settled if constant else None)
    require_steps_fit([filter_], model, steps, footprint.size((gains, cov)))
    common = (gains, cov, span, model.state_size, system.noise_size, model.dtype)
    return Folded(*common, fold_start(system)) if folds else Sparse(*common, system)


def _has_settled(new: tuple[Any, Array], old: tuple[Any, Array]) -> Array:
    """The memory is judged by its largest entries, so each reported variance is judged too."""
    level = jnp.abs(new[1] - old[1]) <= 8 * jnp.finfo(new[1].dtype).eps * new[1]
    reports = new[1].any() | (not jax.tree.leaves(new[0]))
    return has_stopped(new[0], old[0]) & level.all() & reports


_unplanned = compiled(ErrorSystem.of)


def source_of(
    filter_: AbstractFilter, model: Model, truth: Model | None, steps: int, conditions: Conditions
) -> Planned | ErrorSystem:
    """One plan for all runs, unless gaps, lost messages or the data give each its own gains."""
    if is_curved(model, truth):
        return _unplanned(filter_, model, truth, conditions)
    filter_ = as_data(filter_, model, conditions)
    unbiased = linearity.known_unbiased(filter_, model, conditions)
    if not filter_.is_vouched_for or filter_.known_nonlinearity(model):
        linearity.warn_if_state_is_rounded(filter_, truth or model, steps)
    if conditions.is_random(filter_) or filter_.keeps_runs_apart(model):
        return _unplanned(filter_, model, truth, conditions, unbiased)
    return plan_errors(filter_, model, truth, steps, conditions, unbiased)
