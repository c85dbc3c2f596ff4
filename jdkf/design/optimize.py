"""Minimising a filter's steady error by gradient."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jdkf import _inputs
from jdkf._progress import Advance, progress_of
from jdkf.core.base import AbstractFilter
from jdkf.core.tracker import AbstractTracker
from jdkf.design import episodes, exact, sampled
from jdkf.design.task import Loss, Task
from jdkf.engine import errors, exactness
from jdkf.engine.conditions import Conditions, read_missing
from jdkf.evaluation import steady
from jdkf.linalg import small
from jdkf.model import Model, NonlinearModel

MOST_STEPS = 1_000_000


class Design(eqx.Module):
    """The outcome of `optimize`.

    Attributes:
        filter: The best filter that was found.
        history: The least loss so far: at the start, and after each step. It keeps its last value
            once the search has stopped, so `history[-1]` is the loss of `filter`. With `key`, it
            is measured on fresh noise after each tenth of the steps.
        converged: Whether the loss had stopped falling within `max_steps`.
    """

    filter: AbstractFilter
    history: Float[Array, "steps"]
    converged: Bool[Array, ""]


def optimize(
    filter: AbstractFilter,
    model: Model | NonlinearModel,
    *,
    loss: str | Loss = "mean",
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 500,
    truth: Any = None,
    missing: Any = None,
    key: PRNGKeyArray | None = None,
    steps: int | None = None,
    progress: bool | None = None,
) -> Design:
    """Tune a filter for the least steady error, at the latency and the loss of its own network.

    It changes the gains and matrices of a `WeightedFilter` or a `DecentralizedFilter`, a
    `ConsensusFilter`'s weights, or the floating-point arrays of any other filter, but never a
    network's. The result is stable in every direction, and no worse than the start. It works under
    `jit` and `vmap`; to differentiate a design's error, use `steady_error` on it.

    Args:
        filter: The start, which must be stable. `WeightedFilter.from_blue` gives a good one.
        model: The model. For the steady error it must be linear, and constant in time.
        loss: `"mean"` or `"worst"` over the nodes' MSE, or a function of a `SteadyError`.
        optimizer: Any optax optimiser; by default L-BFGS, or Adam with `key`. It sees the loss
            relative to the start's, and parameters of about unit scale.
        max_steps: The most steps to take, up to a million.
        truth: The model that really generates the data, if it differs, or a list of them. The
            loss is then the mean of their losses.
        missing: The probability that an entry of a measurement is missing, as for `monte_carlo`.
        key: Use sampled gradients instead of the exact error. That is the route for a large
            network, and for gains that depend on gaps or losses.
        steps: With `key`, minimise the mean error over runs of this length from the prior, and
            not the steady one. A nonlinear model or truth and a `Gated` filter always take this
            route, by default with 100 steps or all that the model covers.
        progress: Whether to show progress. By default, only on a terminal.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=1, C=[1], R=2, x0=0, P0=1)
        >>> start = jdkf.WeightedFilter(jdkf.Network.path(1), gains=[0.9], weights={})
        >>> print(f"{jdkf.optimize(start, model).filter.gains[0][0, 0]:.2f}")
        0.50
    """
    task = read_task(filter, model, loss, optimizer, truth, missing, steps)
    key = None if key is None else _inputs.as_key(key, "sampling")
    shown = False if _inputs.in_trace(task, key) else progress
    with progress_of("Optimising", shown) as advance:
        return solve(task, key, max_steps, advance)


def read_task(
    filter_: AbstractFilter,
    model: Any,
    loss: Any,
    optimizer: Any,
    truth: Any,
    missing: Any,
    steps: Any = None,
) -> Task:
    """The checked arguments of `optimize`."""
    truths = list(truth) if isinstance(truth, list | tuple) else [truth]
    if not truths:
        raise ValueError("truth is an empty list. Give at least one model, or leave it out.")
    for each in truths:
        model = errors.admit([filter_], model, each, 1)[0]
    curved = any(errors.is_curved(model, each) for each in truths)
    if steps is not None or curved or isinstance(filter_, AbstractTracker):
        covered = [each.steps for each in (model, *truths) if each is not None and each.steps]
        steps = _inputs.as_steps(min(covered, default=100) if steps is None else steps)
    for each in truths:
        if steps is None:
            steady.admit([filter_], model, each, missing, "optimize")
        else:
            errors.admit([], model, each, steps)
    conditions = Conditions(read_missing(missing, model))
    if not callable(loss) and not (isinstance(loss, str) and loss in ("mean", "worst")):
        raise ValueError(f'loss must be "mean", "worst" or a function, not {loss!r}.')
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError("optimizer must be an optax optimiser, such as optax.adam(1e-3).")
    cov = jax.ShapeDtypeStruct((model.num_nodes, model.state_size, model.state_size), model.dtype)
    eqx.filter_eval_shape(lambda f, m, cov: f.free_parameters(m, cov)[0], filter_, model, cov)
    stacked = None
    if any(each is not None for each in truths):
        truths = [(each or model).astype(model.dtype) for each in truths]
        if len({type(each.R) for each in truths}) > 1:
            truths = [eqx.tree_at(lambda m: m.R, each, each.dense_R) for each in truths]
        truths = [each.at(0) if each.steps is None else each for each in truths]
        if len({jax.tree.structure(each) for each in truths}) > 1:
            raise ValueError(
                "The truths must differ only in their numbers, not in their functions."
            )
        stacked = small.stack(truths)
    return Task(filter_, model, stacked, conditions, loss, optimizer, steps)


def read_max_steps(max_steps: Any) -> int:
    max_steps = _inputs.as_count(max_steps, "max_steps")
    if max_steps > MOST_STEPS:
        raise ValueError(f"max_steps is {max_steps:,}, but the limit is {MOST_STEPS:,}.")
    return max_steps


def solve(task: Task, key: PRNGKeyArray | None, max_steps: int, advance: Advance) -> Design:
    """`optimize`, by the exact route or, with a key, by the sampled one."""
    max_steps = read_max_steps(max_steps)
    if key is None and task.steps is not None:
        raise ValueError(
            "optimize needs key= to design by sampling: there is no exact steady error with "
            "steps=, behind a gate, or on a NonlinearModel. model.linearize(state) has one."
        )
    if key is None:
        truth = None if task.truths is None else task.model
        cure = "Pass key= to design by sampling"
        exactness.require_exact(task.start, task.model, truth, task.conditions, "optimize", cure)
        design = Design(*exact.design(task, max_steps, advance))
    else:
        route = sampled if task.steps is None else episodes
        design = Design(*route.design(task, key, max_steps, advance))
        if not _inputs.is_traced(design) and design.history[-1] == design.history[0] < np.inf:
            _inputs.warn(
                "optimize found nothing better than its start. Note that a number which only "
                "enters a comparison, such as a trigger's threshold, has no gradient."
            )
    if not _inputs.is_traced(design) and not np.isfinite(design.history[-1]):
        if task.steps is not None:
            raise ValueError(
                "optimize needs a start whose error is finite in every run. monte_carlo shows the "
                "share of runs that it loses."
            )
        _require_bounded_truths(task)
        slow = f", and forgets within {sampled.MOST_MEMORY:,} steps" * (key is not None)
        raise ValueError(
            f"optimize needs a stable start: one that has a finite loss{slow}, and no growing mode "
            "even where no noise excites it. WeightedFilter.from_blue gives one, for the network's "
            "loss and for its own missing= too. So does DecentralizedFilter.greedy."
        )
    return design


def _require_bounded_truths(task: Task) -> None:
    """Blame a truth where the start is sound on its own model, and that can be worked out."""
    start, model, truths, conditions = task[:4]
    if truths is None or not exactness.has_exact(start, model, model, conditions):
        return

    def diverges(truth: Model | None) -> bool:
        error = steady.steady_error(start, model, truth=truth, missing=conditions.missing)
        return bool(np.isinf(error.mse).any())

    for index in range(0 if diverges(None) else len(truths.A)):
        if diverges(jax.tree.map(lambda array, index=index: array[index], truths)):
            raise ValueError(
                f"The start is stable, but its error grows without bound under truth[{index}]. "
                "Where the state itself grows, a truth with another A or C feeds it into the error."
            )
