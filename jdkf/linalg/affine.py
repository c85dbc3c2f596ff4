"""Reading the matrix off a map that is affine in its columns."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def height(tree: Any) -> int:
    """The number of rows that `pack` gives."""
    return sum(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(tree))


def pack(tree: Any) -> Float[Array, "rows columns"]:
    """Stack arrays that share their last axis into one matrix."""
    leaves = jax.tree.leaves(tree)
    return jnp.concatenate([leaf.reshape(height(leaf), leaf.shape[-1]) for leaf in leaves])


def unpack(matrix: Float[Array, "rows columns"], like: Any) -> Any:
    """The inverse of `pack`. `like` may have any number of columns."""
    leaves, structure = jax.tree.flatten(like)
    pieces, start = [], 0
    for leaf in leaves:
        rows = matrix[start : start + height(leaf)]
        pieces.append(rows.reshape(*leaf.shape[:-1], matrix.shape[1]))
        start += height(leaf)
    return jax.tree.unflatten(structure, pieces)


def linear_part(function: Callable[..., Any], *columns: Any) -> Any:
    """`function(*columns) - function(0)`, without the cancellation."""
    return jax.jvp(function, jax.tree.map(jnp.zeros_like, columns), columns)[1]


def unit_columns(like: Any) -> Any:
    """The identity matrix, cut into the shapes of `like`."""
    return unpack(jnp.eye(height(like), dtype=jax.tree.leaves(like)[0].dtype), like)


def fold(function: Callable[..., Any], *like: Any) -> tuple[Array, Array]:
    """`(matrix, constant)` with `pack(function(*x)) = matrix @ pack(x) + constant`."""
    columns = unit_columns(like)
    constant, matrix = jax.jvp(function, jax.tree.map(jnp.zeros_like, columns), columns)
    return pack(matrix), pack(constant)[:, :1]
