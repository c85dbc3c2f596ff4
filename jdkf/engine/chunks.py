"""Sharing Monte Carlo runs out over chunks, threads and devices.

A chunk's noise depends only on the key and the chunk's number, so the way chunks are shared out
changes nothing but the order in which they are added up. A CPU core takes one chunk in a turn. An
accelerator takes as many as the filters' working set allows.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jdkf import _inputs, _threads
from jdkf._compile import compiled_briefly, compiled_wide
from jdkf.engine import devices, footprint, noise, samplers
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.focus import Focus
from jdkf.engine.planned import Planned
from jdkf.engine.span import Span
from jdkf.engine.turns import Program, State
from jdkf.model import Model

# The random numbers in one step of a chunk. On a CPU the step's work then stays in a core's cache.
CHUNK_NUMBERS, FEW_RUNS = 6144, 64
# A task starts its sums afresh, so that rounding does not build up over many turns.
TASK_TURNS, MOST_TASKS = 64, 256
# A running program cannot be interrupted, so each call gets about this much work.
CALL_SECONDS = 0.4


class Job(NamedTuple):
    """Planned filters, and the unplanned ones whose runs need gains of their own."""

    sources: list[Planned | ErrorSystem]
    model: Model
    key: PRNGKeyArray
    missing: Array | None
    span: Span
    runs: np.ndarray
    fast: bool = True
    focus: Focus | None = None


def chunking(model: Model, runs: int) -> tuple[int, int]:
    """The number of chunks and the runs in each. They depend on neither filters nor devices."""
    # A width that is not a multiple of 64 leaves a slow remainder in every product.
    most = max(CHUNK_NUMBERS // noise.size(model) // 64 * 64, 32)
    # Other numbers of runs then share the program, unless they are very few.
    return -(-runs // most), most if runs > FEW_RUNS else min(most, runs)


def fast_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A 64-bit Philox key derived from `key`. Philox is faster than JAX's default."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="philox4x32")


def total(
    job: Job, mesh: Mesh | None, progress: Callable[[float], None] | None = None
) -> list[samplers.Sums]:
    """The sums over all runs. `progress` hears of each further fraction that is done."""
    traced = _inputs.in_trace(job)
    # Inside a caller's `jit` the partitioner is not ours to choose, so the generator gives way.
    if traced and not devices.takes_philox(mesh):
        job = job._replace(fast=False)
    (chunks, width), steps = chunking(job.model, int(job.runs)), int(job.span.count)
    chunks = -(-chunks // devices.count(mesh))
    threads = min(_threads.workers(job), chunks) if mesh is None else 1
    program, like = _program(job, width, chunks, threads)
    turns = -(-chunks // program.abreast)
    if traced:
        return samplers.separate(
            job.sources, _add_up(mesh, _whole(_zeros(like, mesh), program, turns, mesh).sums)
        )

    tasks = threads * min(-(-turns // (threads * TASK_TURNS)), MOST_TASKS)
    # Positions count the steps of all turns, one turn after another.
    edges = [turns * task // tasks * steps for task in range(tasks + 1)]
    # Processes must make the same calls, so there the clock has no say.
    paced = mesh is None or not mesh.is_multi_process
    length = 1 if paced else edges[-1]

    def task(number: int) -> Any:
        nonlocal length
        state, begin = _zeros(like, mesh), edges[number]
        while begin < edges[number + 1]:
            _threads.stop_if_abandoned()
            end, started = min(begin + length, edges[number + 1]), time.perf_counter()
            span = np.array([divmod(begin, steps), divmod(end - 1, steps)], np.int32)
            with devices.partitioner(mesh):
                state = jax.block_until_ready(_resume(state, program, span, mesh))
            if paced:
                length = int((end - begin) * CALL_SECONDS / (time.perf_counter() - started)) + 1
            if progress is not None:
                progress((end - begin) / edges[-1])
            begin = end
        return state.sums

    parts = _threads.in_background(task, range(tasks), threads)
    if mesh is not None:
        parts = (_add_up(mesh, part) for part in parts)
    # On the host, these few sums need no program.
    sums = functools.reduce(functools.partial(jax.tree.map, np.add), map(jax.device_get, parts))
    return samplers.separate(job.sources, sums)


@dataclasses.dataclass(frozen=True)
class _Given:
    """Stands for a leaf of the sources. A program that returned the leaf would copy it."""

    place: int


def _program(job: Job, width: int, chunks: int, threads: int) -> tuple[Program, State]:
    """The program for a device that has this many chunks to do, and the shapes of its state."""
    program, like, stored, working = _prepare(
        job, width, chunks if jax.default_backend() != "cpu" else 1
    )
    # Beside each thread's sums there are their total, and the figures that are made from it.
    stored, working = stored + (threads + 2) * footprint.size(like.sums), threads * working
    footprint.require_room(
        f"Monte Carlo over {int(job.span.count):,} steps",
        stored + working,
        f"Use fewer {'steps' if stored > working else 'nodes'}, or fewer filters at a time.",
    )
    given = jax.tree.leaves(job)
    return jax.tree.map(lambda x: given[x.place] if isinstance(x, _Given) else x, program), like


@compiled_briefly
def _prepare(job: Job, width: int, chunks: int) -> tuple[Program, State, int, int]:
    """The program, its state's shapes, and the bytes that it stores and that a turn works on."""
    each = samplers.group(job.sources, width, job.focus)
    key = fast_key(job.key) if job.fast else job.key
    program = Program(each, job.model, key, job.missing, job.span, job.runs, width)
    working = program.working_bytes()
    if jax.default_backend() != "cpu":
        program = program._replace(abreast=footprint.share(chunks, working))
    like = program.state_like()

    places = {id(x): _Given(i) for i, x in enumerate(jax.tree.leaves(job)) if eqx.is_array(x)}
    made = jax.tree.map(lambda x: places.get(id(x), x), program)
    return made, like, footprint.size((job, made)), working * program.abreast


@compiled_briefly
def _zeros(like: State, mesh: Mesh | None) -> State:
    return devices.on_each(mesh, lambda *_: jax.tree.map(jnp.zeros_like, like), None)


@compiled_wide
def _whole(state: State, program: Program, turns: int, mesh: Mesh | None) -> State:
    """All turns, in loops of a fixed length, which can be differentiated."""

    def share(device: Array, state: State, program: Program) -> State:
        def turn(state: State, number: Array) -> tuple[State, None]:
            return program.turn(
                state, number * devices.count(mesh) + device, 0, program.span.room
            ), None

        return jax.lax.scan(turn, state, jnp.arange(turns, dtype=jnp.int32))[0]

    return devices.on_each(mesh, share, state, program)


@functools.partial(compiled_wide, in_place=True)
def _resume(
    state: State, program: Program, span: Int[ArrayLike, "2 2"], mesh: Mesh | None
) -> State:
    """The work from one turn and step to another turn and step, which is included."""

    def share(device: Array, state: State, program: Program, span: Array) -> State:
        (first, first_step), (last, last_step) = span

        def turn(number: Array, state: State) -> State:
            begin = jnp.where(number == first, first_step, 0)
            end = jnp.where(number == last, last_step + 1, program.span.count)
            return program.turn(state, number * devices.count(mesh) + device, begin, end)

        return jax.lax.fori_loop(first, last + 1, turn, state)

    return devices.on_each(mesh, share, state, program, span)


_add_up = compiled_briefly(devices.add_up)
