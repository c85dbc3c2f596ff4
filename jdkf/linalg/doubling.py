"""Sums over the powers of a matrix by doubling, and the Lyapunov equation.

Each iteration doubles the number of steps of the recursion that it stands for. It takes only
products, so it runs on any device. But squaring loses digits where the powers rise before they
fall, as those of a companion matrix do, and where they fall slowly. So the rounding is followed
along, and an answer that it may have spoilt is found again in twice the precision.

`series` and `lyapunov` use the layout of `jdkf.linalg.small`, and the rest that of `wide`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf._compile import full_precision
from jdkf.linalg.small import Matrices, matmul, total, transpose
from jdkf.linalg.wide import Wide, join, narrow, widen

MOST_CORRECTIONS = 100


def most_doublings(dtype: Any) -> int:
    """Over more steps than these stand for, rounding could make a constant mode decay."""
    return round(-math.log2(16 * float(jnp.finfo(dtype).eps)))


def most_rounding(dtype: Any) -> float:
    """The relative error to allow in the last power. The sum's is tens of times smaller."""
    return 16 * float(jnp.finfo(dtype).eps) ** 0.5


def squaring_error(
    squares: Matrices, before: Float[Array, "rows *batch"], after: Float[Array, "rows *batch"]
) -> Float[Array, "rows *batch"]:
    """The relative error that squaring a matrix adds to each row, and so to every later power.

    `squares` are its squared entries, and `before` and `after` the squared lengths of the rows
    of it and of its square. If terms `c` times the size of the result cancel, the rounding is `c`
    times larger, and an eigenvalue is up to `c^2` times as sensitive to it.
    """
    cancelled = total(squares * before[None], 1, cheap=True) / (after + 1)
    return float(jnp.finfo(squares.dtype).eps) * cancelled * jnp.sqrt(cancelled)


def sandwich(a: Matrices, x: Matrices) -> Matrices:
    return matmul(matmul(a, x), transpose(a))


def batch_first(a: Matrices) -> Array:
    return jnp.moveaxis(a, (0, 1), (-2, -1))


def batch_last(a: Array) -> Matrices:
    return jnp.moveaxis(a, (-2, -1), (0, 1))


def _goes_on(count: Array, size: Array, rows: int) -> Array:
    """Whether to square again. In some units, a chain of delays looks like nothing at first."""
    running = (size > float(jnp.finfo(size.dtype).eps)) | (count < math.ceil(math.log2(rows)))
    return (count <= most_doublings(size.dtype)) & (running & jnp.isfinite(size)).any()


def series(a: Matrices, q: Matrices) -> Matrices:
    """`sum_j a^j q a'^j`, or NaN where the powers of `a` do not vanish or rounding spoils them."""
    eps = float(jnp.finfo(a.dtype).eps)

    def lengths(power: Matrices) -> Array:
        return total(power * power, 1, cheap=True)

    def advance(state: tuple[Array, ...]) -> Any:
        count, before, error, power, x = state
        square = matmul(power, power)
        after = lengths(square)
        error = jnp.where(before > eps, 2, 1).astype(a.dtype) * error
        error += squaring_error(power * power, before, after)
        return count + 1, after, error, square, x + sandwich(power, x)

    start = (jnp.zeros((), int), lengths(a), jnp.zeros_like(a[0]), a, q)
    _, left, error, _, x = jax.lax.while_loop(
        lambda state: _goes_on(state[0], state[1] / eps, len(a)), advance, start
    )
    sound = (left <= eps**2) & (error <= most_rounding(a.dtype) / 16)
    return jnp.where(sound.all(0, keepdims=True)[None], x, jnp.nan)


def double(power: Any, x: Any, columns: Any, tame: Callable[[Any], Any] = lambda x: x) -> Any:
    """`power^2`, `x + power x power'` and `power columns`, for arrays or for wide matrices."""
    rows = x.shape[-1]
    moved = tame(power @ join(power, x, columns))
    return (
        moved[..., :rows],
        tame(x + moved[..., rows : 2 * rows] @ power.mT),
        moved[..., 2 * rows :],
    )


