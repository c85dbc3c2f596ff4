"""Design by gradients of short stretches of Monte Carlo, whose cost is linear in the links.

Each step differentiates a stretch, and the next carries its errors on. After each stage of steps
the filter is tried on noise that no step has seen, and the best so tried is the result.
"""

from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf._progress import Advance
from jdkf.core.base import AbstractFilter
from jdkf.core.program import held_numbers
from jdkf.design.task import Task, build_filter, choose, in_stages
from jdkf.engine import chunks, exactness, limit
from jdkf.engine.errors import Errors, ErrorSystem, is_curved
from jdkf.engine.noise import Source
from jdkf.engine.stream import Stream
from jdkf.evaluation.steady import SteadyError
from jdkf.linalg import small
from jdkf.model import Model

RATE, STAGES = 0.02, 10
# A step takes this many runs, or more while all their errors are no more than this many numbers.
LEAST_RUNS, MOST_RUNS, NUMBERS = 16, 256, 2**12
# A stretch covers this share of the steps in which the filter forgets, within these limits.
SHARE, SHORTEST, LONGEST = 0.2, 8, 64
# A filter has forgotten a disturbance when this share of it is left. If it takes longer than this,
# the filter counts as unstable.
FORGOTTEN, MOST_MEMORY = 1e-4, 5000
# Sampling misses an instability that rare runs of failures cause. Up to this many numbers in all
# nodes' states, it is ruled out exactly.
PROVABLE = 400
# Past this many coordinates, the truth is simulated along its nonzero entries.
DENSE_STATE = 32

# The errors' means and second moments. Of the latter, the diagonal may be all that is kept.
Moments = tuple[Float[Array, "nodes state"], Float[Array, "nodes state *state"]]


class Trial(NamedTuple):
    """A filter's loss on the trial's noise, and for each truth its moments and its last carry."""

    loss: Array
    memory: Array
    moments: Moments
    carries: Any


class Progress(NamedTuple):
    step: Array
    point: Any
    state: optax.OptState
    caution: Array
    trial: Trial
    best: tuple[Any, Trial]
    history: Array


