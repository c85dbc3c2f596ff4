"""Fusion by weighted information: covariance intersection, and the rule for independent errors."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf._compile import compiled
from jdkf.estimate import Estimate
from jdkf.fusion import problem, simplex
from jdkf.fusion.information import Blocks, Evidence, Fused, weigh_up
from jdkf.fusion.parts import Parts
from jdkf.linalg import small

RULES = ("trace", "det", "fast", "uniform")
NO_INFORMATION = (
    "a coordinate is covered only by estimates of weight zero, or the covariances are too "
    "ill-conditioned to invert"
)


def covariance_intersection(
    estimates: Sequence[Estimate],
    parts: Any = None,
    weights: Any = "trace",
    *,
    state_size: int | None = None,
) -> Estimate:
    """Fuse estimates whose correlations are unknown: `P^-1 = sum_i w_i H_i' C_i^-1 H_i`.

    If no `C_i` is less than its estimate's true error, neither is `P`. With `parts` this is the
    covariance bound `diag(C_i / w_i)` of Noack, Sijs and Hanebeck.

    Args:
        estimates: The estimates. A covariance may be singular.
        parts: For each estimate, the coordinates that it covers or a matrix `H_i`. By default,
            each covers the whole state.
        weights: `"trace"` or `"det"` to minimise that of `P`, `"fast"` for weights proportional
            to `1 / trace(C_i)`, `"uniform"`, or an array that sums to one.
        state_size: The number of coordinates, to check `parts` against.

    Examples:
        >>> from jdkf import Estimate, fusion
        >>> a, b = Estimate([0, 0], [1, 4]), Estimate([5, 5], [4, 1])
        >>> fused = fusion.covariance_intersection([a, b])
        >>> [f"{x:.2f}" for x in fused.mean]
        ['1.00', '4.00']
    """
    estimates, layout = problem.read(estimates, parts, state_size)
    weights = simplex.read_weights(weights, len(estimates), RULES)
    return problem.require_finite(_fuse(estimates, layout, weights)[0], NO_INFORMATION)


def intersection_weights(
    estimates: Sequence[Estimate],
    parts: Any = None,
    weights: Any = "trace",
    *,
    state_size: int | None = None,
) -> Float[Array, "*batch estimates"]:
    """The weights that `covariance_intersection` uses, given the same arguments.

    Examples:
        >>> from jdkf import Estimate, fusion
        >>> fusion.intersection_weights([Estimate(0, 1), Estimate(0, 2)]).tolist()
        [1.0, 0.0]
    """
    estimates, layout = problem.read(estimates, parts, state_size)
    weights = simplex.read_weights(weights, len(estimates), RULES)
    return problem.require_finite(_fuse(estimates, layout, weights), NO_INFORMATION)[1]


def independent(
    estimates: Sequence[Estimate], parts: Any = None, *, state_size: int | None = None
) -> Estimate:
    """Fuse estimates whose errors are independent: `P^-1 = sum_i H_i' C_i^-1 H_i`.

    It is overconfident when they are not. The arguments are those of `covariance_intersection`.

    Examples:
        >>> from jdkf import Estimate, fusion
        >>> print(f"{fusion.independent([Estimate(0, 2), Estimate(4, 2)]).cov[0, 0]:.2f}")
        1.00
    """
    estimates, layout = problem.read(estimates, parts, state_size)
    result = _fuse(estimates, layout, jnp.ones(len(estimates)))[0]
    return problem.require_finite(result, "the covariances are too ill-conditioned to invert")


@compiled
def _fuse(estimates: list[Estimate], parts: Parts, weights: Any) -> tuple[Estimate, Array]:
    means, covs = problem.lay_out(estimates, parts)
    fused, chosen = intersect(parts, covs, weights)
    result = problem.as_estimate(fused.mean(parts, means), small.gram(fused.root))
    return result, jnp.moveaxis(jnp.broadcast_to(chosen, means.shape[1:]), 0, -1)


def cost_of(fused: Fused, rule: str) -> Array:
    """The logarithm of the size of one fused covariance, by `"trace"` or by `"det"`."""
    if rule == "det":
        return fused.log_determinant / len(fused.root)
    return jnp.log(jnp.where(fused.evidence.free.any(), (fused.root**2).sum(), 1))


def intersect(parts: Parts, covs: Blocks, weights: Any) -> tuple[Fused, Array]:
    """Fuse covariances by a rule or by given weights. Also return the weights."""
    evidence, count = weigh_up(parts, covs), len(parts.sizes)

    def cost(chosen: Array, evidence: Evidence) -> Array:
        return cost_of(Fused.of(parts, evidence, chosen), weights)

    if not isinstance(weights, str):
        chosen = weights.astype(covs.dtype)
    elif weights == "uniform":
        chosen = jnp.full(count, 1 / count, covs.dtype)
    elif weights == "fast":
        traces = small.total(small.diagonal(covs))
        chosen = jnp.where((traces == 0).any(0), 1, small.reciprocal(traces, traces > 0))
        chosen /= chosen.sum(0)
    else:
        best = problem.over_batch(
            lambda e: simplex.minimise(cost, e, count, covs.dtype), covs.ndim - 3
        )
        chosen = best(evidence)
    chosen = small.lift(chosen, covs.ndim - 2)
    return Fused.of(parts, evidence, chosen), chosen
