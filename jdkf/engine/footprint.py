"""How much memory a computation takes, judged from its shapes before anything is allocated."""

import collections
import contextlib
import functools
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.extend import core

# What the runs that advance together may take. It is fixed, so that no result depends on a machine.
WORKING_BYTES = 2**30


def size(tree: Any) -> int:
    """The bytes of all arrays in a pytree. They may be abstract."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def peak(function: Callable[[], Any]) -> int:
    """The most bytes that `function` holds at once, if it frees each value after its last use.

    This only traces. XLA never stores some of the values, so the figure tends to be high.
    """

    @functools.cache
    def within(jaxpr: core.Jaxpr) -> int:
        # A literal is not hashable.
        uses = enumerate([*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars])
        last = {id(value): place for place, values in uses for value in values}
        held = most = 0
        freed: collections.Counter[int] = collections.Counter()
        for place, equation in enumerate(jaxpr.eqns):
            inner = max(map(within, core.jaxprs_in_params(equation.params)), default=0)
            most = max(most, held + inner)
            for value in equation.outvars:
                held += (made := size(value.aval))
                freed[last.get(id(value), place)] += made
            most, held = max(most, held), held - freed[place]
        return most

    return within(jax.make_jaxpr(function)().jaxpr)


def share(count: int, each: float) -> int:
    """How many of `count` items to take at a time, in even shares, if one takes `each` bytes."""
    most = max(int(WORKING_BYTES // max(each, 1)), 1)
    return -(-count // -(-count // most))


def available() -> float:
    """The bytes that the default device has in all, or that this process is limited to."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(limit)
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_room(what: str, needed: int, cure: str) -> None:
    """Refuse work that needs more bytes than there are."""
    if needed > (limit := available()):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. {cure}"
        )
