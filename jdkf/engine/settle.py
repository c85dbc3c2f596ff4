"""Running a filter's plan until its gains stop changing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.linalg import affine, small
from jdkf.linalg.iterate import iterate
from jdkf.model import Model

MOST_STEPS = 200_000
FIRST_WINDOW = 32


class Limit(NamedTuple):
    """The last gains, and for each node why the search for their limit ended.

    Attributes:
        settled: The gains are at their limit.
        diverged: The covariance grows without bound.
        failed: The gains are NaN for another cause.
    """

    gains: Any
    settled: Bool[Array, "nodes"]
    diverged: Bool[Array, "nodes"]
    failed: Bool[Array, "nodes"]


def require_constant(model: Model, purpose: str, name: str = "model") -> None:
    checks.require_linear(model, purpose, name)
    if model.steps is not None:
        raise ValueError(
            f"{purpose} needs a {name} that is constant in time, but "
            f"{', '.join(model.varying())} has a time axis."
        )


def fresh_probe(filter_: AbstractFilter, model: Model) -> Any:
    """How the filter's means depend on its start, with a column for each coordinate."""
    identity = jnp.eye(model.state_size, dtype=model.dtype)
    return affine.linear_part(lambda x0: filter_.init_means(model, x0), identity)


def push_probe(filter_: AbstractFilter, model: Model, gains: Any, probe: Any) -> tuple[Any, Array]:
    """Advance a probe by a step. Also return how much of it is left in each node's report."""
    columns = model.state_size
    sizes = (model.state_size, model.measurement_size, filter_.noise_size(model))
    b, y, noise = (jnp.zeros((size, columns), model.dtype) for size in sizes)
    model, gains = jax.lax.stop_gradient((model, gains))
    probe, left = affine.linear_part(lambda x: filter_.apply(model, gains, x, b, y, noise), probe)
    return jax.lax.stop_gradient((jax.tree.map(small.saturate, probe), jnp.abs(left).max((1, 2))))


def settle(
    filter_: AbstractFilter, model: Model, most: int = MOST_STEPS, *, patient: bool = True
) -> Limit:
    """The limit of the gains on a constant model without gaps.

    A node has settled when its covariance has stopped moving and it has forgotten its start. The
    second test catches slow modes, and lets derivatives converge when `P0` is already the limit.
    Unless `patient`, the search also ends once the recursion goes round in circles.
    """
    observed = jnp.ones(model.measurement_size, bool)
    eps = float(jnp.finfo(model.dtype).eps)
    memory = filter_.init_plan(model)
    if not jax.tree.leaves(memory):
        return Limit(filter_.plan(model, memory, observed, None)[1], ~_no(1), _no(1), _no(1))
    A, given = jax.lax.stop_gradient((model.A, jnp.diagonal(model.P0 + model.Q)))
    # A coordinate with no variance of its own takes its units from those that drive it.
    for _ in range(2):
        given = jnp.where(given > 0, given, A**2 @ given)
    scale = given.sum()

    def advance(state: dict[str, Any]) -> tuple[dict[str, Any], Array]:
        memory, gains, cov = filter_.plan(model, state["memory"], observed, None)
        probe, left = push_probe(filter_, model, gains, state["probe"])
        if cov is None:
            size = jnp.zeros_like(left)
            moves = jax.tree.map(lambda a, b: _moves(a, b, eps**0.75), gains, state["gains"])
            moving = jnp.any(jnp.array(jax.tree.leaves(moves)))
        else:
            cov = jax.lax.stop_gradient(cov)
            variances = jnp.diagonal(cov, axis1=1, axis2=2)
            size = variances.sum(1)
            deviations = jnp.sqrt(eps**0.75 * variances + eps**2 * scale)
            allowed = deviations[:, :, None] * deviations[:, None]
            moving = (jnp.abs(cov - state["cov"]) > allowed).any((1, 2))
        broken = jnp.isnan(size + left)
        peak = jnp.fmax(state["peak"], size)
        # Past this size, rounding alone would let the node see a growing mode that it cannot. But
        # a stable process may be as large, so the verdict waits until the powers of `A` tell.
        power = small.saturate(A @ state["power"])
        reach = jnp.abs(power).max()
        large = (peak > 1e-3 / eps**2 * scale) & (reach > eps**0.5)
        diverged = large | (broken & (peak.max() > 1e3 * scale))
        waiting = large & ~broken & (reach < small.ceiling(model.dtype))
        decided = (left <= eps**0.5) | (left > 1 / eps**2)
        settled = ~moving & decided & ~diverged & ~broken
        after = {"memory": memory, "gains": gains, "cov": cov, "probe": probe, "peak": peak}
        after |= {"power": power, "verdicts": (settled, diverged, broken & ~diverged)}
        done = ((settled | diverged | broken) & ~waiting).all()
        if not patient:
            after["window"], circling = _watch(state["window"], _tracked(after), _tracked(state))
            done |= circling & jnp.any(moving)
        return after, done

    shapes = jax.eval_shape(lambda: filter_.plan(model, memory, observed, None)[1:])
    gains, cov = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    probe = jax.lax.stop_gradient(fresh_probe(filter_, model))
    nodes = len(jax.eval_shape(lambda: push_probe(filter_, model, gains, probe)[1]))
    start = {"memory": memory, "gains": gains, "cov": cov, "probe": probe, "power": A}
    start |= {"peak": jnp.zeros(nodes, model.dtype), "verdicts": (_no(nodes),) * 3}
    if not patient:
        zero, length = jnp.zeros((), model.dtype), jnp.array(max(FIRST_WINDOW, nodes), int)
        start["window"] = _Window(0 * length, length, _tracked(start), zero, zero, zero + jnp.inf)
    end, _ = iterate(advance, start, most)
    return Limit(end["gains"], *end["verdicts"])


