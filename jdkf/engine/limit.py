"""A filter's error in the limit of many steps, and how firmly stable the filter is."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf import _inputs
from jdkf._compile import compiled_briefly
from jdkf.core.base import AbstractFilter
from jdkf.engine import errors, settle
from jdkf.engine.conditions import Conditions
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.gating import GatedStep, fold_gated
from jdkf.engine.planned import Map, fold_start, fold_step
from jdkf.linalg import affine, gated, stationary
from jdkf.model import Model

T = TypeVar("T")
Solve = Callable[[Map, Map | None, int], stationary.Moments]

# A filter that builds a disturbance's variance up by no more than this bears float32's rounding.
FIRM = 1e6


class LimitError(NamedTuple):
    """The fields of a `SteadyError`."""

    mse: Float[Array, "nodes"]
    cov: Float[Array, "nodes state state"]
    bias: Float[Array, "nodes state"]
    converged: Bool[Array, ""]


class Assessment(NamedTuple):
    """A filter's error, and how firmly stable it is.

    Attributes:
        amplification: How far it builds up a disturbance; `inf` if any mode is unstable.
        variances: Those of the errors of its means, in their order.
        refined: Whether working these out took `refine`.
    """

    error: LimitError
    amplification: Float[Array, ""]
    variances: Float[Array, "height"]
    refined: bool


def limit_error(
    filter_: AbstractFilter,
    model: Model,
    truth: Model | None,
    conditions: Conditions,
    *,
    refine: bool,
    rough: bool = False,
    max_steps: int = settle.MOST_STEPS,
    by_node: bool = False,
) -> tuple[LimitError, Bool[Array, ""]]:
    """The error, and whether rounding has spoilt it, which `refine` mends where it can.

    Unless `by_node`, gates that make one node diverge give `inf` at all, which is quicker.
    """
    system = ErrorSystem.of(filter_, model, truth, conditions)
    return _limit(system, refine, rough, max_steps, by_node)[:2]


def refining(function: Callable[..., tuple[T, Array]], *args: Any, **options: Any) -> T:
    """Call with `refine` only if rounding spoils the result, since that is slow to compile."""
    if not _inputs.in_trace(args):
        result, spoilt = function(*args, refine=False, **options)
        if not spoilt:
            return result
    return function(*args, refine=True, **options)[0]


def assess(
    filter_: AbstractFilter, model: Model, conditions: Conditions, leak: Array
) -> Assessment:
    """A mode may grow by the share `leak` in a step. No result has a derivative."""
    return refining(_assess, filter_, model, conditions, leak)


def cost(mse: Array, amplification: Array) -> Array:
    """A start's error, with what rounding may add. It is `inf` for an unstable filter."""
    total = mse * (1 + 0.01 * amplification / FIRM)
    return jnp.where(jnp.isnan(total), jnp.inf, total)


@compiled_briefly
def _assess(
    filter_: AbstractFilter, model: Model, conditions: Conditions, leak: Array, *, refine: bool
) -> tuple[Assessment, Array]:
    filter_, model, conditions = errors.frozen((filter_, model, conditions))
    system = ErrorSystem.of(filter_, model, None, conditions)
    error, spoilt, to_carry, stages = _limit(system, refine, False, settle.MOST_STEPS, False)
    height = affine.height(system.carry_like()[0])
    F = (1 - leak) * to_carry.carried[:height, :height]
    firmness = gated.amplification(F, stages, _noise(to_carry, height))
    return Assessment(error, *firmness, refined=refine), spoilt


