"""Compiling a long loop over tiny matrices as a single function.

XLA's CPU runtime launches each operation of a loop's body by itself, which takes ten times as long
as the arithmetic. It compiles a loop whole only if that touches under a kilobyte, and it marks such
a loop with an attribute. Here that mark is put on a larger program.

XLA does not document the mark, and on some programs it aborts the process. So it is only for a
fixed program that the tests cover, never for users' functions, and only on releases once tried.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
from jax.experimental.xla_metadata import set_xla_metadata

from jdkf._compile import compiled
from jdkf._inputs import in_trace

LAST_RELEASE = 0, 12
# What such a function cannot hold, and the sizes from which XLA calls a library for the others.
FOREIGN = ("scatter", "scatter-add", "sort", "qr")
LARGEST = {"dot_general": 144, "reduce_sum": 2048}


def as_one_kernel(function: Callable[..., tuple[Any, ...]]) -> Callable[..., tuple[Any, ...]]:
    """A compiled function of pytrees of arrays, with the same results but for rounding.

    It is left as it is under a caller's transformation, and wherever XLA would refuse the mark.
    """

    @compiled
    def marked(*arguments: Any) -> tuple[Any, ...]:
        first, *others = function(*arguments)
        if _is_simple(jax.make_jaxpr(function)(*arguments).jaxpr):
            first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return first, *others

    @functools.wraps(function)
    def call(*arguments: Any) -> tuple[Any, ...]:
        tried = jax.default_backend() == "cpu" and jax.__version_info__[:2] <= LAST_RELEASE
        if tried and not in_trace(arguments):
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return marked(*arguments)
        return function(*arguments)

    return call


def _is_simple(program: jax.extend.core.Jaxpr) -> bool:
    for operation in program.eqns:
        name = operation.primitive.name
        sizes = (getattr(operand.aval, "size", 0) for operand in operation.invars)
        if name in FOREIGN or (name in LARGEST and max(sizes) > LARGEST[name]):
            return False
    return all(map(_is_simple, jax.extend.core.subjaxprs(program)))
