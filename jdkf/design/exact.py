"""Design by the gradient of the exact steady error."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdkf import _inputs
from jdkf._compile import compiled_briefly
from jdkf._progress import Advance, ignore
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.design.task import Task, build_filter, choose, in_stages
from jdkf.engine import limit
from jdkf.engine.conditions import Conditions
from jdkf.engine.limit import Assessment, LimitError
from jdkf.evaluation.steady import SteadyError
from jdkf.linalg import descent
from jdkf.linalg.descent import Search
from jdkf.model import Model

# After this many steps, the best filter so far must prove itself stable in every direction.
STAGE_STEPS = 25
MOST_EASINGS = 16
# The search adds this share of each mean's variance as noise. That excites every mode, so that none
# drifts towards instability unseen, and it keeps gains off differences that rounding would swamp.
ROUNDING = 1e-8


class Outcome(NamedTuple):
    """A search, and its best point that has been proved stable, with that point's true loss."""

    search: Search
    best: Any
    loss: Array
    finished: Array


def design(task: Task, max_steps: int, advance: Advance) -> tuple[AbstractFilter, Array, Array]:
    """The best filter, the history of its loss, and whether that levelled off."""
    found = _search(task, max_steps, advance)
    hard = task.conditions.is_random(task.start)
    if _inputs.is_traced(found) or jnp.isfinite(found[1][0]) or not hard:
        return found
    filter_, history, converged = _search(_eased_in(task), max_steps, advance)
    return filter_, history.at[0].set(jnp.inf), converged


def _search(task: Task, max_steps: int, advance: Advance) -> tuple[AbstractFilter, Array, Array]:
    model, conditions = task.model, task.conditions
    leak = jnp.zeros((), model.dtype)
    first = limit.assess(task.start, model, conditions, leak)
    if _inputs.is_traced(first) or jnp.isinf(first.amplification):
        # A start with a mode that neither grows nor decays may keep it.
        leak = jnp.where(jnp.isinf(first.amplification), jnp.finfo(model.dtype).eps ** 0.6, leak)
        first = limit.assess(task.start, model, conditions, leak)
    start_loss = _loss(task, first)

    def stage(before: Outcome) -> Outcome:
        search, filter_ = _resume(task, first, leak, before.search)
        found = limit.assess(filter_, model, conditions, leak)
        advance(STAGE_STEPS / max_steps)
        return _review(before, search, _loss(task._replace(start=filter_), found), first, found)

    start = _begin(task, first, start_loss, max_steps)
    return _finish(task, first, start_loss, in_stages(stage, lambda now: now.finished, start))


def _scores(task: Task, error: LimitError) -> tuple[Array, Array]:
    smooth, value = task.scores(SteadyError(*error))
    return jnp.where(error.converged, smooth, jnp.inf), jnp.where(error.converged, value, jnp.inf)


def _mean_scores(task: Task, filter_: AbstractFilter, conditions: Conditions, refined: bool) -> Any:
    # A loss that rounding has spoilt counts as infinite. In float32 that would bar good filters.
    refine = refined or task.model.dtype == jnp.float32

    def one(truth: Model | None) -> tuple[Array, Array]:
        options = {"refine": refine, "rough": conditions.rounding is not None}
        error, _ = limit.limit_error(filter_, task.model, truth, conditions, **options)
        return _scores(task, error)

    return jax.tree.map(jnp.mean, task.for_truths(one))


@compiled_briefly
def _loss(task: Task, found: Assessment) -> Array:
    """The loss of `task.start`, or `inf` if it is unstable."""
    if task.truths is None:
        loss = _scores(task, found.error)[1]
    else:
        loss = _mean_scores(task, task.start, task.conditions, found.refined)[1]
    return jnp.where(jnp.isfinite(found.amplification) & jnp.isfinite(loss), loss, jnp.inf)


@compiled_briefly
def _begin(task: Task, first: Assessment, loss: Array, max_steps: int) -> Outcome:
    point = task.start.free_parameters(task.model, first.error.cov)[0]
    search = descent.begin(point, task.optimizer, max_steps)
    return Outcome(search, point, loss, jnp.isinf(loss))


@compiled_briefly
def _resume(
    task: Task, first: Assessment, leak: Array, search: Search
) -> tuple[Search, AbstractFilter]:
    build = task.start.free_parameters(task.model, first.error.cov)[1]
    rounding = jnp.where(leak > 0, 0, jnp.sqrt(ROUNDING * jnp.abs(first.variances)))
    conditions = Conditions(task.conditions.missing, rounding=rounding)

    def objective(point: Any) -> tuple[Array, Array]:
        return _mean_scores(task, build(point), conditions, first.refined)

    search = descent.resume(objective, task.optimizer, search, STAGE_STEPS)
    return search, build(search.best)


@compiled_briefly
def _review(
    before: Outcome, search: Search, loss: Array, first: Assessment, found: Assessment
) -> Outcome:
    """Keep a stage's best if it is firmly stable. Otherwise the search can go no further."""
    firm = found.amplification <= jnp.maximum(2 * first.amplification, limit.FIRM)
    best, loss = choose(
        firm & (loss < before.loss), (search.best, loss), (before.best, before.loss)
    )
    search = choose(firm, search, before.search._replace(converged=jnp.ones((), bool)))
    return Outcome(search, best, loss, search.finished)


@compiled_briefly
def _finish(
    task: Task, first: Assessment, start_loss: Array, end: Outcome
) -> tuple[AbstractFilter, Array, Array]:
    """The search's own history counts the rounding, so its two ends are put right."""
    history = end.search.history
    history = jnp.where(history == history[-1], end.loss, jnp.clip(history, end.loss, start_loss))
    filter_ = build_filter(task, first.error.cov, end.best)
    return filter_, history.at[0].set(start_loss), end.search.converged


def _eased_in(task: Task) -> Task:
    """For a start that gaps or loss make unstable: design for a share of them, and raise it."""
    network, missing = checks.network_of(task.start), task.conditions.missing

    def milder(filter_: AbstractFilter, share: float) -> Task:
        if network is not None and network.loss is not None:
            filter_ = eqx.tree_at(lambda f: f.network.loss, filter_, share * network.loss)
        conditions = Conditions(None if missing is None else share * missing)
        return task._replace(start=filter_, conditions=conditions)

    filter_, borne, share = task.start, 0.0, 0.5
    for _ in range(MOST_EASINGS):
        designed, history, _ = _search(milder(filter_, share), STAGE_STEPS - 1, ignore)
        if not jnp.isfinite(history[0]):
            share = (borne + share) / 2
        elif share == 1:
            return milder(designed, 1.0)
        else:
            filter_, borne, share = designed, share, min(share + 2 * (share - borne), 1.0)
    return task
