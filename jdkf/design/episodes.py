"""Design for the mean error of whole runs from the prior, where there is no steady state."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from jdkf._compile import compiled
from jdkf._progress import Advance
from jdkf.core.base import AbstractFilter
from jdkf.design import sampled
from jdkf.design.sampled import Moments, Progress, Trial
from jdkf.design.task import Task, build_filter, in_stages
from jdkf.engine import chunks, noise
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.samplers import Draw, OwnGains
from jdkf.model import Model

# The runs of one step of the search, and those on which a filter is tried.
RUNS, TRIAL_RUNS = 16, 256


def design(
    task: Task, key: PRNGKeyArray, max_steps: int, advance: Advance
) -> tuple[AbstractFilter, Array, Array]:
    """The best filter, the history of its loss, and whether that levelled off."""
    trial_key, key = jax.random.split(chunks.fast_key(key))
    length, first = -(-max_steps // sampled.STAGES), _try_out(task, trial_key)
    cov = sampled.as_matrices(first.moments[1].mean(0))

    def stage(before: Progress) -> Progress:
        after, filter_ = _descend(task, cov, key, before, length)
        trial = _try_out(task._replace(start=filter_), trial_key)
        advance(length / max_steps)
        return sampled.review(before, after, trial)

    end = in_stages(stage, sampled.is_over, sampled.begin(task, cov, first, max_steps))
    return build_filter(task, cov, end.best[0]), end.history, sampled.is_level(end.history)


def _moments(
    task: Task, filter_: AbstractFilter, truth: Model | None, runs: int, key: Any
) -> Moments:
    """The errors' moments over all steps and runs."""
    model, missing, keys = task.model, task.conditions.missing, jax.random.split(key, 4)
    sampler = OwnGains.of(ErrorSystem.of(filter_, model, truth, task.conditions), runs)

    def advance(carry: Any, step: Array) -> tuple[Any, Moments]:
        shape, observed = (noise.size(model), runs), None
        normals = jax.random.normal(jax.random.fold_in(keys[1], step), shape, model.dtype)
        if missing is not None:
            draws = jax.random.uniform(jax.random.fold_in(keys[2], step), (len(missing), runs))
            observed = draws >= missing[:, None]
        memory, _, (means, errors) = sampler.move(
            carry, Draw(step, normals, observed, keys[3], jnp.ones(runs))
        )
        return (memory, means), sampled.moments_of(task, errors)

    start = sampler.start(jax.random.normal(keys[0], (model.state_size, runs), model.dtype))
    moments = jax.lax.scan(
        jax.checkpoint(advance), start, jnp.arange(task.steps or 0, dtype=jnp.int32)
    )[1]
    return jax.tree.map(lambda each: each.mean(0), moments)


@compiled
def _try_out(task: Task, key: PRNGKeyArray) -> Trial:
    def one(truth: Model | None) -> tuple[Array, Moments]:
        moments = _moments(task, task.start, truth, TRIAL_RUNS, key)
        return task.scores(sampled.as_error(moments))[1], moments

    losses, moments = task.for_truths(one)
    loss = jnp.where(jnp.isfinite(losses.mean()), losses.mean(), jnp.inf)
    return Trial(loss, jnp.zeros((), jnp.int32), moments, None)


@compiled
def _descend(
    task: Task, cov: Array, key: PRNGKeyArray, progress: Progress, length: int
) -> tuple[Progress, AbstractFilter]:
    build, max_steps = task.start.free_parameters(task.model, cov)[1], len(progress.history) - 1
    optimizer = sampled.optimizer_of(task, max_steps)

    def objective(point: Any, key: PRNGKeyArray) -> Array:
        def one(truth: Model | None, usual: Moments) -> Array:
            now = _moments(task, build(point), truth, RUNS, key)
            # As in the steady design, the loss is linearised at moments that chance moves less.
            level = jax.tree.map(lambda u, n: u + n - jax.lax.stop_gradient(n), usual, now)
            return task.scores(sampled.as_error(level))[0]

        first = jnp.abs(progress.history[0])
        return task.for_truths(one, progress.trial.moments).mean() / jnp.where(first > 0, first, 1)

    def advance(step: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        point, state = state
        slope = jax.grad(objective)(point, jax.random.fold_in(key, step))
        # A run that loses the track has a gradient of any size, which Adam would long remember.
        norm = optax.tree.norm(slope)
        slope = jax.tree.map(
            lambda x: jnp.where(norm < jnp.inf, x / jnp.maximum(norm, 1), 0), slope
        )
        updates, state = optimizer.update(slope, state, point)
        return jax.tree.map(lambda x, u: x + progress.caution * u, point, updates), state

    end = jnp.minimum(progress.step + length, max_steps)
    point, state = jax.lax.fori_loop(progress.step, end, advance, (progress.point, progress.state))
    return progress._replace(step=end, point=point, state=state), build(point)
