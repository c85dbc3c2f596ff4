"""Sharing Monte Carlo runs out over chunks, threads and devices.

A chunk's noise depends only on the key and the chunk's number, so the way chunks are shared out
changes nothing but the order in which they are added up.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from jdkf import _inputs, _threads
from jdkf._compile import compiled_wide
from jdkf.engine import noise, samplers
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.planned import Planned
from jdkf.model import Model

# The random numbers in one step of a chunk. On a CPU the step's work then stays in a core's cache.
CHUNK_NUMBERS = {"cpu": 6144}
ACCELERATOR_CHUNK_NUMBERS = 2**21
# A thread reports back after at most this many chunks, which keeps Ctrl-C and progress bars alive.
TASK_CHUNKS = 64


class Job(NamedTuple):
    """Planned filters, and the unplanned ones whose runs need gains of their own."""

    sources: list[Planned | ErrorSystem]
    model: Model
    key: PRNGKeyArray
    missing: Array | None
    steps: int
    runs: int
    fast: bool = True


def chunking(model: Model, runs: int) -> tuple[int, int]:
    """The number of chunks and the runs in each. They depend on neither filters nor devices."""
    numbers = CHUNK_NUMBERS.get(jax.default_backend(), ACCELERATOR_CHUNK_NUMBERS)
    # A width that is not a multiple of 64 leaves a slow remainder in every product.
    most = max(numbers // noise.size(model) // 64 * 64, 32)
    return -(-runs // most), min(most, runs)


def fast_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A 64-bit Philox key derived from `key`. Philox is faster than JAX's default."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="philox4x32")


def total(
    job: Job, mesh: Mesh | None, progress: Callable[[float], None] | None = None
) -> list[samplers.Sums]:
    """The sums over all runs. `progress` hears of each further fraction that is done."""
    chunks, _ = chunking(job.model, job.runs)
    if mesh is not None:
        return _on_mesh(job, -(-chunks // mesh.size), mesh)
    threads = min(_threads.workers(job), chunks)
    tasks = threads * -(-chunks // (threads * TASK_CHUNKS)) if threads > 1 else 1
    turns = -(-chunks // tasks)
    firsts = (np.int32(task * turns) for task in range(tasks))
    sums = None
    for part in _threads.concurrently(functools.partial(_task, job, turns), firsts, threads):
        sums = part if sums is None else _add(sums, part)
        if progress is not None:
            progress(1 / tasks)
    return sums or []


@jax.jit
def _add(sums: Any, more: Any) -> Any:
    return jax.tree.map(jnp.add, sums, more)


def _on_mesh(job: Job, turns: int, mesh: Mesh) -> list[samplers.Sums]:
    if jax.__version_info__ >= (0, 11):
        return _sharded(job, turns, mesh)
    # The default partitioner of these releases cannot compile Philox. The older one can, but inside
    # a caller's `jit` the choice is not ours, so there the caller's own generator is used.
    if _inputs.in_trace(job):
        return _sharded(job._replace(fast=False), turns, mesh)
    with importlib.import_module("jax._src.config").use_shardy_partitioner(False):
        return _sharded(job, turns, mesh)


@compiled_wide
def _sharded(job: Job, turns: int, mesh: Mesh) -> list[samplers.Sums]:
    arrays, static = eqx.partition(job, eqx.is_array)

    def share(arrays: Job) -> list[samplers.Sums]:
        first = jax.lax.axis_index("runs") * turns
        return jax.lax.psum(_task(eqx.combine(arrays, static), turns, first), "runs")

    whole = PartitionSpec()
    return jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(arrays)


@compiled_wide
def _task(job: Job, turns: int, first: Array) -> list[samplers.Sums]:
    """The sums over `turns` chunks, from number `first` on."""
    _, width = chunking(job.model, job.runs)
    each, separate = samplers.group(job.sources, width)
    key = fast_key(job.key) if job.fast else job.key

    @jax.jit
    def chunk(number: Array) -> Any:
        kept = (jnp.arange(width) < job.runs - number * width).astype(job.model.dtype)
        return _simulate(job, each, jax.random.fold_in(key, number), kept)

    numbers = first + jnp.arange(turns)
    zeros = jax.tree.map(jnp.zeros_like, chunk.eval_shape(numbers[0]))
    return separate(jax.lax.scan(lambda sums, n: (_add(sums, chunk(n)), None), zeros, numbers)[0])


def _simulate(job: Job, each: list[samplers.Sampler], key: PRNGKeyArray, kept: Array) -> Any:
    """One chunk of runs, reduced step by step."""
    model, width = job.model, len(kept)
    start_key, noise_key, gap_key, filter_key = jax.random.split(key, 4)
    noise_keys = jax.random.split(noise_key, job.steps)

    def advance(carries: list[Any], step: Array) -> tuple[list[Any], list[Any]]:
        normals = jax.random.normal(noise_keys[step], (noise.size(model), width), model.dtype)
        observed = None
        if job.missing is not None:
            shape = (model.measurement_size, width)
            draws = jax.random.uniform(jax.random.fold_in(gap_key, step), shape, jnp.float32)
            observed = draws >= job.missing[:, None]
        draw = samplers.Draw(step, normals, observed, filter_key, kept)
        results = [sampler.advance(c, draw) for sampler, c in zip(each, carries, strict=True)]
        return [carry for carry, _ in results], [sums for _, sums in results]

    first = jax.random.normal(start_key, (model.state_size, width), model.dtype)
    return jax.lax.scan(advance, [s.start(first) for s in each], jnp.arange(job.steps))[1]