def _wide_series(a: Wide, q: Wide, wanted: Array) -> tuple[Wide, Bool[Array, "*batch"]]:
    """`sum_j a^j q a'^j`, and whether the powers vanished."""

    def size(power: Wide) -> Array:
        return jnp.where(wanted, jnp.abs(power.high).max((-2, -1)), jnp.inf)

    def advance(state: tuple[Array, Wide, Wide]) -> Any:
        return state[0] + 1, *double(state[1], state[2], q[..., :0])[:2]

    _, power, x = jax.lax.while_loop(
        lambda state: _goes_on(state[0], size(state[1]), a.shape[-1]),
        advance,
        (jnp.zeros((), int), a, q),
    )
    return x, size(power) <= float(jnp.finfo(x.high.dtype).eps)


class _Search(NamedTuple):
    x: Wide
    change: Array
    searching: Array
    found: Array
    corrections: Array
    plain_steps: Array


def refine(
    equation: Callable[[Wide], tuple[Wide, Wide]],
    x: Array,
    wanted: Bool[Array, "*batch"],
    floor: Array,
    plain_steps: int = 0,
) -> Array:
    """Newton's method on `x = f(x)` where `wanted`. It gives NaN unless the corrections vanish.

    Args:
        equation: Gives `a` and `f(x) - x`, where the derivative of `f` is `d -> a d a'`.
        x: The start.
        wanted: The members of the batch to work on. With none, this takes no time.
        floor: For each row, the size below which entries count as zero.
        plain_steps: How many steps of `x <- f(x)` to take in search of a stable `a`.
    """
    eps = float(jnp.finfo(x.dtype).eps)

    def choose(mask: Array, a: Wide, b: Wide) -> Wide:
        return Wide(jnp.where(mask[..., None, None], a.pairs, b.pairs))

    def correct(state: _Search) -> _Search:
        a, residual = equation(state.x)
        # A trial costs as much as many plain steps, so trials grow further apart.
        trying = state.searching & (state.plain_steps & (state.plain_steps - 1) == 0)
        step, stable = _wide_series(a, residual, trying)
        x = choose(state.searching, state.x + choose(stable, step, residual), state.x)
        size = jnp.abs(x.high)
        rows, columns = (jnp.sqrt(size.max(axis) + floor) for axis in (-1, -2))
        change = jnp.abs(step.high) / rows[..., None] / columns[..., None, :]
        change = jnp.where(step.high == 0, 0, change).max((-2, -1))
        # Towards a mode on the unit circle the corrections halve for ever. Rounding's do not.
        found = stable & (change <= jnp.where(change > 0.75 * state.change, eps**0.5, 4 * eps))
        corrections = state.corrections + stable.astype(int)
        plain = state.plain_steps + (~stable).astype(int)
        hopeful = (corrections < MOST_CORRECTIONS) & (plain <= plain_steps)
        searching = state.searching & ~found & hopeful & jnp.isfinite(size).all((-2, -1))
        change = jnp.where(stable, change, jnp.inf)
        return _Search(x, change, searching, state.found | found, corrections, plain)

    never, zero = jnp.full(wanted.shape, jnp.inf, x.dtype), jnp.zeros(wanted.shape, int)
    start = _Search(widen(x), never, wanted, jnp.zeros_like(wanted), zero, zero)
    end = jax.lax.while_loop(lambda state: state.searching.any(), correct, start)
    return jnp.where(end.found[..., None, None], narrow(end.x), jnp.nan)


def mend(x: Matrices, again: Callable[[Bool[Array, "*batch"]], Array]) -> Matrices:
    """`x`, with the members that are not finite taken from `again(those)`, whose batch is first."""
    failed = ~jnp.isfinite(x).all((0, 1))
    return jax.lax.cond(
        failed.any(), lambda: jnp.where(failed[None, None], batch_last(again(failed)), x), lambda: x
    )


@full_precision
def _checked_series(a: Matrices, q: Matrices) -> Matrices:
    def again(wanted: Array) -> Array:
        A, Q = widen(batch_first(a)), widen(batch_first(q))
        floor = float(jnp.finfo(a.dtype).eps) * jnp.abs(Q.high).max(-1)
        return refine(lambda x: (A, Q + A @ x @ A.mT - x), Q.low, wanted, floor)

    return mend(series(a, q), again)


def lyapunov(a: Matrices, q: Matrices) -> Matrices:
    """The solution of `x = a x a' + q`, or NaN where `a` is not stable or precision is short."""
    fixed = jax.lax.stop_gradient(a)
    return jax.lax.custom_linear_solve(
        lambda x: x - jnp.einsum("ij...,jk...,lk...->il...", a, x, a),
        q,
        solve=lambda _, y: _checked_series(fixed, y),
        transpose_solve=lambda _, y: _checked_series(transpose(fixed), y),
    )
