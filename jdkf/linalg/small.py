"""Products of many small matrices, with the batch on the last axes.

A matrix here has shape `(rows, columns, *batch)`, and batches broadcast. With the batch last, an
unrolled product is a few long vector operations, where a library call would visit each matrix in
turn. Past `UNROLL` the same functions fall back to loops and library products.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf._compile import full_precision

UNROLL = 6
# Over at least this many matrices, unrolling pays for its compilation up to a larger size.
MANY, UNROLL_MANY = 128, 24
# An array with fewer entries than this is not worth a kernel of its own.
STORE = 128

Matrices = Float[Array, "rows columns *batch"]


def transpose(a: Matrices) -> Matrices:
    return a.swapaxes(0, 1)


def lift(a: Array, ndim: int) -> Array:
    """Append axes of length one, so that `a` broadcasts over a batch."""
    return a.reshape(a.shape + (1,) * (ndim - a.ndim))


def identity_like(a: Matrices) -> Matrices:
    size = a.shape[0]
    return jnp.broadcast_to(lift(jnp.eye(size, dtype=a.dtype), a.ndim), (size, size, *a.shape[2:]))


def diagonal(a: Matrices) -> Float[Array, "rows *batch"]:
    if a.shape[0] <= UNROLL:
        return jnp.stack([a[i, i] for i in range(a.shape[0])])
    return jnp.moveaxis(jnp.diagonal(a), -1, 0)


def total(a: Array, axis: int = 0, *, cheap: bool = False) -> Array:
    """Sum over one axis. A short sum is unrolled, so that it fuses with the work around it.

    A `cheap` array takes less time to work out again than to store.
    """
    if not _is_short(a, axis):
        return a.sum(axis)
    return _add(_slices(a, axis, cheap=cheap))


def dot(a: Array, b: Array, axis: int = 0) -> Array:
    """`total(a * b, axis)` for arrays of equal rank, without the whole product."""
    if not _is_short(a, axis):
        return (a * b).sum(axis)
    return _add(map(jnp.multiply, _slices(a, axis), _slices(b, axis)))


def _is_short(a: Array, axis: int) -> bool:
    return 0 < a.shape[axis] <= (UNROLL_MANY if a.shape[-1] >= MANY else 2 * UNROLL)


def _slices(a: Array, axis: int, *, cheap: bool = False) -> list[Array]:
    a = a if cheap else store(a)
    return [jax.lax.index_in_dim(a, i, axis, False) for i in range(a.shape[axis])]


def matmul(a: Matrices, b: Matrices) -> Matrices:
    ndim = max(a.ndim, b.ndim)
    a, b = lift(a, ndim), lift(b, ndim)
    if ndim > 2 and min(a.shape[0], a.shape[1]) <= UNROLL:
        if not _is_short(b, 0):
            return dot(a[:, :, None], b[None], axis=1)
        pairs = zip(_slices(a, 1), _slices(b, 0), strict=True)
        return _add(column[:, None] * row for column, row in pairs)
    return jnp.einsum("ij...,jk...->ik...", a, b)


def matvec(a: Matrices, x: Float[Array, "columns *batch"]) -> Float[Array, "rows *batch"]:
    return matmul(a, x[:, None])[:, 0]


def rowwise(a: Matrices, x: Float[Array, "columns *batch"]) -> Float[Array, "rows *batch"]:
    """`matvec`, written out row by row. Its gradient then has no sum over a leading axis, which
    some releases of XLA make ten times as slow as the product."""
    if max(a.shape[:2]) > UNROLL or not a.size:
        return matvec(a, x)
    a, entries = lift(a, x.ndim + 1), _slices(x, 0)
    return jnp.stack([_add(map(jnp.multiply, row, entries)) for row in a])


def each(
    a: Float[Array, "count rows columns *runs"], x: Float[Array, "count columns runs"]
) -> Array:
    """`a[i] @ x[i]` for every `i`, where the runs share `a` or it has a last axis of runs too."""
    if a.ndim == 3 and a.shape[2] > UNROLL:
        return a @ x
    a = lift(a, 4)
    if a.shape[2] > UNROLL:
        return (a * x[:, None]).sum(2)
    return _add(a[:, :, k] * x[:, None, k] for k in range(a.shape[2]))


def square(x: Float[Array, "count rows runs"]) -> Float[Array, "count runs"]:
    """`|x[i]|^2` for every `i`. Unlike `total`, it reads `x` without storing anything first."""
    if x.shape[1] > UNROLL:
        return (x**2).sum(1)
    return _add(x[:, k] ** 2 for k in range(x.shape[1]))


def whitened_square(
    lower: Float[Array, "count rows rows *runs"], x: Float[Array, "count rows runs"]
) -> Float[Array, "count runs"]:
    """`|lower[i] @ x[i]|^2` for lower triangular matrices, as in `each`."""
    size = x.shape[1]
    if size > UNROLL:
        return square(each(lower, x))
    lower = lift(lower, 4)
    rows = (_add(lower[:, i, k] * x[:, k] for k in range(i + 1)) for i in range(size))
    return _add(row**2 for row in rows)


def _add(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def times(a: Matrices, x: Float[Array, "columns runs"]) -> Float[Array, "rows runs"]:
    """`a @ x`, where the runs share `a` or it has a last axis of runs too."""
    return a @ x if a.ndim == 2 else matvec(a, x)


def gram(root: Matrices) -> Matrices:
    """`root root'`, symmetric to the last bit."""
    root = store(root)
    product = store(matmul(root, transpose(root)))
    return (product + transpose(product)) / 2


def beside(*blocks: Matrices) -> Matrices:
    """Join matrices side by side."""
    ndim = max(block.ndim for block in blocks)
    lifted = [lift(block, ndim) for block in blocks]
    batch = jnp.broadcast_shapes(*(block.shape[2:] for block in lifted))
    return jnp.concatenate([jnp.broadcast_to(b, b.shape[:2] + batch) for b in lifted], axis=1)


def reciprocal(x: Array, keep: Array) -> Array:
    """`1 / x` where `keep` and zero elsewhere, with a finite gradient everywhere."""
    return jnp.where(keep, 1 / jnp.where(keep, x, 1), 0)


def safe_sqrt(x: Array) -> Array:
    """The square root, with a zero gradient at zero. NaN stays NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def is_many(*matrices: Matrices) -> bool:
    """Whether these are a large batch of matrices that are small enough to unroll."""
    batch = math.prod(jnp.broadcast_shapes(*(a.shape[2:] for a in matrices)))
    return batch >= MANY and len(matrices[0]) <= UNROLL_MANY


