"""The ways to pass over a batch of records. They differ in speed, and agree to rounding."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jdkf._compile import compiled
from jdkf.core.draws import injected_noise
from jdkf.core.per_run import PerRun
from jdkf.engine import footprint, linearity, settle
from jdkf.linalg import affine, recursion
from jdkf.model import Model

# A record this long is worth testing, block by block, for gains that have stopped changing.
LONG_RECORD, LONG_BLOCK = 8192, 128
# Folding pays while the means are at most this many, and a block's outputs about this many.
FOLD_MEANS, FOLD_OUTPUTS = 64, 16
GROUP_RUNS = 128

# The means and the covariances, and after them the verdicts of a gate if the runs are apart.
Result = tuple[Any, ...]


class Record(NamedTuple):
    """What a pass needs. `links` is already shifted to the step in which messages arrive."""

    filter: Any
    model: Model
    ys: Float[Array, "runs steps meas"]
    links: Bool[Array, "runs steps links"] | None
    key: PRNGKeyArray | None
    has_gaps: bool
    covariances: bool

    def start(self) -> tuple[Any, Any]:
        first, x0 = self.model.at(0), self.model.x0[:, None]
        x0 = jnp.broadcast_to(x0, (len(x0), len(self.ys)))
        return self.filter.init_plan(first), self.filter.init_means(first, x0)

    def observed(self, ys: Array) -> Array:
        return ~jnp.isnan(ys) if self.has_gaps else jnp.ones(ys.shape, bool)

    def centre(self, ys: Array, offsets: Array) -> Array:
        return jnp.where(self.observed(ys), ys - offsets, 0)

    def plan(self, memory: Any, step: Array) -> tuple[Any, Any, Array | None]:
        """Plan a step for the pattern of the first run."""
        links = None if self.links is None else self.links[0, step]
        observed = self.observed(self.ys[0, step])
        memory, gains, cov = self.filter.plan(self.model.at(step), memory, observed, links)
        return memory, gains, cov if self.covariances else None

    def apply(self, gains: Any, means: Any, step: Array, y: Array) -> tuple[Any, Array]:
        now, runs = self.model.at(step), y.shape[-1]
        b = jnp.broadcast_to(now.b[:, None], (now.state_size, runs))
        noise = injected_noise(self.key, step, (self.filter.noise_size(now), runs), now.dtype)
        return self.filter.apply(now, gains, means, b, y, noise)

    def measurement(self, step: Array) -> Float[Array, "meas runs"]:
        return self.centre(self.ys[:, step], self.model.at(step).d).T

    def advance(self, carry: tuple[Any, Any], step: Array) -> tuple[tuple[Any, Any], Result]:
        memory, gains, cov = self.plan(carry[0], step)
        means, reports = self.apply(gains, carry[1], step, self.measurement(step))
        return (memory, means), (reports, cov)


def separate(record: Record) -> Result:
    """Gains for each run, in groups that fit in memory, and on a CPU in the cache."""
    runs = len(record.ys)

    def one(size: int, group: Array | int) -> Result:
        if size == runs:
            return _separate(record)
        members = jnp.minimum(group * size + jnp.arange(size), runs - 1)
        links = None if record.links is None else record.links[members % len(record.links)]
        key = None if record.key is None else jax.random.fold_in(record.key, group)
        return _separate(record._replace(ys=record.ys[members], links=links, key=key))

    most = GROUP_RUNS if runs > 2 * GROUP_RUNS and jax.default_backend() == "cpu" else runs
    size = footprint.share(most, footprint.peak(lambda: one(most, 0)) / most)
    if size == runs:
        return _separate(record)
    return _join(jax.lax.map(lambda group: one(size, group), jnp.arange(-(-runs // size))), runs)


@compiled
def _separate(record: Record) -> Result:
    runs, steps, _ = record.ys.shape
    record = record._replace(filter=PerRun(record.filter, runs))

    def advance(carry: tuple[Any, Any], inputs: Any) -> tuple[tuple[Any, Any], Result]:
        step, y, links = inputs
        now = record.model.at(step)
        memory, gains, cov = record.filter.plan(now, carry[0], record.observed(y), links)
        means, reports = record.apply(gains, carry[1], step, record.centre(y, now.d[:, None]))
        own = record.filter.per_run_results(now, memory, means)
        cov = own.cov if cov is None else cov
        return (memory, means), (reports, cov if record.covariances else None, own.verdicts)

    patterns = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), (record.ys, record.links))
    _, result = jax.lax.scan(advance, record.start(), (jnp.arange(steps), *patterns))
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), result)


def shared(record: Record) -> Result:
    """One plan for all runs."""
    runs, steps, meas = record.ys.shape
    carried = affine.height(jax.eval_shape(record.start)[1])
    length = min(max(FOLD_OUTPUTS // carried, 1), steps)
    many = runs > 2 * (carried + length * meas)
    folds = many and carried <= FOLD_MEANS and not record.filter.noise_size(record.model)
    coasts = steps >= LONG_RECORD and record.model.steps is None and record.links is None
    if (folds or coasts) and linearity.nonlinearity(record.filter, record.model):
        folds = coasts = False
    if folds:
        means, cov = _folded(record, length)
    else:
        if coasts:
            reports, cov = _coasting(record)
        else:
            _, (reports, cov) = jax.lax.scan(record.advance, record.start(), jnp.arange(steps))
        means = jnp.moveaxis(reports, -1, 0)
    return means, None if cov is None else jnp.broadcast_to(cov, (runs, *cov.shape))


def _join(blocks: Any, steps: int) -> Any:
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:steps], blocks)


def _folded(record: Record, most: int) -> Result:
    """Fold several steps into one matrix, and multiply the records by it."""
    runs, steps, meas = record.ys.shape
    length = next(length for length in range(most, 0, -1) if steps % length == 0)
    memory, start = record._replace(ys=record.ys[:1]).start()
    shape = jax.ShapeDtypeStruct((length, meas, 1), record.model.dtype)

    def one_step() -> tuple[Array, Any]:
        (_, means), (reports, _) = record.advance(record.start(), jnp.asarray(0))
        return reports, None if means is reports else means

    def plan(memory: Any, step: Array) -> tuple[Any, Any]:
        memory, gains, cov = record.plan(memory, step)
        return memory, ((gains, step), cov, record.model.at(step).d)

    def fold(block: tuple[Any, Array]) -> tuple[Array, Array]:
        def play(means: Any, ys: Array) -> Any:
            means, reports = jax.lax.scan(
                lambda m, x: record.apply(x[0], m, *x[1:]), means, (*block, ys)
            )
            return reports if other_means is None else (reports, means)

        return affine.fold(play, start, shape)

    report, other_means = jax.eval_shape(one_step)
    planned, cov, offsets = jax.lax.scan(plan, memory, jnp.arange(steps))[1]
    blocks = jax.tree.map(lambda x: x.reshape(steps // length, length, *x.shape[1:]), planned)
    means = recursion.respond(
        *jax.vmap(fold)(blocks),
        affine.pack(start),
        record.ys.reshape(runs, steps * meas),
        lambda ys: record.centre(ys, offsets.ravel()),
        (steps, *report.shape[:2]),
    )
    return means, cov


def _coasting(record: Record) -> Result:
    """Stop planning while the gains have reached their limit and the gaps stay the same.

    The filter must also have forgotten where the pattern began. Only then have the derivatives of
    the gains converged too.
    """
    filter_, model, steps = record.filter, record.model, record.ys.shape[1]
    fresh = jax.lax.stop_gradient(settle.fresh_probe(filter_, model))
    eps = jnp.finfo(model.dtype).eps

    def work(state: Any, numbers: Array) -> tuple[Any, Result, Array]:
        def advance(state: Any, step: Array) -> tuple[Any, Any]:
            memory, gains, cov = record.plan(state[0], step)
            means, reports = record.apply(gains, state[1], step, record.measurement(step))
            probe, left = settle.push_probe(filter_, model, gains, state[2])
            return (memory, means, probe), ((reports, cov), left.max())

        after, (result, left) = jax.lax.scan(advance, state, numbers)
        return after, result, settle.has_stopped(after[0], state[0]) & (left[-1] <= eps)

    def coast(state: Any, numbers: Array) -> tuple[Any, Result, Array]:
        memory, gains, cov = record.plan(state[0], numbers[0])
        ys = jnp.moveaxis(record.centre(record.ys[:, numbers], model.d), 0, -1)
        means, reports = jax.lax.scan(
            lambda means, x: record.apply(gains, means, *x), state[1], (numbers, ys)
        )
        cov = None if cov is None else jnp.broadcast_to(cov, (len(numbers), *cov.shape))
        return (memory, means, state[2]), (reports, cov), jnp.ones((), bool)

    @jax.checkpoint
    def block(carry: Any, numbers: Array) -> tuple[Any, Result]:
        state, stopped, pattern = carry
        observed = record.observed(record.ys[0, numbers])
        same = (observed == pattern).all()
        (memory, means, probe), result, stopped = jax.lax.cond(
            same & stopped, coast, work, state, numbers
        )
        probe = jax.tree.map(lambda old, new: jnp.where(same, old, new), probe, fresh)
        return ((memory, means, probe), same & stopped, observed[-1]), result

    start = ((*record.start(), fresh), jnp.zeros((), bool), record.observed(record.ys[0, 0]))
    # The last block repeats the last step to fill up.
    numbers = jnp.arange(-(-steps // LONG_BLOCK) * LONG_BLOCK).reshape(-1, LONG_BLOCK)
    return _join(jax.lax.scan(block, start, jnp.minimum(numbers, steps - 1))[1], steps)
