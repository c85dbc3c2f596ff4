"""The limit of a noisy linear system, judged by what is seen of it.

The state `c <- F c + drift + noise` may well diverge while some outputs `H c` settle: one node of
a network may fail, or the true state may wander while the error stays bounded.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdkf._compile import full_precision
from jdkf.linalg import horizon
from jdkf.linalg.small import ceiling
from jdkf.linalg.sums import Sums, System, series, tame
from jdkf.linalg.wide import join

Map = tuple[Array, Array, Array | None]


class Moments(NamedTuple):
    """The limit of each block of outputs. One that is neither settled nor diverged is approximate.

    Attributes:
        settled: The figures are at their limit, and have passed their check.
        diverged: The outputs grow without bound, and the figures mean nothing.
        spoilt: Rounding has left the verdict open.
    """

    cov: Float[Array, "blocks block block"]
    bias: Float[Array, "blocks block"]
    settled: Bool[Array, "blocks"]
    diverged: Bool[Array, "blocks"]
    spoilt: Bool[Array, "blocks"]


def moments(
    to_carry: Map,
    to_outputs: Map | None,
    root: Array,
    start: Array,
    block: int,
    refine: bool = True,
    rough: bool = False,
) -> Moments:
    """The limit of the outputs' covariance and mean, in blocks of `block` rows.

    A map `(carried, fresh, offset)` is `carried @ c + fresh @ normals + offset`. Without
    `to_outputs`, the outputs are the next `c`. The first `c` is `root @ normals + start`.
    Without `refine`, what rounding spoils is left so, and the program compiles in half the time.
    A `rough` figure is good enough to guide a search, and is seldom spoilt.
    """

    def whole(carried: Array, fresh: Array, offset: Array | None) -> tuple[Array, Array, Array]:
        return carried, fresh, jnp.zeros_like(fresh[:, :1]) if offset is None else offset

    F, G, drift = whole(*to_carry)
    H, J, offset = whole(*(to_carry if to_outputs is None else to_outputs))
    # In units of their own, only numbers that have grown can leave the dtype's range.
    inner, outer = _units(
        *jax.lax.stop_gradient((F, join(G, drift, root, start), H, join(J, offset)))
    )
    carry = (x / inner for x in (F * inner.T, G, drift))
    outputs = ((x / outer).reshape(-1, block, x.shape[1]) for x in (H * inner.T, J, offset))
    # The NaN gains of a node that has diverged must not spread to the others.
    system = System(*map(tame, (*carry, *outputs, root / inner, start / inner)))
    cov, bias, *verdicts = _limit(refine, rough, system)[0]
    outer = outer.reshape(-1, block, 1)
    return Moments((cov + cov.mT) / 2 * outer * outer.mT, bias * outer[..., 0], *verdicts)


def _units(F: Array, sources: Array, H: Array, direct: Array) -> tuple[Array, Array]:
    """Columns of powers of two: how large the state and the outputs are when they first move."""

    def largest(x: Array) -> Array:
        return jnp.where(jnp.isfinite(x), jnp.abs(x), 0).max(1, keepdims=True)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        size = state[0]
        passed = largest(F * size.T)
        return jnp.where(size > 0, size, passed), ((size == 0) & (passed > 0)).any()

    size = largest(sources)
    size = jnp.maximum(size, largest(F * size.T))
    size = jax.lax.while_loop(lambda state: state[1], spread, (size, (size == 0).any()))[0]
    return _power_of_two(size), _power_of_two(jnp.maximum(largest(H * size.T), largest(direct)))


def _power_of_two(x: Array) -> Array:
    """`x` without its mantissa, or one for zero. It scales without rounding."""
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"uint{8 * x.dtype.itemsize}"))
    mantissa = jnp.finfo(x.dtype).nmant
    return jnp.where(x == 0, 1, jax.lax.bitcast_convert_type(bits >> mantissa << mantissa, x.dtype))


def _search(system: System, refine: bool, rough: bool) -> tuple[Moments, horizon.Outcome]:
    outcome = horizon.search(system, refine, rough)
    figures, verdicts, columns = outcome.figures, outcome.verdicts, outcome.sums.columns
    # Every horizon is even, so one more step must show that the outputs do not go round a cycle.
    now = tame(join(columns[:, :-2], columns[:, -2:-1] + columns[:, -1:]))
    after = tame(system.F @ now) + join(jnp.zeros_like(system.root), system.drift)
    first, second = (((system.H @ x) ** 2).sum(2) for x in (now, after))
    allowed = horizon.MOST_SENSITIVITY * (horizon.mean_squares(figures) + first)
    allowed += float(jnp.finfo(now.dtype).eps) * (system.H**2 @ tame((now**2).sum(1)))
    settled = (verdicts == horizon.SETTLED) & ~(jnp.abs(second - first) > allowed).any(1)
    diverged, spoilt = verdicts == horizon.DIVERGED, verdicts == horizon.SPOILT
    return Moments(figures[..., :-1], figures[..., -1], settled, diverged, spoilt), outcome


def _in_range(x: Array, limit: float) -> Array:
    """What has diverged has no derivative, and must not overflow into those of the rest."""
    return jnp.where(jnp.abs(x) < limit, x, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _limit(
    refine: bool, rough: bool, system: System
) -> tuple[Moments, tuple[Array, Array], tuple[Array, Array, Array]]:
    """The outputs' moments, the state's, and how to sum a series as these were summed."""
    result, (_, _, sums, doublings, wide) = _search(system, refine, rough)
    huge, dtype = ceiling(system.F.dtype), system.F.dtype
    mean = _in_range(sums.columns[:, -2:-1] + sums.columns[:, -1:], huge)
    state = _in_range(sums.cov, horizon.out_of_range(dtype)), mean
    return result, state, (_in_range(sums.power, huge), doublings, wide)


@_limit.defjvp
@full_precision
def _limit_jvp(
    refine: bool, rough: bool, primals: tuple[System], tangents: tuple[System]
) -> tuple[tuple, tuple]:
    (system,) = primals
    result, (cov, mean), (power, doublings, wide) = everything = _limit(refine, rough, system)
    widely = wide if refine else np.False_
    F = _in_range(system.F, ceiling(system.F.dtype))

    def recursion(F: Array, G: Array, drift: Array) -> tuple[Array, Array]:
        return F @ cov @ F.T + G @ G.T, F @ mean + drift

    def outputs(system: System, cov: Array, mean: Array) -> tuple[Array, Array]:
        H, J, remains = system.H, system.J, system.H @ (power @ system.root)
        return H @ cov @ H.mT + J @ J.mT + remains @ remains.mT, (H @ mean + system.offset)[..., 0]

    fixed = jax.lax.stop_gradient(F)
    d_cov, d_mean = jax.lax.custom_linear_solve(
        lambda x: (x[0] - F @ x[0] @ F.T, x[1] - F @ x[1]),
        jax.jvp(recursion, (F, system.G, system.drift), tangents[0][:3])[1],
        solve=lambda _, sources: series(Sums(fixed, *sources), doublings, widely),
        transpose_solve=lambda _, sources: series(Sums(fixed.T, *sources), doublings, widely),
    )
    d_mean += power @ tangents[0].start
    changes = jax.jvp(outputs, (system, cov, mean), (tangents[0], d_cov, d_mean))[1]
    flags, rest = jax.tree.map(jax.custom_derivatives.zero_from_primal, (result[2:], everything[2]))
    return everything, (Moments(*changes, *flags), (d_cov, d_mean), rest)
