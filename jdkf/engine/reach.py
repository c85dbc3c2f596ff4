"""How far a measurement really gets through a filter in a step, whatever the filter says."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jdkf._compile import compiled_briefly, require_fits
from jdkf.core.base import AbstractFilter
from jdkf.model import Model
from jdkf.network import Network

# The impulses come after this many steps, so that gains which start at zero are in use.
WAIT, LAGS = 4, 4


class Timing(NamedTuple):
    """A latency and the exchanges per step, which are `None` if no number would do."""

    latency: int
    rounds: float | None


def timing(filter_: AbstractFilter, model: Model, network: Network, steps: int) -> Timing:
    """The least that the filter needs of the network, and no less than it says that it takes."""
    latency, rounds = network.latency, filter_.declared_rounds(model)
    if filter_.is_vouched_for:
        return Timing(latency, rounds)
    shape = (model.num_nodes, model.state_size, model.measurement_size)
    require_fits("The reach of a filter", shape, model.dtype, "")
    hops = network.graph.hops[model.rows.owner].T
    reached = np.asarray(_reached(filter_, model, min(steps, WAIT + LAGS)))
    farthest = np.where(reached, hops[None], 0).max((1, 2))
    latency = 0 if farthest[0] else latency
    if np.isinf(farthest).any():
        return Timing(latency, None)
    exchanges = np.maximum(np.arange(len(farthest)) + 1 - latency, 1)
    return Timing(latency, max(rounds, math.ceil((farthest / exchanges).max())))


@compiled_briefly
def _reached(filter_: AbstractFilter, model: Model, steps: int) -> Bool[Array, "lags nodes meas"]:
    """Which reports an impulse on each entry has changed, step by step after it."""
    size, meas, dtype = model.state_size, model.measurement_size, model.dtype
    first, observed = max(steps - LAGS, 0), jnp.ones(meas, bool)
    # The last column has no impulse. The others' are large enough to pass a dead zone.
    impulses = 30 * jnp.eye(meas, meas + 1, dtype=dtype) * jnp.sqrt(_spread(model.at(0)))[:, None]
    b, noise = (jnp.zeros((rows, meas + 1), dtype) for rows in (size, filter_.noise_size(model)))

    def advance(carry: tuple[Any, Any], step: Array) -> tuple[tuple[Any, Any], Array]:
        now = model.at(step)
        memory, gains, _ = filter_.plan(now, carry[0], observed, None)
        y = jnp.where(step == first, impulses, 0)
        means, reports = filter_.apply(now, gains, carry[1], b, y, noise)
        return (memory, means), jnp.abs(reports[..., :-1] - reports[..., -1:])

    start = filter_.init_plan(model.at(0)), filter_.init_means(model.at(0), b)
    changes = jax.lax.scan(advance, start, jnp.arange(steps))[1][first:]
    rounding = 100 * float(jnp.finfo(dtype).eps) * changes.max((0, 1), keepdims=True)
    return (changes > rounding).any(2)


def _spread(model: Model) -> Array:
    """About the variance of each first innovation."""
    noise = jnp.diagonal(model.node_sensors()[1])
    return model.C.stacked**2 @ jnp.diagonal(model.P0 + model.Q) + model.rows.join(noise)
