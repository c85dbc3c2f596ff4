"""Running independent programs side by side.

XLA's CPU backend spreads only large operations over its cores, and these programs are made of small
ones. Calls from several threads use every core, for compiling too.
"""

import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jdkf import _inputs

T = TypeVar("T")

# Pools by their size. They are kept, because JAX's first call in a new thread takes milliseconds.
_idle: dict[int, list[ThreadPoolExecutor]] = {}
# For each call that this thread is working for, the sign that it has given up.
_callers = contextvars.ContextVar[tuple[threading.Event, ...]]("callers", default=())
# JAX keeps its options per thread. Finding them by their type also finds those of later releases.
_OPTIONS = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]


class _Abandoned(BaseException):
    """Ends a thread's work. Like an interrupt, it passes through handlers of errors."""


def workers(*arguments: Any) -> int:
    """How many threads can share work on these arguments. A trace belongs to one thread."""
    tracing = _inputs.in_trace(arguments)
    if tracing or jax.default_backend() != "cpu" or _inputs.setting("disable_jit"):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def concurrently(function: Callable[[Any], T], items: Iterable[Any], threads: int) -> Iterator[T]:
    """`map(function, items)`, in other threads if there is more than one."""
    if threads <= 1:
        yield from map(function, items)
    else:
        yield from in_background(function, items, threads)


def in_background(function: Callable[[Any], T], items: Iterable[Any], threads: int) -> Iterator[T]:
    """`map(function, items)` in other threads, which follow this thread's settings.

    This thread only waits, so Ctrl-C reaches it at once. The others then start no further item,
    and leave their present one at its next `stop_if_abandoned`.
    """
    settings, context, abandoned = _settings(), contextvars.copy_context(), threading.Event()
    context.run(_callers.set, (*_callers.get(), abandoned))

    def call(item: Any) -> T:
        stop_if_abandoned()
        with contextlib.ExitStack() as stack:
            for (manager, wanted), (_, present) in zip(settings, _settings(), strict=True):
                if wanted != present:
                    stack.enter_context(manager(wanted))
            return jax.block_until_ready(function(item))

    # A pool that nobody else is using, so that a nested call never waits for its own caller.
    idle = _idle.setdefault(threads, [])
    try:
        pool = idle.pop()
    except IndexError:
        pool = ThreadPoolExecutor(threads, "jdkf")
    try:
        yield from pool.map(lambda item: context.copy().run(call, item), items)
    except BaseException as error:
        abandoned.set()
        # An interrupt does not wait, because a compilation cannot be cut short.
        pool.shutdown(wait=isinstance(error, Exception), cancel_futures=True)
        raise
    idle.append(pool)


def stop_if_abandoned() -> None:
    """End this thread's work if a caller, at any depth, has stopped waiting for it."""
    if any(abandoned.is_set() for abandoned in _callers.get()):
        raise _Abandoned


def _settings() -> list[tuple[Callable[[Any], Any], Any]]:
    """Each of JAX's context managers for a setting, with its value in this thread."""
    try:
        mesh = jax.sharding.get_mesh()
    except ValueError:
        # Under `ensure_compile_time_eval`, JAX does not tell.
        mesh = None
    return [
        *((option, option.value) for option in _OPTIONS),
        (jax.disable_jit, _inputs.setting("disable_jit")),
        (jax.set_mesh, None if mesh is None or mesh.empty else mesh),
    ]


def over_rows(function: Callable[[Any], T], array: Any, threads: int) -> T:
    """`function(array)`, for one that treats each row by itself. Equal shares compile only once."""
    if threads <= 1:
        return function(array)
    size = -(-len(array) // threads)
    shares = (jnp.take(array, jnp.arange(size) + i * size, 0, mode="clip") for i in range(threads))
    results = concurrently(function, shares, threads)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[: len(array)], *results)