class _Window(NamedTuple):
    """A stretch of steps: where it began, and the sum and the largest of its relative moves."""

    step: Array
    end: Array
    origin: list[Array]
    path: Array
    largest: Array
    previous: Array


def _tracked(state: dict[str, Any]) -> list[Array]:
    """Each node's variances or, failing those, each array of gains as one row."""
    if state["cov"] is not None:
        return [jnp.diagonal(state["cov"], axis1=1, axis2=2).reshape(-1, 1)]
    leaves = jax.lax.stop_gradient(jax.tree.leaves(state["gains"]))
    return [leaf.reshape(1, -1) for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]


def _watch(window: _Window, new: list[Array], old: list[Array]) -> tuple[_Window, Array]:
    """Note a step. Also return whether it ends a window whose moves neither shrank nor led away.

    Each window is as long as all before it, so moves that shrink as `1 / step` are seen to halve.
    """

    def distance(others: list[Array]) -> Array:
        largest = jnp.zeros_like(window.path)
        for a, b in zip(new, others, strict=True):
            # Against the smaller, a long way in one direction is at least the sum of its steps.
            size = jnp.minimum(jnp.abs(a), jnp.abs(b)).max(1, keepdims=True, initial=0)
            moves = (jnp.abs(a - b) / size).astype(largest.dtype)
            largest = jnp.maximum(largest, jnp.nan_to_num(moves).max(initial=0))
        return largest

    move, step = distance(old), window.step + 1
    path, largest = window.path + move, jnp.maximum(window.largest, move)
    circling = (largest > 0.7 * window.previous) & (distance(window.origin) < path / 4)
    going = window._replace(step=step, path=path, largest=largest)
    fresh = _Window(step, 2 * step, new, 0 * path, 0 * path, largest)
    ends = step == window.end
    return jax.tree.map(lambda a, b: jnp.where(ends, a, b), fresh, going), ends & circling


def _no(nodes: int) -> Array:
    return jnp.zeros(nodes, bool)


def _moves(new: Array, old: Array, tolerance: float) -> Array:
    if not jnp.issubdtype(new.dtype, jnp.floating):
        return (new != old).any()
    return (jnp.abs(new - old) > tolerance * jnp.abs(new).max(initial=0)).any()


def has_stopped(new: Any, old: Any) -> Bool[Array, ""]:
    """Whether two values of a plan's memory are the same but for rounding."""

    def moves(a: Array, b: Array) -> Array:
        floating = jnp.issubdtype(a.dtype, jnp.floating)
        return _moves(a, b, 8 * float(jnp.finfo(a.dtype).eps) if floating else 0)

    return ~jnp.array(jax.tree.leaves(jax.tree.map(moves, new, old)), bool).any()
