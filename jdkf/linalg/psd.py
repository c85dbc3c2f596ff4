"""Factors of positive semidefinite matrices, singular ones included.

Every rank decision compares a variable with its own variance, so no result depends on units and
no jitter is added. Nothing calls `eigh` or `svd`, whose gradients fail at repeated values.
Functions take the layout of `jdkf.linalg.small` unless their shapes say otherwise.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf._compile import full_precision
from jdkf.linalg import small
from jdkf.linalg.small import Matrices

Pivots = Float[Array, "rows *batch"]


def rounding(a: Array) -> float:
    """The relative size below which what is left of a row of `a` counts as rounding."""
    return 4 * math.sqrt(max(a.shape[0], 4)) * float(jnp.finfo(a.dtype).eps)


def _below(index: Any, like: Array) -> Array:
    return small.lift(jnp.arange(like.shape[0]) > index, like.ndim)


def ldl(a: Matrices) -> tuple[Matrices, Pivots]:
    """Factor `a = (I + lower) diag(pivots) (I + lower)'`, with `lower` strictly triangular.

    A variable that the earlier ones determine gets a zero pivot and a zero column.
    """
    size = a.shape[0]
    floor = rounding(a) * small.diagonal(a)
    if size > small.UNROLL and small.is_many(a):
        return _shrinking_ldl(a, floor)

    def split(column: Array, index: Any) -> tuple[Array, Array]:
        dead = column[index] <= floor[index]
        scaled = column * small.reciprocal(column[index], ~dead)
        return jnp.where(_below(index, column), scaled, 0), jnp.where(dead, 0, column[index])

    def eliminate(rest: Array, index: Any) -> tuple[Array, tuple[Array, Array]]:
        column, pivot = split(rest[index], index)
        return rest - column[:, None] * rest[index][None], (column, pivot)

    _, (columns, pivots) = small.sweep(eliminate, a, size)
    return small.transpose(columns), pivots


def _shrinking_ldl(rest: Matrices, floor: Pivots) -> tuple[Matrices, Pivots]:
    """`ldl` unrolled, so that each elimination works only on the rows and columns that are left."""
    columns, pivots = [], []
    for index, least in enumerate(floor):
        rest = small.store(rest)
        dead = rest[0, 0] <= least
        column = small.store(rest[0, 1:] * small.reciprocal(rest[0, 0], ~dead))
        columns += [jnp.zeros_like(floor[: index + 1]), column]
        pivots.append(jnp.where(dead, 0, rest[0, 0]))
        rest = rest[1:, 1:] - column[:, None] * rest[0, 1:]
    return small.transpose(jnp.concatenate(columns).reshape(len(floor), *floor.shape)), jnp.stack(
        pivots
    )


def ldl_of_root(root: Matrices) -> tuple[Matrices, Pivots]:
    """`ldl(root root')` by modified Gram-Schmidt, which keeps twice as many digits."""
    floor = rounding(root) ** 2 * small.dot(root, root, axis=1)

    def project(rest: Array, index: Any) -> tuple[Array, tuple[Array, Array]]:
        row = rest[index]
        overlaps = small.store(small.matvec(rest, row))
        dead = overlaps[index] <= floor[index]
        scaled = overlaps * small.reciprocal(overlaps[index], ~dead)
        column = jnp.where(_below(index, scaled), scaled, 0)
        return rest - column[:, None] * row, (column, jnp.where(dead, 0, overlaps[index]))

    _, (columns, pivots) = small.sweep(project, root, root.shape[0])
    return small.transpose(columns), pivots


def solve_unit(lower: Matrices, b: Matrices, *, transposed: bool = False) -> Matrices:
    """Solve `(I + lower) x = b`, or `(I + lower)' x = b`."""
    batch = jnp.broadcast_shapes(lower.shape[2:], b.shape[2:])

    def substitute(x: Array, index: Any) -> tuple[Array, None]:
        factors = lower[index] if transposed else lower[:, index]
        return x - factors[:, None] * x[index][None], None

    start = jnp.broadcast_to(b, b.shape[:2] + batch)
    return small.sweep(substitute, start, lower.shape[0], reverse=transposed)[0]


def inverse_root(lower: Matrices, pivots: Pivots) -> Matrices:
    """A root of a generalised inverse of the matrix with this `ldl`.

    It inverts the variables with a nonzero pivot and ignores the ones that they determine.
    """
    inverse = solve_unit(lower, small.identity_like(lower))
    return small.transpose(inverse) * small.reciprocal(small.safe_sqrt(pivots), pivots != 0)[None]


def inverse(a: Matrices) -> Matrices:
    """The inverse of a covariance, or a generalised inverse of a singular one."""
    return small.gram(inverse_root(*ldl(a)))


def solve_definite(a: Float[Array, "rows rows"], b: Float[Array, "rows columns"]) -> Array:
    """`a^-1 b` for one positive definite matrix, by the library's Cholesky factor."""
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(a), True), b)


