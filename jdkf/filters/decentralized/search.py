"""Finding a stable start: the greedy gains if they serve, and else what a descent makes of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdkf import _inputs, _threads
from jdkf._compile import compiled
from jdkf.engine import errors, limit
from jdkf.filters.decentralized import descent, greedy, step
from jdkf.filters.decentralized.greedy import Problem
from jdkf.filters.decentralized.step import Gains
from jdkf.filters.weighted.arrays import typical_variances
from jdkf.linalg import gated
from jdkf.model import Model

# The shares of noise on shared copies, in the order in which they are tried.
NOISES = (1e-6, 1e-4, 1e-2)
# How far from the recursion's early gains each descent starts.
JOLTS = (0.0, 1.0, -1.0, 3.0, -3.0)
EARLY = 5
# The recursion takes about this many products of two numbers at most, and a descent's starts too.
WORK = 3e10


class Found(NamedTuple):
    """Gains, about their steady error, and how far they build up a disturbance."""

    gains: Gains
    mse: Float[Array, ""]
    amplification: Float[Array, ""]
    settled: Bool[Array, ""]

    @property
    def cost(self) -> Array:
        return limit.cost(self.mse, self.amplification)

    @property
    def serves(self) -> Array:
        return self.settled & (self.amplification <= limit.FIRM)


def find(problem: Problem) -> Found:
    """The first gains that have settled and are firmly stable, or else the least costly of all."""
    layout, dtype = problem.layout, problem.model.dtype
    entries = sum(map(len, layout.supports))
    most = np.int32(np.clip(WORK / (4 * entries * len(layout.node)), 300, greedy.MOST_STEPS))
    noises = np.asarray(NOISES if len(layout.link) else NOISES[:1], dtype)
    # A share below the rounding is none.
    noises = np.maximum(noises, 1000 * np.finfo(dtype).eps)

    def recursion(noise: Any) -> Found:
        gains, _, settled = greedy.limit(problem, jnp.asarray(noise), most)
        return _judge(problem, gains, settled)

    def noisier(noise: Any, found: Found) -> Found:
        return _better(found, recursion(noise))

    found = recursion(noises[0])
    for noise in np.unique(noises)[1:]:
        found = _unless_served(found, functools.partial(noisier, noise))
    return _unless_served(found, functools.partial(_descended, errors.frozen(problem), noises[-1]))


def _unless_served(found: Found, further: Callable[[Found], Found]) -> Found:
    if _inputs.is_traced(found):
        return jax.lax.cond(found.serves, lambda same: same, further, found)
    return found if found.serves else further(found)


def _descended(problem: Problem, noise: Any, found: Found) -> Found:
    """Descend over ever longer horizons, from one start after another."""
    layout, horizons = problem.layout, jnp.asarray(descent.HORIZONS, jnp.int32)
    early, variances = _early(problem, *greedy.limit(problem, jnp.asarray(noise), np.int32(EARLY)))
    each = 4 * sum(map(len, layout.supports)) * descent.COLUMNS * descent.STEPS
    starts = int(np.clip(WORK / (each * sum(descent.HORIZONS)), 1, len(JOLTS)))
    jolts = jnp.asarray(JOLTS, problem.model.dtype)

    def attempt(state: tuple[Array, Gains, Found]) -> tuple[Array, Gains, Found]:
        number, gains, best = state
        start, stage = jnp.divmod(number, len(horizons))
        gains = jax.tree.map(lambda a, b: jnp.where(stage == 0, a, b), early, gains)
        jolt = jnp.where(stage == 0, jolts[start], 0)
        gains = descent.descend(problem, gains, variances, horizons[stage], jolt)
        return number + 1, gains, _better(best, _judge(problem, gains, jnp.ones((), bool)))

    def unfinished(state: tuple[Array, Gains, Found]) -> Array:
        return (state[0] < starts * len(horizons)) & ~state[2].serves

    state = jnp.zeros((), jnp.int32), early, errors.frozen(found)
    if _inputs.in_trace(state):
        return jax.lax.while_loop(unfinished, attempt, state)[2]
    while unfinished(state):
        _threads.stop_if_abandoned()
        state = attempt(state)
    return state[2]


@compiled
def _early(problem: Problem, gains: Gains, variances: Array, _: Array) -> tuple[Gains, Array]:
    variances = variances[problem.layout.owned]
    return gains, jnp.where(variances > 0, variances, typical_variances(problem.model))


@compiled
def _better(first: Found, second: Found) -> Found:
    """The less costly. If the second would end the search, a better first one ends it too."""
    best = jax.tree.map(lambda a, b: jnp.where(first.cost < second.cost, a, b), first, second)
    return best._replace(settled=best.settled | second.serves)


def _dense(problem: Problem, gains: Gains) -> tuple[Array, Array, Array, Array]:
    """With gaps at their mean: the loop, and the maps from `b` and `y`, and to the innovation."""
    layout, model, missing = problem
    A, C, K, D, W = step.matrices(layout, model, gains)
    passed = 1 if missing is None else 1 - missing[:, None]

    def fused(z: Array) -> Array:
        return z + W @ (D @ z)

    def corrected(p: Array) -> Array:
        return fused(p - K @ (passed * (C @ p)))

    copying = jnp.eye(model.state_size, dtype=model.dtype)[layout.coordinate]
    return corrected(A.dense()), corrected(copying), fused(K.dense()), C @ A.dense()


@compiled
def _judge(problem: Problem, gains: Gains, settled: Array) -> Found:
    """Prove stability in every direction, also in those that no noise excites."""
    layout, model, missing = problem = errors.frozen(problem)
    F, from_b, from_y, seen = _dense(problem, jax.lax.stop_gradient(gains))
    stages = []
    if missing is not None:
        stages = [gated.Stage(seen[:, None], (), missing * (1 - missing), from_y[:, :, None])]
        from_y *= 1 - missing[None]
    noise = from_b @ model.Q @ from_b.T + from_y @ model.dense_R @ from_y.T
    amplification, variances = gated.amplification(F, stages, noise)
    return Found(gains, variances[layout.owned].sum(), amplification, settled)


def why_unstable(problem: Problem, gains: Gains) -> str:
    """Where the error grows under the last gains that were tried, and what might help."""
    layout, model, missing = problem
    values, vectors = np.linalg.eig(np.asarray(compiled(_dense)(problem, gains)[0], float))
    growth = np.abs(values).max()
    if missing is not None and growth < 1:
        return "They bear no such gaps. Lower missing, or add a sensor."
    mode = vectors[:, np.abs(values).argmax()]
    copy = (np.abs(mode) ** 2 / np.asarray(typical_variances(model))[layout.coordinate]).argmax()
    where = (
        f"A mode of the error does not decay (|eigenvalue| = {growth:.4g}), mostly in coordinate "
        f"{layout.coordinate[copy]} at node {layout.node[copy]}. "
    )
    if _is_unseen(model, mode[layout.owned]):
        return where + "No sensor sees it, so no filter is stable. Add a sensor."
    return where + "There may be none with this pattern and these links: let it use more rows."


def _is_unseen(model: Model, mode: np.ndarray) -> bool:
    C, mode = np.asarray(model.C.stacked, float), mode / np.abs(mode).max(initial=1e-300)
    size = np.abs(C) @ np.sqrt(typical_variances(model))
    size *= np.abs(mode / np.sqrt(typical_variances(model))).max()
    return bool((np.abs(C @ mode) <= np.finfo(model.dtype).eps ** 0.5 * size).all() and mode.any())
