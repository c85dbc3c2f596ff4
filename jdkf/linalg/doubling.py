"""Lyapunov and Riccati equations by doubling, in the layout of `jdkf.linalg.small`.

Each iteration doubles the number of steps of the recursion that it stands for. It takes only
products and linear solves, so it runs on any device. Derivatives are implicit.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jdkf._compile import full_precision
from jdkf.linalg.small import Matrices, identity_like, matmul, transpose

MOST_NEWTON_STEPS = 64


def most_doublings(dtype: Any) -> int:
    """Over more steps than these stand for, rounding could make a constant mode decay."""
    return round(-math.log2(16 * float(jnp.finfo(dtype).eps)))


def sandwich(a: Matrices, x: Matrices) -> Matrices:
    return matmul(matmul(a, x), transpose(a))


def _largest(a: Matrices) -> Array:
    return jnp.abs(a).max((0, 1))


def _is_running(power: Matrices) -> Array:
    size = _largest(power)
    return (size > float(jnp.finfo(power.dtype).eps)) & jnp.isfinite(size)


def _series(a: Matrices, q: Matrices) -> Matrices:
    """`sum_j a^j q a'^j`, or NaN where the powers of `a` do not vanish."""

    def double(state: tuple[Array, Matrices, Matrices]) -> tuple[Array, Matrices, Matrices]:
        count, power, x = state
        return count + 1, matmul(power, power), x + sandwich(power, x)

    def unfinished(state: tuple[Array, Matrices, Matrices]) -> Array:
        return (state[0] <= most_doublings(a.dtype)) & _is_running(state[1]).any()

    _, power, x = jax.lax.while_loop(unfinished, double, (jnp.zeros((), int), a, q))
    return x * jnp.where(_largest(power) <= float(jnp.finfo(a.dtype).eps), 1, jnp.nan)


def lyapunov(a: Matrices, q: Matrices) -> Matrices:
    """The solution of `x = a x a' + q`, or NaN where `a` is not stable."""
    fixed = jax.lax.stop_gradient(a)
    return jax.lax.custom_linear_solve(
        lambda x: x - jnp.einsum("ij...,jk...,lk...->il...", a, x, a),
        q,
        solve=lambda _, y: _series(fixed, y),
        transpose_solve=lambda _, y: _series(transpose(fixed), y),
    )


def _solve(a: Matrices, b: Matrices) -> Matrices:
    first, last = (0, 1), (-2, -1)
    solution = jnp.linalg.solve(jnp.moveaxis(a, first, last), jnp.moveaxis(b, first, last))
    return jnp.moveaxis(solution, last, first)


def _symmetric(x: Matrices) -> Matrices:
    return (x + transpose(x)) / 2


def _gain(a: Matrices, b: Matrices, r: Matrices, x: Matrices) -> Matrices:
    weighted = matmul(transpose(b), x)
    return _solve(r + matmul(weighted, b), matmul(weighted, a))


def _closed_loop(
    a: Matrices, b: Matrices, q: Matrices, r: Matrices, gain: Matrices
) -> tuple[Matrices, Matrices]:
    """The Lyapunov equation that gives the cost of a fixed gain."""
    return transpose(a - matmul(b, gain)), q + sandwich(transpose(gain), r)


def _double_riccati(a: Matrices, b: Matrices, q: Matrices, r: Matrices) -> Matrices:
    """The Riccati recursion, started from a positive definite matrix and not from zero.

    From zero it would miss an unstable mode that `q` does not see, and `r` could not be singular.
    """
    identity = identity_like(a)
    typical = jnp.maximum(_largest(q), _largest(r) / jnp.where(b.any((0, 1)), _largest(b), 1) ** 2)
    start = identity * jnp.where(q > 0, q, jnp.where(typical > 0, typical, 1))
    loop, cost = _closed_loop(a, b, q, r, _gain(a, b, r, start))
    reach = matmul(b, _solve(r + sandwich(transpose(b), start), transpose(b)))

    def double(state: tuple[Array, Matrices, Matrices, Matrices]) -> Any:
        count, power, g, h = state
        solved = _solve(identity + matmul(g, h), jnp.concatenate([power, g], axis=1))
        forward, spread = jnp.split(solved, 2, axis=1)
        g += matmul(matmul(power, spread), transpose(power))
        h += matmul(matmul(transpose(power), h), forward)
        return count + 1, matmul(power, forward), _symmetric(g), _symmetric(h)

    def unfinished(state: tuple[Array, Matrices, Matrices, Matrices]) -> Array:
        return (state[0] <= most_doublings(a.dtype)) & _is_running(state[1]).any()

    first = (jnp.zeros((), int), transpose(loop), reach, sandwich(loop, start) + cost - start)
    return start + jax.lax.while_loop(unfinished, double, first)[3]


@jax.custom_jvp
def riccati(a: Matrices, b: Matrices, q: Matrices, r: Matrices) -> Matrices:
    """The stabilising solution of the discrete algebraic Riccati equation, or NaN.

    Newton's method polishes the result of doubling, and each of its steps proves that the closed
    loop is stable. Near a mode on the unit circle it creeps on until that proof fails.
    """
    eps = float(jnp.finfo(a.dtype).eps)

    def newton(state: tuple[Array, Matrices, Bool[Array, "*batch"]]) -> Any:
        count, x, _ = state
        better = _symmetric(_series(*_closed_loop(a, b, q, r, _gain(a, b, r, x))))
        allowed = eps**0.4 * jnp.abs(better) + eps * _largest(better)
        return count + 1, better, (identity_like(a) * jnp.abs(better - x) > allowed).any((0, 1))

    start = (jnp.zeros((), int), _double_riccati(a, b, q, r), jnp.ones(a.shape[2:], bool))
    _, x, moving = jax.lax.while_loop(
        lambda state: (state[0] < MOST_NEWTON_STEPS) & state[2].any(), newton, start
    )
    return jnp.where(moving, jnp.nan, x)


@riccati.defjvp
@full_precision
def _riccati_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    a, b, _, r = primals
    x = riccati(*primals)
    gain = _gain(a, b, r, x)

    def recursion(a: Matrices, b: Matrices, q: Matrices, r: Matrices) -> Matrices:
        # The gain is optimal, so its own change has no first-order effect.
        loop, cost = _closed_loop(a, b, q, r, gain)
        return _symmetric(sandwich(loop, x) + cost)

    change = jax.jvp(recursion, primals, tangents)[1]
    return x, lyapunov(transpose(a - matmul(b, gain)), change)
