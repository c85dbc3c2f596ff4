"""How numeric entry points are compiled, and how large a dense problem may be."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from jdkf import _cache
from jdkf._inputs import in_trace

P = ParamSpec("P")
T = TypeVar("T")

DENSE_LIMIT_BYTES = 2**28

_LEVEL = "xla_backend_optimization_level"
_quick: dict[str, int] = {}
# The older code generator takes half the time, in the releases that still have it.
_OLDER = {"xla_cpu_use_fusion_emitters": False}
_hurried = contextvars.ContextVar("hurried", default=False)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with exact float32 products, where a GPU would round them to TF32.

    It also gets JAX's usual broadcasting and promotion, however strict its caller is. A
    `custom_jvp` rule is traced after its caller has returned, so it needs its own wrapper.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Compile at full precision. Arrays are traced and every other argument is static."""
    return _with_options(function, dict)


def compiled_briefly(function: Callable[P, T]) -> Callable[P, T]:
    """`compiled`, for a program whose compilation far outlasts its run on a small problem."""
    return _with_options(function, lambda: {_LEVEL: 0, **_OLDER} if _hurried.get() else {})


def compiled_wide(function: Callable[P, T], *, in_place: bool = False) -> Callable[P, T]:
    """`compiled`, for long loops over runs. XLA leaves half of a 512-bit register unused.

    With `in_place`, the result takes over the memory of the first argument, which is then gone.
    """
    return _with_options(function, lambda: {"xla_cpu_prefer_vector_width": 512}, in_place)


def compiled_narrow(function: Callable[P, T]) -> Callable[P, T]:
    """`compiled`, for a long loop over small arrays. Threads and libraries only slow that down."""
    options: dict[str, Any] = {
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_multi_thread_eigen": False,
        "xla_cpu_use_fusion_emitters": False,
    }
    return _with_options(function, lambda: options)


def _with_options(
    function: Callable[P, T], wanted: Callable[[], dict[str, int]], in_place: bool = False
) -> Callable[P, T]:
    given_up = 1 if in_place else 0

    def program(kept: tuple[Any, Any], spent: tuple[Any, ...]) -> T:
        return full_precision(function)(*spent, *kept[0], **kept[1])

    program.__name__ = function.__name__

    @functools.cache
    def jitted(options: tuple[tuple[str, int], ...], donates: bool) -> Callable[..., T]:
        donate = "warn-except-first" if donates else "none"
        return cast(Any, eqx.filter_jit)(program, donate=donate, compiler_options=dict(options))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arguments = (args[given_up:], kwargs), args[:given_up]
        # The options are chosen for XLA's CPU compiler, and only an outermost `jit` takes any.
        options = _quick | wanted() if jax.default_backend() == "cpu" else {}
        if not (options or in_place or _cache.is_on()) or in_trace(arguments):
            return jitted((), False)(*arguments)
        options = {name: value for name, value in options.items() if _is_usable(name, value)}
        if _cache.is_on() and (result := _cache.call(program, function, arguments, options)):
            return result[0]
        return jitted(tuple(options.items()), in_place)(*arguments)

    return call


@functools.cache
def _is_usable(name: str, value: int) -> bool:
    """Whether the user has left this option to us, and this release of XLA knows it."""
    flags = os.environ.get("XLA_FLAGS", "")
    if os.path.isfile(flags):
        flags = Path(flags).read_text(errors="replace")
    if f"--{name}" in flags:
        return False
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextlib.contextmanager
def hurried(wanted: bool = True) -> Iterator[None]:
    """Leave those programs unoptimised, which takes under half the time to compile."""
    token = _hurried.set(wanted or _hurried.get())
    try:
        yield
    finally:
        _hurried.reset(token)


def require_fits(what: str, shape: tuple[int, ...], dtype: Any, cure: str) -> None:
    """Refuse a dense array before it is allocated. Work on it takes several times its size."""
    needed = float(np.prod(shape, dtype=float)) * np.dtype(dtype).itemsize
    if needed > DENSE_LIMIT_BYTES:
        raise ValueError(
            f"{what} needs a dense array of {' x '.join(f'{size:,}' for size in shape)} "
            f"({needed / 1e9:,.2f} GB), and the limit is {DENSE_LIMIT_BYTES / 1e9:.2f} GB. {cure}"
        )


def prefer_quick_compilation(level: int = 1) -> None:
    """For a process of jdkf's own, in which each program runs once. The user's flags win."""
    _quick.update({_LEVEL: level, **_OLDER})
