"""The limit of a noisy linear system, judged by what is seen of it.

The state `c <- F c + drift + noise` may well diverge while some outputs `H c` settle: one node of
a network may fail, or the true state may wander while the error stays bounded.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf._compile import full_precision
from jdkf.linalg.doubling import most_doublings
from jdkf.linalg.small import ceiling, saturate

Square = Float[Array, "height height"]
Map = tuple[Array, Array, Array | None]
Sums = tuple[Square, Float[Array, "height 1"]]


class Moments(NamedTuple):
    """The limit of each block of outputs.

    Attributes:
        settled: The figures are at their limit, and have passed their check.
        diverged: The outputs grow without bound, and the figures mean nothing.
    """

    cov: Float[Array, "blocks block block"]
    bias: Float[Array, "blocks block"]
    settled: Bool[Array, "blocks"]
    diverged: Bool[Array, "blocks"]


def moments(
    to_carry: Map, to_outputs: Map | None, root: Array, start: Array, block: int
) -> Moments:
    """The limit of the outputs' covariance and mean, in blocks of `block` rows.

    A map `(carried, fresh, offset)` is `carried @ c + fresh @ normals + offset`. Without
    `to_outputs`, the outputs are the next `c`. The first `c` is `root @ normals + start`.
    """

    def tamed(matrices: Map) -> list[Array]:
        # The NaN gains of a node that has diverged must not spread to the others.
        carried, fresh, offset = matrices
        offset = jnp.zeros_like(fresh[:, :1]) if offset is None else offset
        huge = ceiling(root.dtype)
        return [jnp.where(jnp.abs(x) < huge, x, huge) for x in (carried, fresh, offset)]

    F, G, drift = tamed(to_carry)
    H, J, offset = (F, G, drift) if to_outputs is None else tamed(to_outputs)
    offset += H @ start
    sources = (saturate(G @ G.T), saturate(F @ start + drift - start))
    watch = Watch(H, (J**2).sum(1), offset, root)
    (cov, mean), verdict = accumulate(F, sources, jax.lax.stop_gradient(watch))

    def blocks(left: Array, right: Array) -> Array:
        left, right = (x.reshape(-1, block, x.shape[1]) for x in (left, right))
        return left @ right.swapaxes(1, 2)

    cov = blocks(saturate(H @ cov), H) + blocks(J, J)
    cov += blocks(verdict.remains, verdict.remains)
    bias = (H @ mean + offset).reshape(-1, block)
    settled = verdict.settled.reshape(-1, block).all(1)
    return Moments((cov + cov.swapaxes(1, 2)) / 2, bias, settled, ~settled)


class Watch(NamedTuple):
    """The outputs to judge by: `H`, their fixed variance and offset, and a root of the start."""

    H: Float[Array, "outputs height"]
    variance: Float[Array, "outputs"]
    offset: Float[Array, "outputs 1"]
    root: Float[Array, "height sources"]


class Verdict(NamedTuple):
    """How often the steps were doubled, which outputs had settled, and the start's remains."""

    doublings: Array
    settled: Bool[Array, "outputs"]
    remains: Float[Array, "outputs sources"]


def _increments(power: Square, sums: Sums) -> Sums:
    cov, mean = sums
    return saturate(saturate(power @ cov) @ power.T), saturate(power @ mean)


def _double(power: Square, sums: Sums, increments: Sums) -> tuple[Square, Sums]:
    return saturate(power @ power), jax.tree.map(lambda a, b: saturate(a + b), sums, increments)


@jax.custom_jvp
def accumulate(F: Square, sources: Sums, watch: Watch) -> tuple[Sums, Verdict]:
    """`sum_j F^j W F'^j` and `sum_j F^j drift`, over as many steps as the outputs need."""
    H, eps = watch.H, float(jnp.finfo(F.dtype).eps)

    def variances(cov: Square) -> Array:
        return jnp.abs((saturate(H @ cov) * H).sum(1))

    def advance(state: tuple[Square, Sums, Verdict, Array]) -> tuple:
        power, sums, verdict, _ = state
        increments = _increments(power, sums)
        power, sums = _double(power, sums, increments)
        remains = saturate(H @ saturate(power @ watch.root))
        left, before = (remains**2).sum(1), (verdict.remains**2).sum(1)
        bias = jnp.abs(saturate(H @ sums[1] + watch.offset))[:, 0]
        size = variances(sums[0]) + watch.variance + left + bias**2
        change = variances(increments[0]) + jnp.abs(left - before)
        change += jnp.abs(saturate(H @ increments[1]))[:, 0] * bias
        # The increment is small only when the one after it, about its square, is below rounding.
        lost = ~(size < 1e-3 * ceiling(F.dtype))
        settled = (change <= eps ** (2 / 3) * size) & ~lost
        # A delay as long as the state is high can hide a mode until then.
        done = (settled | lost).all() & (2.0**verdict.doublings >= len(F))
        return power, sums, Verdict(verdict.doublings + 1, settled, remains), done

    def unfinished(state: tuple[Square, Sums, Verdict, Array]) -> Array:
        return ~state[3] & (state[2].doublings < most_doublings(F.dtype))

    first = Verdict(jnp.zeros((), int), jnp.zeros(len(H), bool), H @ watch.root)
    start = (F, sources, first, jnp.zeros((), bool))
    return jax.lax.while_loop(unfinished, advance, start)[1:3]


@accumulate.defjvp
@full_precision
def _accumulate_jvp(primals: tuple, tangents: tuple) -> tuple:
    F = primals[0]
    (cov, mean), verdict = result = accumulate(*primals)

    def recursion(F: Square, sources: Sums) -> Sums:
        return F @ cov @ F.T + sources[0], F @ mean + sources[1]

    def series(matrix: Square, sources: Sums) -> Sums:
        def advance(_: Array, state: tuple[Square, Sums]) -> tuple[Square, Sums]:
            return _double(*state, _increments(*state))

        start = (jax.lax.stop_gradient(matrix), sources)
        return jax.lax.fori_loop(0, verdict.doublings, advance, start)[1]

    change = jax.lax.custom_linear_solve(
        lambda x: (x[0] - F @ x[0] @ F.T, x[1] - F @ x[1]),
        jax.jvp(recursion, primals[:2], tangents[:2])[1],
        solve=lambda _, sources: series(F, sources),
        transpose_solve=lambda _, sources: series(F.T, sources),
    )
    return result, (change, jax.tree.map(jax.custom_derivatives.zero_from_primal, verdict))
