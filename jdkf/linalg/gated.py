"""The covariance that random gates add to a linear system.

A gate passes a signal `s` with probability `p`. That is `p s` plus a white noise of covariance
`p (1 - p) E[s s']`, which is uncorrelated with everything else. So the system is its mean system
plus that noise, and what the noise adds to the covariance obeys
`X = F X F' + spread(X) + source`. The system is mean-square stable if that recursion is.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf._compile import full_precision
from jdkf.linalg.doubling import most_doublings
from jdkf.linalg.krylov import gmres
from jdkf.linalg.small import ceiling, in_turn, saturate

Square = Float[Array, "height height"]
Blocks = Float[Array, "count size size"]
Effect = Float[Array, "rows count size"]
Linear = Callable[[Square], Square]

MOST_DOUBLINGS = 24
POWER_STEPS = 128


class Stage(NamedTuple):
    """Independent gates that act at one point of a step.

    Attributes:
        signals: What they pass, as a map of the carry.
        earlier: How the noise of each earlier stage reaches these signals.
        variances: `p (1 - p)` of each gate.
        effect: How their noise reaches the next carry.
    """

    signals: Float[Array, "count size height"]
    earlier: tuple[Effect, ...]
    variances: Float[Array, "count"]
    effect: Effect


def noises(
    stages: Sequence[Stage], cov: Square | None, moments: Sequence[Blocks] | None = None
) -> list[Blocks]:
    """The covariance of each stage's noise.

    `cov` is what gates have added to the carry so far, and `moments` holds each stage's `E[s s']`
    in the mean system. `None` is zero.
    """
    found: list[Blocks] = []
    for index, stage in enumerate(stages):
        terms = [] if moments is None else [moments[index]]
        if cov is not None:
            terms.append(jnp.einsum("csh,cth->cst", stage.signals @ cov, stage.signals))
        if found:
            terms.append(spread_blocks(stage.earlier, found, stage.signals.shape[1]))
        found.append(stage.variances[:, None, None] * sum(terms[1:], terms[0]))
    return found


def _driven(effects: Sequence[Effect], covs: Sequence[Blocks]) -> tuple[Array, Array]:
    """`(G V, G)`, with all stages side by side."""
    left = [jnp.einsum("rcs,cst->rct", G, V) for G, V in zip(effects, covs, strict=True)]
    first, second = (
        jnp.concatenate([G.reshape(len(G), G.shape[1] * G.shape[2]) for G in side], axis=1)
        for side in (left, effects)
    )
    return first, second


def spread(stages: Sequence[Stage], covs: Sequence[Blocks]) -> Square:
    """What these noises add to the next carry."""
    left, right = _driven([stage.effect for stage in stages], covs)
    return left @ right.T


def spread_blocks(effects: Sequence[Effect], covs: Sequence[Blocks], size: int) -> Blocks:
    """The diagonal blocks of what these noises add to some outputs."""
    return diagonal_blocks(*_driven(effects, covs), size)


def diagonal_blocks(left: Array, right: Array, size: int) -> Blocks:
    """Those of `left @ right.T`."""
    left, right = (x.reshape(len(x) // size, size, x.shape[1]) for x in (left, right))
    return left @ right.swapaxes(1, 2)


def _deviations(cov: Square) -> Array:
    variances = jnp.diagonal(cov)
    return jnp.sqrt(jnp.where(variances > 0, variances, 1))


class _Series(NamedTuple):
    """`F^(2^k)` for `k` up to `doublings`, and the deviations that set each coordinate's units."""

    powers: Float[Array, "most height height"]
    doublings: Array
    units: Float[Array, "height"]

    @classmethod
    def of(cls, F: Square, noise: Square) -> "_Series":
        """Double the steps until the response to `noise` has nearly stopped growing."""

        def double(state: tuple[Array, Array, Square, Array]) -> Any:
            powers, count, cov, _ = state
            power = powers[count]
            more = saturate(saturate(power @ cov) @ power.T)
            growing = (jnp.diagonal(more) > 0.02 * jnp.diagonal(cov)).any()
            powers = powers.at[count + 1].set(saturate(power @ power))
            return powers, count + 1, saturate(cov + more), growing

        powers = jnp.zeros((MOST_DOUBLINGS + 1, *F.shape), F.dtype).at[0].set(F)
        start = (powers, jnp.zeros((), jnp.int32), noise, jnp.ones((), bool))
        powers, count, cov, _ = jax.lax.while_loop(
            lambda state: state[3] & (state[1] < MOST_DOUBLINGS), double, start
        )
        return cls(powers, count, _deviations(cov))

    def transposed(self) -> "_Series":
        return _Series(self.powers.swapaxes(1, 2), self.doublings, 1 / self.units)

    def total(self, source: Square) -> Square:
        """`sum_j F^j source F'^j` over `2^doublings` steps."""
        return jax.lax.fori_loop(
            0,
            self.doublings,
            lambda k, x: x + saturate(self.powers[k] @ x) @ self.powers[k].T,
            source,
        )

    def leap(self, feedback: Linear, x: Square) -> Square:
        """A map that has the recursion's fixed point and stability, and converges far faster."""
        last = self.powers[self.doublings]
        return saturate(last @ x) @ last.T + self.total(feedback(x))


def _feedback(stages: Sequence[Stage]) -> Linear:
    return lambda cov: spread(stages, noises(stages, cov))


def _tolerance(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps) ** 0.7


