"""Choosing the start and the route of a weighted design by the size of the problem."""

from typing import Any

import jax

from jdkf._progress import Advance
from jdkf.design import optimize
from jdkf.design.optimize import Design
from jdkf.engine import exactness
from jdkf.filters.weighted import WeightedFilter
from jdkf.model import Model
from jdkf.network import Network

# The most numbers in all nodes' states for which dense work takes about a minute on two cores.
DENSE_START, EXACT, EXACT_IF_RANDOM = 500, 250, 100


def is_dense(model: Model) -> bool:
    """Whether `first_filter` can afford greedy BLUE."""
    return model.num_nodes * model.state_size <= DENSE_START


def first_filter(model: Model, network: Network, missing: Any, size: int | None) -> WeightedFilter:
    if is_dense(model):
        return WeightedFilter.from_blue(model, network, message_size=size, missing=missing)
    return WeightedFilter.from_consensus(model, network, message_size=size)


def improve(
    start: WeightedFilter,
    model: Model,
    truth: Model | None,
    missing: Any,
    advance: Advance,
    *,
    loss: str = "mean",
    max_steps: int = 500,
    key: jax.Array | None = None,
) -> tuple[Design, str]:
    """The design, and the name of its route."""
    task = optimize.read_task(start, model, loss, None, truth, missing)
    most = EXACT_IF_RANDOM if task.conditions.is_random(start) else EXACT
    possible = exactness.has_exact(start, task.model, truth, task.conditions)
    if not possible or model.num_nodes * model.state_size > most:
        try:
            key = jax.random.key(0) if key is None else key
            return optimize.solve(task, key, max_steps, advance), "sampled"
        except ValueError:
            # A filter may be stable, and yet forget too slowly to be sampled.
            if not possible or not is_dense(model):
                raise
    return optimize.solve(task, None, max_steps, advance), "exact"