def _limit(
    system: ErrorSystem, refine: bool, rough: bool, max_steps: int, by_node: bool
) -> tuple[LimitError, Array, Map, list[gated.Stage]]:
    limit, state = settle.settle(system.filter, system.model, max_steps), system.model.state_size
    root, start = fold_start(system)

    def solve(to_carry: Map, to_outputs: Map | None, block: int) -> stationary.Moments:
        return stationary.moments(to_carry, to_outputs, root, start, block, refine, rough)

    if system.conditions.is_random(system.filter):
        step = fold_gated(system, 0)
        to_carry, stages = step.to_carry, step.stages
        moments = _gated_moments(step, solve, root, state, by_node)
    else:
        (to_carry, to_errors), stages = fold_step(system, 0, limit.gains), []
        moments = solve(to_carry, to_errors, state)
    cov, bias, settled, diverged, spoilt = moments
    mse = jnp.trace(cov, axis1=1, axis2=2) + (bias**2).sum(1)
    mse, cov, bias = errors.infinite_where(diverged | limit.diverged, (mse, cov, bias))
    mse = jnp.where(limit.failed, jnp.nan, mse)
    error = LimitError(mse, cov, bias, (settled & limit.settled).all())
    return error, spoilt.any(), to_carry, stages


def _noise(to_carry: Map, height: int) -> Array:
    return to_carry.fresh[:height] @ to_carry.fresh[:height].T


def _gated_moments(
    step: GatedStep, solve: Solve, root: Array, state: int, by_node: bool
) -> stationary.Moments:
    mean, signals = _mean_system(step, solve, state)
    signals = [
        _without_rounding(*pair, root) for pair in zip(signals, step.to_signals, strict=True)
    ]
    F, stages = step.loop, step.stages
    source = gated.spread(stages, gated.noises(stages, None, signals))
    problem, lost = (F, stages, source, _noise(step.to_carry, len(F))), mean.diverged
    if by_node:
        fixed = jax.lax.stop_gradient(problem)
        _, solved, positive = gated.limit(*fixed)
        none = jnp.zeros(len(F), bool)
        growing = jax.lax.cond(solved & positive, lambda *_: none, gated.growing, *fixed)
        problem = gated.without(growing, *problem)
        reached = step.added(jnp.diag(growing.astype(F.dtype)), None, state)[1]
        lost |= reached.any((1, 2))
    cov, solved, positive = gated.limit(*problem)
    added = step.added(cov, signals, state)[1]
    lost |= ~positive
    cov = mean.cov + (added + added.swapaxes(1, 2)) / 2
    return mean._replace(cov=cov, settled=mean.settled & solved & ~lost, diverged=lost)


def _without_rounding(moments: Array, to_signals: Map, root: Array) -> Array:
    """A constant that cancels in a signal leaves rounding, which its mode would add up for ever."""
    gross = (to_signals.carried**2 @ (root**2).sum(1)).reshape(moments.shape[:2])
    real = ~(jnp.diagonal(moments, axis1=1, axis2=2) < jnp.finfo(root.dtype).eps ** 2 * gross)
    return jnp.where(real[:, :, None] & real[:, None], moments, 0)


def _mean_system(
    step: GatedStep, solve: Solve, state: int
) -> tuple[stationary.Moments, list[Array]]:
    """The moments of the errors, and each stage's `E[s s']`, with every gate at its mean."""
    shapes: list[tuple[int, ...]] = [(len(step.to_errors.fresh) // state, state)]
    shapes += [stage.signals.shape[:2] for stage in step.stages]
    block = max(size for _, size in shapes)

    def join(*matrices: Array) -> Array:
        padded = (
            jnp.pad(
                matrix.reshape(*shape, matrix.shape[1]), [(0, 0), (0, block - shape[1]), (0, 0)]
            )
            for matrix, shape in zip(matrices, shapes, strict=True)
        )
        return affine.pack(list(padded))

    outputs = jax.tree.map(join, step.to_errors, *step.to_signals)
    joined, first, parts = solve(step.to_carry, outputs, block), 0, []
    for count, size in shapes:
        cov, bias, *verdicts = (array[first : first + count] for array in joined)
        parts.append(stationary.Moments(cov[:, :size, :size], bias[:, :size], *verdicts))
        first += count
    # A signal that diverges has already made every node that it reaches diverge.
    signals = [
        jnp.where(lost[:, None, None], 0, cov + bias[:, :, None] * bias[:, None])
        for cov, bias, _, lost, _ in parts[1:]
    ]
    spoilt = jnp.broadcast_to(joined.spoilt.any(), shapes[0][0])
    return parts[0]._replace(settled=parts[0].settled & ~spoilt, spoilt=spoilt), signals