def design(
    task: Task, key: PRNGKeyArray, max_steps: int, advance: Advance
) -> tuple[AbstractFilter, Array, Array]:
    """The best filter, the history of its loss, and whether that levelled off."""
    trial_key, key = jax.random.split(chunks.fast_key(key))
    model, length = task.model, -(-max_steps // STAGES)
    large = model.state_size > DENSE_STATE and not is_curved(model, task.truths)
    if large and not _inputs.in_trace(task):
        truths = jax.tree.map(lambda x: x[None], model) if task.truths is None else task.truths
        task = task._replace(sources=Source.thinned(model, truths))
    provable = (
        task.conditions.is_random(task.start)
        and held_numbers(task.start, model) <= PROVABLE
        and exactness.has_exact(task.start, model, None, task.conditions)
    )

    def try_out(filter_: AbstractFilter, steps: Array) -> Trial:
        trial = _try_out(task._replace(start=filter_), trial_key, steps)
        if not provable:
            return trial
        built_up = limit.assess(filter_, model, task.conditions, jnp.zeros((), model.dtype))[1]
        return trial._replace(loss=jnp.where(jnp.isfinite(built_up), trial.loss, jnp.inf))

    first = try_out(task.start, jnp.zeros((), jnp.int32))
    cov = as_matrices(first.moments[1].mean(0))

    def stage(before: Progress) -> Progress:
        after, filter_ = _descend(task, cov, key, before, length)
        after = review(before, after, try_out(filter_, first.memory))
        advance(length / max_steps)
        return after

    end = in_stages(stage, is_over, begin(task, cov, first, max_steps))
    return build_filter(task, cov, end.best[0]), end.history, is_level(end.history)


def is_over(progress: Progress) -> Array:
    return (progress.step >= len(progress.history) - 1) | ~jnp.isfinite(progress.history[0])


def is_level(history: Array) -> Array:
    late = history[(len(history) - 1) * 4 // 5]
    return late - history[-1] <= 0.01 * jnp.abs(late)


def _stream(task: Task, filter_: AbstractFilter, truth: Model | None, source: Any) -> Stream:
    runs = NUMBERS // held_numbers(filter_, task.model) // LEAST_RUNS * LEAST_RUNS
    system = ErrorSystem.of(filter_, task.model, truth, task.conditions, source=source)
    return Stream(system, min(max(runs, LEAST_RUNS), MOST_RUNS))


def moments_of(task: Task, errors: Errors) -> Moments:
    """Where no node reports the whole state, its covariance could be the step's only dense work."""
    if len(errors) < task.model.num_nodes and not callable(task.loss):
        return errors.mean(-1), (errors**2).mean(-1)
    return errors.mean(-1), (errors[:, :, None] * errors[:, None]).mean(-1)


def as_matrices(second: Array) -> Float[Array, "nodes state state"]:
    return second if second.ndim == 3 else jax.vmap(jnp.diag)(second)


def as_error(moments: Moments) -> SteadyError:
    bias, second = moments
    mse = (second if second.ndim == 2 else jnp.diagonal(second, axis1=1, axis2=2)).sum(1)
    # A named loss does not read the covariance, so that is never worked out.
    cov = as_matrices(second) - bias[:, :, None] * bias[:, None]
    return SteadyError(mse, cov, bias, jnp.ones((), bool))


def _stretch(
    task: Task, stream: Stream, carry: Any, key: PRNGKeyArray, steps: Array, **loop: Any
) -> Any:
    """The last carry, and the errors' moments over these steps."""

    def advance(state: tuple[Array, Any, Moments]) -> tuple[Array, Any, Moments]:
        carry, errors = stream.advance(state[1], jax.random.fold_in(key, state[0]))
        return state[0] + 1, carry, jax.tree.map(jnp.add, state[2], moments_of(task, errors))

    shapes = jax.eval_shape(lambda: moments_of(task, stream.advance(carry, key)[1]))
    start = (jnp.zeros((), jnp.int32), carry, jax.tree.map(jnp.zeros_like, shapes))
    _, carry, sums = eqxi.while_loop(lambda state: state[0] < steps, advance, start, **loop)
    return carry, jax.tree.map(lambda total: total / steps.astype(total.dtype), sums)


@compiled
def _try_out(task: Task, key: PRNGKeyArray, memory: Array) -> Trial:
    """Run until the start is forgotten, and then average over twice `memory`, or its own."""
    keys = jax.random.split(key, 4)

    def one(truth: Model | None, source: Any) -> Trial:
        stream = _stream(task, task.start, truth, source)

        def forget(state: tuple[Array, Any, Any, Array]) -> tuple[Array, Any, Any, Array]:
            step, (plans, (means, x)), probe, _ = state

            def move(means: Any) -> tuple[Any, Any]:
                after = stream.advance((plans, (means, x)), jax.random.fold_in(keys[2], step))[0]
                return after[1][0], after

            _, probe, carry = jax.jvp(move, (means,), (probe,), has_aux=True)
            left = [(leaf**2).mean(-1).max(initial=0) for leaf in jax.tree.leaves(probe)]
            return step + 1, carry, probe, jnp.stack(left).max()

        def remembers(state: tuple[Array, Any, Any, Array]) -> Array:
            step, left = state[0], state[3]
            waits = (left > FORGOTTEN**2) | (step < SHORTEST)
            return waits & (left < small.ceiling(left.dtype)) & (step < MOST_MEMORY)

        carry = stream.start(keys[0])
        probe = optax.tree.random_like(keys[1], carry[1][0])
        start = (jnp.zeros((), jnp.int32), carry, probe, jnp.ones((), task.model.dtype))
        steps, carry, _, left = jax.lax.while_loop(remembers, forget, start)
        length = jnp.maximum(2 * jnp.where(memory > 0, memory, steps), 100)
        stable = left <= FORGOTTEN**2
        carry, moments = _stretch(
            task, stream, carry, keys[3], jnp.where(stable, length, 1), kind="lax"
        )
        loss = task.scores(as_error(moments))[1]
        return Trial(jnp.where(stable & jnp.isfinite(loss), loss, jnp.inf), steps, moments, carry)

    trials = task.for_truths(one, task.sources)
    return trials._replace(loss=trials.loss.mean(), memory=trials.memory.max())


def optimizer_of(task: Task, max_steps: int) -> optax.GradientTransformation:
    rates = optax.warmup_cosine_decay_schedule(RATE / 10, RATE, max_steps // 20, max_steps + 1)
    # The gradient of a mean over many nodes is tiny at each, so Adam's floor must be tinier.
    return task.optimizer or optax.adam(rates, b2=0.99, eps=1e-15)


@compiled
def begin(task: Task, cov: Array, trial: Trial, max_steps: int) -> Progress:
    point = task.start.free_parameters(task.model, cov)[0]
    state, history = optimizer_of(task, max_steps).init(point), jnp.full(max_steps + 1, trial.loss)
    step, caution = jnp.zeros((), jnp.int32), jnp.ones_like(trial.loss)
    return Progress(step, point, state, caution, trial, (point, trial), history)


@compiled
def _descend(
    task: Task, cov: Array, key: PRNGKeyArray, progress: Progress, length: int
) -> tuple[Progress, AbstractFilter]:
    build, max_steps = task.start.free_parameters(task.model, cov)[1], len(progress.history) - 1
    optimizer, first = optimizer_of(task, max_steps), jnp.abs(progress.history[0])
    steps = SHARE * progress.trial.memory.astype(jnp.float32)
    # A start that is still the best is so good that the gradients' noise hides what is left.
    unbeaten = (progress.step > 2 * length) & (progress.history[-1] == progress.history[0])
    steps = jnp.maximum(steps.astype(jnp.int32), SHORTEST)
    steps = jnp.minimum(jnp.where(unbeaten, 4 * steps, steps), LONGEST)

    def objective(point: Any, trial: Trial, key: PRNGKeyArray) -> tuple[Array, Trial]:
        filter_ = build(point)

        def one(truth: Model | None, source: Any, carry: Any, usual: Moments) -> Any:
            loop = {"kind": "checkpointed", "max_steps": LONGEST, "checkpoints": 2 * SHORTEST}
            carry, now = _stretch(
                task, _stream(task, filter_, truth, source), carry, key, steps, **loop
            )
            # The loss is linearised at a running mean, since a worst node by chance is not one.
            steady = jax.tree.map(lambda u, n: u + n - jax.lax.stop_gradient(n), usual, now)
            usual = jax.tree.map(lambda u, n: 0.9 * u + 0.1 * n, usual, now)
            return task.scores(as_error(steady))[0], carry, usual

        values, carries, moments = task.for_truths(one, task.sources, trial.carries, trial.moments)
        value = values.mean() / jnp.where(first > 0, first, 1)
        return value, trial._replace(carries=carries, moments=moments)

    def advance(step: Array, state: tuple[Any, Any, Trial]) -> tuple[Any, Any, Trial]:
        point, state, trial = state
        slope, trial = jax.grad(objective, has_aux=True)(
            point, trial, jax.random.fold_in(key, step)
        )
        updates, state = optimizer.update(slope, state, point)
        return jax.tree.map(lambda x, u: x + progress.caution * u, point, updates), state, trial

    end = jnp.minimum(progress.step + length, max_steps)
    start = (progress.point, progress.state, progress.trial)
    point, state, _ = jax.lax.fori_loop(progress.step, end, advance, start)
    return progress._replace(step=end, point=point, state=state), build(point)


@compiled
def review(before: Progress, after: Progress, trial: Trial) -> Progress:
    """Note a better filter. After a far worse one, go back to the best and take shorter steps."""
    least = before.history[-1]
    better, astray = trial.loss < least, ~(trial.loss <= least + 0.2 * jnp.abs(least))
    best = choose(better, (after.point, trial), before.best)
    later = jnp.arange(len(before.history), dtype=jnp.int32) >= after.step
    history = jnp.where(better & later, trial.loss, before.history)
    again = best[0], before.state, before.caution / 3, best[1]
    going = after.point, after.state, before.caution, trial
    point, state, caution, trial = choose(astray, again, going)
    return Progress(after.step, point, state, caution, trial, best, history)