def triangular_root(lower: Matrices, pivots: Pivots) -> Matrices:
    """The Cholesky factor of the matrix with this `ldl`."""
    return (small.identity_like(lower) + lower) * small.safe_sqrt(pivots)[None]


def root(a: Matrices) -> Matrices:
    """A square matrix with `root root' = a`."""
    a = (a + small.transpose(a)) / 2
    if a.shape[0] <= small.UNROLL or a.ndim > 2:
        return triangular_root(*ldl(a))
    return _pivoted_root(a)


def _pivoted_root(a: Float[Array, "rows rows"]) -> Float[Array, "rows rows"]:
    """Cholesky with pivoting, which a large singular matrix needs to stay accurate."""
    variances = jnp.diagonal(a)
    scale = small.reciprocal(variances, variances > 0)

    def take_column(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        columns, left = carry
        pivot = choose_pivot(left * scale)
        dead = left[pivot] * scale[pivot] <= rounding(a)
        column = a[pivot] - columns[:, pivot] @ columns
        column *= small.reciprocal(small.safe_sqrt(left[pivot]), ~dead)
        return (columns.at[index].set(column), (left - column**2).at[pivot].set(0)), None

    start = (jnp.zeros_like(a), variances)
    return jax.lax.scan(take_column, start, jnp.arange(a.shape[0]))[0][0].T


def choose_pivot(shares: Float[Array, "rows"]) -> Array:
    """The first row with a fair share left. Taking the largest would flip at every tie."""
    return jnp.argmax(shares >= 0.09 * shares.max())


def compress(root: Matrices) -> Matrices:
    """A square root with the same `root root'` as a wide one.

    For a large matrix the derivative is that of some root, and not of a triangular one. Use the
    result only through `root root'`.
    """
    if root.shape[0] <= small.UNROLL:
        return triangular_root(*ldl_of_root(root))
    missing = max(root.shape[0] - root.shape[1], 0)
    wide = small.beside(root, jnp.zeros((root.shape[0], missing), root.dtype))
    return jnp.moveaxis(_rotate_away(jnp.moveaxis(wide, (0, 1), (-1, -2))), (-1, -2), (0, 1))


def _signs(upper: Array) -> Array:
    return jnp.where(jnp.diagonal(upper, axis1=-2, axis2=-1) < 0, -1, 1).astype(upper.dtype)


@jax.custom_jvp
def _rotate_away(tall: Array) -> Array:
    upper = small.in_turn(lambda matrix: jnp.linalg.qr(matrix, mode="r"), tall)
    return upper * _signs(upper)[..., None]


@_rotate_away.defjvp
@full_precision
def _rotate_away_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # QR's own derivative divides by the pivots. Holding the rotation still does not, and it gives
    # `root root'` the same derivative at any rank.
    rotation, upper = small.in_turn(jnp.linalg.qr, primals[0])
    signs = _signs(upper)[..., None]
    return upper * signs, (rotation.swapaxes(-1, -2) @ tangents[0]) * signs
