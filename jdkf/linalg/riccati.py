"""The discrete algebraic Riccati equation, in the layout of `jdkf.linalg.small`.

Doubling finds a solution, and Newton's method checks and polishes it. Derivatives are implicit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jdkf._compile import full_precision
from jdkf.linalg import doubling
from jdkf.linalg.doubling import batch_first, batch_last, sandwich
from jdkf.linalg.small import Matrices, diagonal, identity_like, matmul, transpose
from jdkf.linalg.wide import Wide, join, widen

# An answer that needs more is left to the slower search, which can tell creeping from converging.
MOST_NEWTON_STEPS = 4
MOST_PLAIN_STEPS = 1024


class Equation(NamedTuple):
    """`a' x a - e' x e - (a' x b + s) (r + b' x b)^-1 (b' x a + s') + q = 0`."""

    a: Matrices
    b: Matrices
    q: Matrices
    r: Matrices
    e: Matrices | None = None
    s: Matrices | None = None

    def gain(self, x: Matrices) -> Matrices:
        weighted = matmul(transpose(self.b), x)
        cross = matmul(weighted, self.a)
        cross = cross if self.s is None else cross + transpose(self.s)
        return _solve(self.r + matmul(weighted, self.b), cross)

    def closed_loop(self, gain: Matrices) -> tuple[Matrices, Matrices]:
        """`loop` and `cost` such that a fixed gain has `e' x e = loop x loop' + cost`."""
        cost = self.q + sandwich(transpose(gain), self.r)
        cost = cost if self.s is None else cost - 2 * _symmetric(matmul(self.s, gain))
        return transpose(self.a - matmul(self.b, gain)), cost

    def inverse(self) -> Matrices | None:
        """Of `e'`."""
        return None if self.e is None else _solve(transpose(self.e), identity_like(self.e))

    def standard(self) -> "Equation":
        """The equation without `e` that has the same solution, but for rounding."""
        if (inverse := self.inverse()) is None:
            return self
        s = None if self.s is None else matmul(inverse, self.s)
        a, q = matmul(self.a, transpose(inverse)), sandwich(inverse, self.q)
        return Equation(a, self.b, q, self.r, None, s)


def _solve(a: Matrices, b: Matrices) -> Matrices:
    return batch_last(jnp.linalg.solve(batch_first(a), batch_first(b)))


def _symmetric(x: Matrices) -> Matrices:
    return (x + transpose(x)) / 2


def _largest(a: Matrices) -> Array:
    return jnp.abs(a).max((0, 1), keepdims=True)


def _start(equation: Equation) -> Matrices:
    """From zero the recursion would miss an unstable mode that `q` does not see."""
    a, b, q, r, *_ = equation
    typical = jnp.maximum(
        _largest(q), _largest(r) / jnp.where(_largest(b) > 0, _largest(b), 1) ** 2
    )
    return identity_like(a) * jnp.where(q > 0, q, jnp.where(typical > 0, typical, 1))


def _double(equation: Equation, start: Matrices) -> Matrices:
    """The limit of the recursion from a positive definite `start`, so `r` may be singular."""
    a, b, _, r, *_ = equation
    identity = identity_like(a)
    loop, cost = equation.closed_loop(equation.gain(start))
    reach = matmul(b, _solve(r + sandwich(transpose(b), start), transpose(b)))

    def double(state: tuple[Array, Matrices, Matrices, Matrices]) -> Any:
        count, power, g, h = state
        solved = _solve(identity + matmul(g, h), jnp.concatenate([power, g], axis=1))
        forward, spread = jnp.split(solved, 2, axis=1)
        g += matmul(matmul(power, spread), transpose(power))
        h += matmul(matmul(transpose(power), h), forward)
        return count + 1, matmul(power, forward), _symmetric(g), _symmetric(h)

    def unfinished(state: tuple[Array, Matrices, Matrices, Matrices]) -> Array:
        size = _largest(state[1])
        running = (size > float(jnp.finfo(a.dtype).eps)) & jnp.isfinite(size)
        return (state[0] <= doubling.most_doublings(a.dtype)) & running.any()

    first = (jnp.zeros((), int), transpose(loop), reach, sandwich(loop, start) + cost - start)
    return start + jax.lax.while_loop(unfinished, double, first)[3]


def _polish(equation: Equation, x: Matrices, floor: Array) -> Matrices:
    """Newton's method, or NaN if it fails. Each step proves that the closed loop is stable."""
    eps = float(jnp.finfo(x.dtype).eps)

    def newton(state: tuple[Array, Matrices, Bool[Array, "*batch"]]) -> Any:
        count, x, _ = state
        better = _symmetric(doubling.series(*equation.closed_loop(equation.gain(x))))
        allowed = eps**0.4 * jnp.abs(diagonal(better)) + floor
        return count + 1, better, (jnp.abs(diagonal(better - x)) > allowed).any(0)

    start = (jnp.zeros((), int), x, jnp.ones(x.shape[2:], bool))
    _, x, moving = jax.lax.while_loop(
        lambda state: (state[0] < MOST_NEWTON_STEPS) & state[2].any(), newton, start
    )
    return jnp.where(moving[None, None], jnp.nan, x)


