"""Choosing the start and the route of a design by the kind and the size of the problem."""

from typing import Any

import jax

from jdkf._progress import Advance
from jdkf.core.base import AbstractFilter
from jdkf.core.program import held_numbers
from jdkf.design import optimize
from jdkf.design.optimize import Design
from jdkf.engine import exactness
from jdkf.filters.decentralized import DecentralizedFilter
from jdkf.filters.weighted import WeightedFilter
from jdkf.model import Model
from jdkf.network import Network

# The most numbers in all nodes' states for which dense work takes about a minute on two cores.
DENSE_START, EXACT, EXACT_IF_RANDOM = 500, 250, 100


def is_dense(model: Model) -> bool:
    """Whether `first_filter` can afford greedy BLUE."""
    return model.num_nodes * model.state_size <= DENSE_START


def first_filter(
    model: Model,
    network: Network,
    missing: Any,
    size: int | None,
    parts: Any = None,
    pattern: Any = None,
) -> WeightedFilter | DecentralizedFilter:
    """With `parts` the nodes hold only those, unless the links need whole estimates.

    Latency, loss and short messages do. A `pattern` is never set aside, so it then gives an error.
    """
    if pattern is not None and size is not None:
        raise ValueError("A message size cannot go with a pattern, which fixes what is sent.")
    prompt = not network.latency and network.loss is None and size is None
    if parts is not None and (prompt or pattern is not None):
        return DecentralizedFilter.greedy(model, network, parts, pattern, missing=missing)
    if is_dense(model):
        return WeightedFilter.from_blue(model, network, message_size=size, missing=missing)
    return WeightedFilter.from_consensus(model, network, message_size=size)


def improve(
    start: AbstractFilter,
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
    held = held_numbers(start, model)
    possible = exactness.has_exact(start, task.model, truth, task.conditions)
    if not possible or held > most:
        try:
            key = jax.random.key(0) if key is None else key
            return optimize.solve(task, key, max_steps, advance), "sampled"
        except ValueError:
            # A filter may be stable, and yet forget too slowly to be sampled.
            if not possible or held > DENSE_START:
                raise
    return optimize.solve(task, None, max_steps, advance), "exact"
