"""Giving each device of a mesh a share of the work. Without a mesh there is one share."""

import contextlib
import functools
import importlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

_SPLIT, _WHOLE = PartitionSpec("runs"), PartitionSpec()


def count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def on_each(mesh: Mesh | None, function: Callable[..., Any], own: Any, *shared: Any) -> Any:
    """`function(device, own, *shared)`. On a mesh, `own` and the result have a row per device."""
    if mesh is None:
        return function(0, own, *shared)
    arrays, static = eqx.partition(shared, eqx.is_array)

    def share(own: Any, arrays: Any) -> Any:
        own = jax.tree.map(lambda rows: rows[0], own)
        result = function(jax.lax.axis_index("runs"), own, *eqx.combine(arrays, static))
        return jax.tree.map(lambda row: row[None], result)

    return _sharded(share, mesh, (_SPLIT, _WHOLE), _SPLIT)(own, arrays)


def add_up(mesh: Mesh | None, own: Any) -> Any:
    """The sum of the devices' results from `on_each`."""
    if mesh is None:
        return own

    def total(own: Any) -> Any:
        return jax.lax.psum(jax.tree.map(lambda rows: rows[0], own), "runs")

    return _sharded(total, mesh, _SPLIT, _WHOLE)(own)


def _sharded(function: Callable[..., Any], mesh: Mesh, inputs: Any, outputs: Any) -> Any:
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


@functools.cache
def takes_philox(mesh: Mesh | None) -> bool:
    """Whether the default partitioner compiles Philox's wide product. Before JAX 0.12 it fails."""
    if mesh is None:
        return True
    product = jax.jit(_sharded(lambda x: jax.lax.mulhi(x, x), mesh, _SPLIT, _SPLIT))
    lowered = product.lower(jax.ShapeDtypeStruct((mesh.size,), jnp.uint32))
    try:
        with _silence():
            lowered.compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def partitioner(mesh: Mesh | None) -> contextlib.AbstractContextManager[None]:
    """A context in which Philox compiles on this mesh, if need be with the older partitioner."""
    if takes_philox(mesh):
        return contextlib.nullcontext()
    return importlib.import_module("jax._src.config").use_shardy_partitioner(False)


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """XLA also prints the error that it raises, and not through Python."""
    with open(os.devnull, "w") as nowhere, open(os.dup(2), "w") as saved:
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved.fileno(), 2)
