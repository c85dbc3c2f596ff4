"""Running the local filters over a record, and looking at them only at chosen steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdkf._compile import compiled
from jdkf.core.nodewise import split_rows
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.linalg import small
from jdkf.model import Model

# A `PartitionedFilter`, whose module imports this one.
Filter = Any


def _look(
    filter_: Filter,
    model: Model,
    ys: Array,
    at: Array,
    view: Callable[[Any, Array], Any],
    *,
    books: bool,
) -> Any:
    """`view(memory, means)` at the steps `at`."""
    first, wanted = model.at(0), at.reshape(-1) % len(ys)
    constant = filter_._models(first)
    # Each step is written to the first slot that wants it, or else to a spare one.
    slots = jnp.full(len(ys), len(wanted)).at[wanted].min(jnp.arange(len(wanted)))

    def advance(carry: Any, step: Array) -> tuple[Any, None]:
        (memory, means), kept = carry
        now, observed = model.at(step), ~jnp.isnan(ys[step])
        models = constant if model.steps is None else filter_._models(now)
        memory, gains = filter_._plan_local(models, now, memory, observed)
        y = split_rows(now, jnp.where(observed, ys[step] - now.d, 0)[:, None])
        state = memory, gains.apply(means, jnp.zeros_like(means), y)
        return (
            state,
            jax.tree.map(lambda store, x: store.at[slots[step]].set(x), kept, state),
        ), None

    start = filter_._start(first, books), filter_.init_means(first, model.x0[:, None])
    empty = jax.tree.map(lambda x: jnp.zeros((len(wanted) + 1, *x.shape), x.dtype), start)
    (_, kept), _ = jax.lax.scan(advance, (start, empty), jnp.arange(len(ys)))
    views = jax.lax.map(lambda slot: view(*jax.tree.map(lambda x: x[slot], kept)), slots[wanted])
    return jax.tree.map(lambda x: x.reshape(at.shape + x.shape[1:]), views)


@compiled
def local_estimates(filter_: Filter, model: Model, ys: Array, at: Array) -> Any:
    def view(memory: Any, means: Array) -> tuple[Array, Array]:
        return means[..., 0], small.gram(memory.roots)

    return _look(filter_, model, ys, at, view, books=False)


@compiled
def joint_cov(filter_: Filter, model: Model, ys: Array, at: Array) -> Array:
    def view(memory: Any, means: Array) -> Array:
        return small.gram(memory.joint.error_root(filter_._parts))

    return _look(filter_, model, ys, at, view, books=True)


@compiled
def fuse(filter_: Filter, model: Model, ys: Array, at: Array) -> Estimate:
    def view(memory: Any, means: Array) -> Estimate:
        sink, cov = filter_._plan_sink(memory)
        return unchecked_estimate(filter_._apply_sink(sink, means)[..., 0], cov)

    return _look(filter_, model, ys, at, view, books=filter_.fusion == "optimal")
