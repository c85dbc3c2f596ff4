"""Running independent programs side by side.

XLA's CPU backend spreads only large operations over its cores, and these programs are made of small
ones. Calls from several threads use every core, for compiling too.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jdkf import _inputs

T = TypeVar("T")

# Pools by their size. They are kept, because JAX's first call in a new thread takes milliseconds.
_idle: dict[int, list[ThreadPoolExecutor]] = {}


def workers(*arguments: Any) -> int:
    """How many threads can share work on these arguments. A trace belongs to one thread."""
    tracing = _inputs.in_trace(arguments)
    if tracing or jax.default_backend() != "cpu" or _inputs.setting("disable_jit"):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def concurrently(function: Callable[[Any], T], items: Iterable[Any], threads: int) -> Iterator[T]:
    """`map(function, items)`, with this thread's precision and device in the other threads."""
    x64, device = _inputs.setting("enable_x64"), _inputs.setting("default_device")

    def call(item: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(item))

    if threads <= 1:
        yield from map(function, items)
        return
    with _borrow(threads) as pool:
        yield from pool.map(call, items)


@contextlib.contextmanager
def _borrow(threads: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that nobody else is using, so that a nested call never waits for its own caller."""
    idle = _idle.setdefault(threads, [])
    try:
        pool = idle.pop()
    except IndexError:
        pool = ThreadPoolExecutor(threads, "jdkf")
    try:
        yield pool
    except BaseException:
        pool.shutdown()
        raise
    idle.append(pool)


def over_rows(function: Callable[[Any], T], array: Any, threads: int) -> T:
    """`function(array)`, for one that treats each row by itself. Equal shares compile only once."""
    if threads <= 1:
        return function(array)
    size = -(-len(array) // threads)
    shares = (jnp.take(array, jnp.arange(size) + i * size, 0, mode="clip") for i in range(threads))
    results = concurrently(function, shares, threads)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[: len(array)], *results)