@full_precision
def _solve(series: _Series, feedback: Linear, source: Square, tolerance: float) -> Square:
    """GMRES on the leaps, in the coordinates' own units."""
    units = series.units[:, None] * series.units[None]
    target = series.total(source) / units
    size = jnp.abs(target).max()
    size = jnp.where(size > 0, size, 1)
    solution = gmres(
        lambda x: x - series.leap(feedback, x * units) / units, target / size, tolerance
    )
    return solution * size * units


def _check(
    F: Square, feedback: Linear, source: Square, x: Square, units: Array
) -> tuple[Array, Array]:
    scale = units[:, None] * units[None]
    residual = (F @ x @ F.T + feedback(x) + source - x) / scale
    slack = _tolerance(x.dtype) ** 0.6 * jnp.abs(x / scale).max() + jnp.finfo(x.dtype).eps
    factor = jnp.linalg.cholesky(x / scale + slack * jnp.eye(len(x), dtype=x.dtype))
    return (jnp.abs(residual) <= slack).all(), jnp.isfinite(factor).all()


def limit(
    F: Square, stages: Sequence[Stage], source: Square, noise: Square
) -> tuple[Square, Bool[Array, ""], Bool[Array, ""]]:
    """The fixed point of the recursion, whether it was found, and whether it is a covariance.

    It is one only if the recursion converges. `noise` is what drives the mean system.
    """
    fixed_F, fixed, fixed_source, noise = jax.lax.stop_gradient((F, stages, source, noise))
    series, tolerance = _Series.of(fixed_F, noise + fixed_source), _tolerance(F.dtype)
    forward = _feedback(fixed)

    def backward(x: Square) -> Square:
        return jax.linear_transpose(forward, x)(x)[0]

    x = jax.lax.custom_linear_solve(
        full_precision(lambda x: x - F @ x @ F.T - _feedback(stages)(x)),
        source,
        solve=lambda _, y: _solve(series, forward, y, tolerance),
        transpose_solve=lambda _, y: _solve(series.transposed(), backward, y, tolerance),
    )
    return x, *_check(fixed_F, forward, fixed_source, jax.lax.stop_gradient(x), series.units)


def growing(
    F: Square, stages: Sequence[Stage], source: Square, noise: Square
) -> Bool[Array, "height"]:
    """Which coordinates' variances grow without bound, by the power method."""
    series, feedback = _Series.of(F, noise + source), _feedback(stages)

    def advance(increment: Square, _: None) -> tuple[Square, Array]:
        return saturate(series.leap(feedback, increment)), jnp.abs(jnp.diagonal(increment))

    sizes = jax.lax.scan(advance, saturate(series.total(source)), length=POWER_STEPS)[1]
    late, early = sizes[-POWER_STEPS // 4 :].sum(0), sizes[POWER_STEPS // 2 : -POWER_STEPS // 4]
    tiny = jnp.finfo(F.dtype).eps * series.units**2
    return ~(late < jnp.maximum(0.999 * early.sum(0), tiny)) | ~(late < 1e6 * series.units**2)


def without(
    dropped: Bool[Array, "height"], F: Square, stages: Sequence[Stage], *covs: Square
) -> tuple[Any, ...]:
    """The arguments of `limit` with some coordinates held at zero."""
    either = dropped[:, None] | dropped[None]
    stages = [s._replace(effect=jnp.where(dropped[:, None, None], 0, s.effect)) for s in stages]
    return jnp.where(either, 0, F), stages, *(jnp.where(either, 0, cov) for cov in covs)


def amplification(F: Square, stages: Sequence[Stage], noise: Square) -> tuple[Array, Array]:
    """The largest variance that a disturbance of every coordinate builds up, or `inf`.

    Both are relative to the variances that `noise` gives the coordinates, which it also returns. A
    finite result proves stability in every direction, also in those that no noise excites.
    """

    def double(state: tuple[Array, Square, Square, Array]) -> Any:
        count, power, cov, _ = state
        cov = saturate(cov + saturate(power @ cov) @ power.T)
        power, units = saturate(power @ power), _deviations(cov)
        return count + 1, power, cov, ((power * units[None] / units[:, None]) ** 2).sum()

    def unfinished(state: tuple[Array, Square, Square, Array]) -> Array:
        return (state[0] < most_doublings(F.dtype)) & ~(state[3] < 0.01)

    def respond(source: Square) -> tuple[Square, Array]:
        start = (jnp.zeros((), jnp.int32), F, source, jnp.ones((), F.dtype))
        _, _, cov, left = jax.lax.while_loop(unfinished, double, start)
        # A power that is held at the ceiling can square to zero.
        return cov, (left < 0.01) & (jnp.abs(cov).max() < ceiling(F.dtype))

    usual = respond(noise)[0]
    units = _deviations(usual)
    source, scale = jnp.diag(units**2), units[:, None] * units[None]
    x, stable = respond(source)
    if stages:
        feedback = _feedback(stages)
        x = _solve(_Series.of(F, source), feedback, source, 10 * _tolerance(F.dtype))
        # Lyapunov's theorem: x and x - step(x) are both positive definite.
        proof = jnp.stack([x, x - F @ x @ F.T - feedback(x)]) / scale[None]
        stable &= jnp.isfinite(in_turn(jnp.linalg.cholesky, proof)).all()
    return jnp.where(stable, jnp.diagonal(x / scale).max(), jnp.inf), jnp.diagonal(usual)