def store(a: Array) -> Array:
    """`a`, computed once and kept in memory.

    XLA's CPU compiler works a cheap value out again for each of its uses, and then fails to
    vectorise the kernel. It ignores an optimisation barrier, but it never repeats a division.
    LLVM, which runs after XLA has formed the kernels, sees that the divisor is one and drops it.
    """
    worthwhile = a.size >= STORE and jnp.issubdtype(a.dtype, jnp.floating)
    return _divide_by_one(a) if worthwhile and jax.default_backend() == "cpu" else a


@jax.custom_jvp
def _divide_by_one(a: Array) -> Array:
    return a / jnp.where(a < a, 2, jnp.ones_like(a))


_divide_by_one.defjvp(lambda primals, tangents: (_divide_by_one(*primals), tangents[0]))


def sweep(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, length: int, *, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan` over `range(length)`, unrolled with static indices when it is short."""
    if not 0 < length <= UNROLL:
        return jax.lax.scan(step, carry, jnp.arange(length), reverse=reverse)
    outputs: list[Any] = [None] * length
    for index in reversed(range(length)) if reverse else range(length):
        carry, outputs[index] = step(jax.tree.map(store, carry), index)
    return carry, stack(outputs)


def batched_last(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel on arrays whose batch is their last axis, which `vmap` extends there.

    Left to itself `vmap` puts its axis first, and the products are then too short to vectorise.
    """

    @jax.custom_batching.custom_vmap
    def mapped(*arrays: Array) -> Any:
        return full_precision(kernel)(*arrays)

    @mapped.def_vmap
    @full_precision
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        whole = (
            x if has else jnp.broadcast_to(x, (size, *x.shape))
            for x, has in zip(arrays, batched, strict=True)
        )
        results = outer(*(jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], -1) for x in whole))
        apart = jax.tree.map(
            lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], -1, size), -1, 0), results
        )
        return apart, jax.tree.map(lambda _: True, results)

    outer = jax.custom_jvp(mapped)

    @outer.defjvp
    @full_precision
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
        # A custom `vmap` has no reverse mode, so tangents take the kernel as it is. The values must
        # not: JAX relies on their having their mapped axes where the function itself puts them.
        return outer(*primals), jax.jvp(kernel, primals, tangents)[1]

    return outer


def in_turn(factorise: Callable[..., Any], *matrices: Float[Array, "*batch rows columns"]) -> Any:
    """A library's factorisation of a batch that lies first, on a CPU one matrix at a time.

    Given a large batch, JAX's LAPACK kernels wait for helpers from the thread pool that they run
    in. Once as many of them run side by side as there are cores, they wait for ever.
    """
    if matrices[0].ndim == 2 or jax.default_backend() != "cpu":
        return factorise(*matrices)
    return jax.lax.map(lambda each: in_turn(factorise, *each), matrices)


def stack(trees: list[Any]) -> Any:
    """Pytrees of one structure as a single one, whose leaves have a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def ceiling(dtype: Any) -> float:
    """The size at which a diverging error is held: its square still fits the dtype."""
    return float(jnp.finfo(dtype).max) ** 0.5 / 1e3


def saturate(x: Array) -> Array:
    """Hold `x` below the ceiling. An overflow would spread to healthy nodes as `0 * inf`."""
    return jnp.clip(x, -ceiling(x.dtype), ceiling(x.dtype))