def _refine(equation: Equation, start: Matrices, wanted: Array, floor: Array) -> Array:
    """Newton's method in twice the precision, after plain steps until the gain stabilises."""
    a, b, q, r, e, s = jax.tree.map(batch_first, equation)
    s, size = jnp.zeros_like(b) if s is None else s, a.shape[-1]
    system = widen(join(a, b))
    weights = widen(jnp.concatenate([join(q, s), join(s.mT, r)], axis=-2))
    identity, inverse = batch_first(identity_like(equation.a)), equation.inverse()

    def linearised(x: Wide) -> tuple[Wide, Wide]:
        joint = weights + system.mT @ x @ system
        # The gain is optimal, so its rounding has no first-order effect.
        gain = jnp.linalg.solve(joint.high[..., size:, size:], joint.high[..., size:, :size])
        policy = widen(join(identity, -gain.mT))
        both = policy @ join(system.mT, joint)
        loop, after = both[..., :size], both[..., size:] @ policy.mT
        if inverse is None:
            return loop, after - x
        undo = widen(batch_first(inverse))
        return undo @ loop, undo @ (after - widen(e.mT) @ x @ widen(e)) @ undo.mT

    x = doubling.refine(
        linearised, batch_first(start), wanted, jnp.moveaxis(floor, 0, -1), MOST_PLAIN_STEPS
    )
    return (x + x.mT) / 2


@jax.custom_jvp
def riccati(equation: Equation) -> Matrices:
    """The stabilising solution, or NaN."""
    standard = equation.standard()
    start = _start(standard)
    rough = _double(standard, start)
    # Where the solution is zero, Newton's method leaves this much of its start.
    floor = (8 * float(jnp.finfo(start.dtype).eps)) ** 2 * diagonal(start)
    # Removing `e` rounds the data, so only the equation as it was given can vouch for the answer.
    x = _polish(standard, rough, floor) if equation.e is None else jnp.full_like(rough, jnp.nan)

    def again(wanted: Array) -> Array:
        def attempt(x: Matrices, start: Matrices) -> tuple[Matrices, None]:
            missing = wanted & ~jnp.isfinite(x).all((0, 1))
            found = batch_last(_refine(equation, start, missing, floor))
            return jnp.where(missing[None, None], found, x), None

        return batch_first(jax.lax.scan(attempt, x, jnp.stack([rough, start]))[0])

    return doubling.mend(x, again)


@riccati.defjvp
@full_precision
def _riccati_jvp(primals: tuple[Equation], tangents: tuple[Equation]) -> tuple[Array, Array]:
    (equation,) = primals
    x = riccati(equation)
    gain = equation.gain(x)

    def residual(equation: Equation) -> Matrices:
        # The gain is optimal, so its own change has no first-order effect.
        loop, cost = equation.closed_loop(gain)
        after = sandwich(loop, x) + cost
        return _symmetric(
            after if equation.e is None else after - sandwich(transpose(equation.e), x)
        )

    loop, change = equation.closed_loop(gain)[0], jax.jvp(residual, primals, tangents)[1]
    if (inverse := equation.inverse()) is not None:
        loop, change = matmul(inverse, loop), sandwich(inverse, change)
    return x, doubling.lyapunov(loop, change)
