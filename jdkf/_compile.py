"""How numeric entry points are compiled, and how large a dense problem may be."""

import contextlib
import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from jdkf._inputs import in_trace

P = ParamSpec("P")
T = TypeVar("T")

DENSE_LIMIT_BYTES = 2**28


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with exact float32 products, where a GPU would round them to TF32.

    A `custom_jvp` rule is traced after its caller has returned, so it needs its own wrapper.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["arrays"], meta_fields=["others", "structure"]
)
@dataclasses.dataclass(frozen=True)
class _Packed:
    """A pytree of which `jit` traces the arrays, and takes every other leaf as static."""

    arrays: list[Any]
    others: tuple[Any, ...]
    structure: Any

    @classmethod
    def of(cls, tree: Any) -> "_Packed":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = (
            leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True)
        )
        return cls(arrays, tuple(others), structure)

    def unpack(self) -> Any:
        pairs = zip(self.arrays, self.others, strict=True)
        return self.structure.unflatten(other if array is None else array for array, other in pairs)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Compile at full precision. Arrays are traced and every other argument is static.

    `eqx.filter_jit` does the same, but it is slower to call and it waits for each result.
    """
    return _with_options(function, {}, lambda: False)


_hurried = threading.Event()


def compiled_briefly(function: Callable[P, T]) -> Callable[P, T]:
    """`compiled`, for a program whose compilation far outlasts its run on a small problem."""
    return _with_options(function, {"xla_backend_optimization_level": 0}, _hurried.is_set)


def compiled_wide(function: Callable[P, T]) -> Callable[P, T]:
    """`compiled`, for long loops over runs. XLA leaves half of a 512-bit register unused."""
    options = {"xla_cpu_prefer_vector_width": 512}
    return _with_options(function, options, lambda: jax.default_backend() == "cpu")


def _with_options(
    function: Callable[P, T], options: dict[str, int], wanted: Callable[[], bool]
) -> Callable[P, T]:
    def program(arguments: _Packed) -> _Packed:
        args, kwargs = arguments.unpack()
        return _Packed.of(full_precision(function)(*args, **kwargs))

    program.__name__ = function.__name__
    usual, tuned = jax.jit(program), jax.jit(program, compiler_options=options)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arguments = _Packed.of((args, kwargs))
        # Only an outermost `jit` takes options.
        return (tuned if wanted() and not in_trace(arguments) else usual)(arguments).unpack()

    return call


@contextlib.contextmanager
def hurried() -> Iterator[None]:
    """Leave those programs unoptimised, in every thread, because they will run only once."""
    _hurried.set()
    try:
        yield
    finally:
        _hurried.clear()


def require_fits(what: str, shape: tuple[int, ...], dtype: Any, cure: str) -> None:
    """Refuse a dense array before it is allocated. Work on it takes several times its size."""
    needed = float(np.prod(shape, dtype=float)) * np.dtype(dtype).itemsize
    if needed > DENSE_LIMIT_BYTES:
        raise ValueError(
            f"{what} needs a dense array of {' x '.join(f'{size:,}' for size in shape)} "
            f"({needed / 1e9:,.2f} GB), and the limit is {DENSE_LIMIT_BYTES / 1e9:.2f} GB. {cure}"
        )


def prefer_quick_compilation(level: int = 1) -> None:
    """For a process of jdkf's own, in which each program runs once. The user's flags win.

    It has an effect only before JAX's first computation.
    """
    flags = [f"--xla_backend_optimization_level={level}"]
    # The older code generator takes half the time. Later releases abort on seeing this flag.
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
