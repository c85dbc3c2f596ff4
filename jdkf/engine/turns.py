"""The program of Monte Carlo: in each turn, some chunks of runs go through all the steps.

It can stop after any step, and go on from there with the same result to the last bit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jdkf._compile import compiled
from jdkf.engine import footprint, noise, samplers
from jdkf.engine.span import Span
from jdkf.model import Model


class State(NamedTuple):
    """The samplers' carries in the present turn, and their sums so far at every step."""

    carries: list[Any]
    sums: list[Any]


class Chunk(NamedTuple):
    """The keys of one chunk, and which of its runs count."""

    start_key: PRNGKeyArray
    noise_key: PRNGKeyArray
    gap_key: PRNGKeyArray
    filter_key: PRNGKeyArray
    kept: Float[Array, "runs"]


class Program(NamedTuple):
    """Samplers and their noise. A turn takes `abreast` chunks of `width` runs."""

    each: list[samplers.Sampler]
    model: Model
    key: PRNGKeyArray
    missing: Array | None
    span: Span
    runs: Int[ArrayLike, ""]
    width: int
    abreast: int = 1

    def chunk(self, number: Array | int) -> Chunk:
        full, rest = jnp.divmod(self.runs, self.width)
        kept = (number < full) | ((number == full) & (jnp.arange(self.width) < rest))
        keys = jax.random.split(jax.random.fold_in(self.key, number), 4)
        return Chunk._make([*keys, kept.astype(self.model.dtype)])

    def first_step(self) -> tuple[list[Any], list[Any]]:
        """The carries and the sums after one step of one chunk. It is for finding shapes."""
        chunk = self.chunk(0)
        step = jnp.zeros((), jnp.int32)
        return _advance(self.each, self.model, self.missing, step, self._start(chunk), chunk)

    def working_bytes(self) -> int:
        """What a step of one chunk takes. A loop holds a second copy of its carries."""
        return footprint.peak(self.first_step) + footprint.size(jax.eval_shape(self.first_step))

    def state_like(self) -> State:
        def stacked(count: tuple[int, ...], tree: Any) -> Any:
            return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*count, *x.shape), x.dtype), tree)

        carries, sums = jax.eval_shape(self.first_step)
        side_by_side = (self.abreast,) if self.abreast > 1 else ()
        return State(stacked(side_by_side, carries), stacked((self.span.room,), sums))

    def turn(self, state: State, number: Int[Array, ""], begin: Any, end: Any) -> State:
        """Take the steps from `begin` up to `end` of this turn."""
        many = self.abreast > 1
        for_all: Any = jax.vmap if many else lambda function: function
        numbers = number * self.abreast + jnp.arange(self.abreast, dtype=jnp.int32)
        chunks = for_all(self.chunk)(numbers if many else number)

        def advance(step: Array, state: State) -> State:
            def add(total: Array, more: Array) -> Array:
                before = jax.lax.dynamic_index_in_dim(total, step, keepdims=False)
                after = before + (more.sum(0) if many else more)
                return jax.lax.dynamic_update_index_in_dim(total, after, step, 0)

            shared = (self.each, self.model, self.missing, jnp.asarray(step, jnp.int32))
            carries, sums = for_all(lambda *own: _advance(*shared, *own))(state.carries, chunks)
            return State(carries, jax.tree.map(add, state.sums, sums))

        fresh = for_all(self._start)(chunks)
        carries = jax.tree.map(lambda *both: jnp.where(begin == 0, *both), fresh, state.carries)
        return jax.lax.fori_loop(begin, end, advance, State(carries, state.sums))

    def _start(self, chunk: Chunk) -> list[Any]:
        return _start(self.each, self.model, chunk)


# These two are compiled so that they are traced only once, for their shapes and for the program.
@compiled
def _start(each: list[samplers.Sampler], model: Model, chunk: Chunk) -> list[Any]:
    normals = jax.random.normal(chunk.start_key, (model.state_size, len(chunk.kept)), model.dtype)
    return [sampler.start(normals) for sampler in each]


@compiled
def _advance(
    each: list[samplers.Sampler],
    model: Model,
    missing: Array | None,
    step: Array,
    carries: list[Any],
    chunk: Chunk,
) -> tuple[list[Any], list[Any]]:
    width, key = len(chunk.kept), jax.random.fold_in(chunk.noise_key, step)
    normals = jax.random.normal(key, (noise.size(model), width), model.dtype)
    observed = None
    if missing is not None:
        shape = (model.measurement_size, width)
        draws = jax.random.uniform(jax.random.fold_in(chunk.gap_key, step), shape, jnp.float32)
        observed = draws >= missing[:, None]
    draw = samplers.Draw(step, normals, observed, chunk.filter_key, chunk.kept)
    results = [sampler.advance(c, draw) for sampler, c in zip(each, carries, strict=True)]
    return [carry for carry, _ in results], [sums for _, sums in results]
