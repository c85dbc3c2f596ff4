"""Finding a stable start: plain BLUE if it serves, else the best noisy one, else consensus."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import compiled, compiled_briefly
from jdkf.core.base import AbstractFilter
from jdkf.engine import exactness, limit, settle
from jdkf.engine.conditions import Conditions
from jdkf.filters.blue import BlueFilter
from jdkf.filters.weighted import arrays, averaging, causes, greedy
from jdkf.filters.weighted.arrays import Arrays
from jdkf.model import Model
from jdkf.network import Network

# The share of noise before an exchange, and whether short messages may turn.
TRIES = ((1e-4, True), (1e-3, True), (1e-2, True), (1e-1, True), (1e-2, False))
MOST_AVERAGING_STEPS = 5000
# Plain BLUE is not tried if its steps times the squared height would pass this: several seconds.
PLAIN_WORK = 2e7


class Problem(NamedTuple):
    """`build` makes the filter that has some arrays."""

    build: Callable[[Network, Model, Arrays], AbstractFilter]
    model: Model
    network: Network
    conditions: Conditions
    size: int | None
    max_steps: int


class Found(NamedTuple):
    """A start, its mean steady error, and how far it builds up a disturbance."""

    arrays: Arrays
    mse: Float[Array, ""]
    amplification: Float[Array, ""]

    @property
    def cost(self) -> Array:
        return limit.cost(self.mse, self.amplification)


def find(problem: Problem) -> Found:
    """The first kind of start that is firmly stable, or else the least costly of all."""
    height = problem.model.num_nodes * problem.model.state_size
    patience = min(problem.max_steps, max(PLAIN_WORK / height**2, 1000))
    kinds = [_noisy, _averaged]
    if not problem.size and causes.least_settling_steps(problem.model) <= patience:
        kinds.insert(0, _plain)
    found = kinds[0](problem)
    for kind in kinds[1:]:

        def further(found: Found, kind: Callable[[Problem], Found] = kind) -> Found:
            return _better(found, kind(problem))

        if _inputs.is_traced(found):
            found = jax.lax.cond(found.amplification <= limit.FIRM, lambda x: x, further, found)
        elif not found.amplification <= limit.FIRM:
            found = further(found)
    return found


@compiled
def _better(first: Found, second: Found) -> Found:
    return jax.tree.map(lambda a, b: jnp.where(first.cost <= second.cost, a, b), first, second)


def _judge(problem: Problem, found: Arrays, valid: Array) -> Found:
    build, model, network, conditions, *_ = problem
    filter_ = build(network, model, found)
    if not exactness.has_exact(filter_, model, None, conditions):
        filter_, conditions = build(network.replace(loss=None), model, found), Conditions()
    error, built_up, *_ = limit.assess(filter_, model, conditions, jnp.zeros((), model.dtype))
    return _verdict(found, valid, error.mse, built_up)


@compiled
def _verdict(found: Arrays, valid: Array, mse: Array, built_up: Array) -> Found:
    valid &= jnp.isfinite(mse).all()
    return Found(found, *(jnp.where(valid, x, jnp.inf) for x in (mse.mean(), built_up)))


def _plain(problem: Problem) -> Found:
    blue = BlueFilter(problem.network.replace(loss=None))
    return _judge(problem, *_blue_limit(blue, problem.model, problem.max_steps))


@compiled_briefly
def _blue_limit(blue: BlueFilter, model: Model, max_steps: int) -> tuple[Arrays, Array]:
    (local, exchange), settled, *_ = settle.settle(blue, model, max_steps, patient=False)
    found = Arrays(model.rows.join(local[..., 0].T), jnp.moveaxis(exchange[..., 0], -1, 0), None)
    return jax.tree.map(lambda x: jnp.where(settled.all(), x, 0), found), settled.all()


def _noisy(problem: Problem) -> Found:
    best = None
    for seed, (noise, turning) in enumerate(TRIES):
        if turning or problem.size:
            given = (
                jnp.asarray(noise, problem.model.dtype),
                jnp.asarray(turning and bool(problem.size)),
            )
            found = _judge(problem, *_greedy_limit(problem, *given, jnp.asarray(seed, jnp.int32)))
            best = found if best is None else _better(best, found)
    assert best is not None
    return best


@compiled
def _greedy_limit(
    problem: Problem, noise: Array, turning: Array, seed: Array
) -> tuple[Arrays, Array]:
    _, model, network, conditions, size, max_steps = problem
    # News must have time to cross the network several times.
    most = min(max_steps, 300 + 4 * model.num_nodes)
    send = _messages(model, network, size, seed)
    found = greedy.limit(model, network, conditions.missing, noise, send, turning, most)
    return _if_finite(found, jnp.ones((), bool))


def _averaged(problem: Problem) -> Found:
    most = min(problem.max_steps, MOST_AVERAGING_STEPS)
    return _judge(problem, *averaged(problem.model, problem.network, problem.size, most))


@compiled
def averaged(model: Model, network: Network, size: int | None, most: int) -> tuple[Arrays, Array]:
    """The limit of consensus, and whether there is one."""
    return _if_finite(*averaging.limit(model, network, _messages(model, network, size, 0), most))


def _messages(model: Model, network: Network, size: int | None, seed: Array | int) -> Array | None:
    return None if size is None else arrays.generic_messages(model, len(network.links), size, seed)


def _if_finite(found: Arrays, valid: Array) -> tuple[Arrays, Array]:
    valid &= jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(found)]).all()
    return jax.tree.map(lambda x: jnp.where(valid, x, 0), found), valid
