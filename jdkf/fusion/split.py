"""Covariance intersection of estimates whose errors have a known independent part."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.estimate import Estimate
from jdkf.fusion import problem, simplex
from jdkf.fusion.information import Blocks, Evidence, Fused, weigh_up
from jdkf.fusion.intersection import NO_INFORMATION, cost_of
from jdkf.fusion.parts import Parts
from jdkf.linalg import psd, small

RULES = ("trace", "det", "uniform")


class SplitEstimate(Estimate):
    """An estimate with the share of its `cov` that comes from independent errors."""

    independent: Float[Array, "*batch state state"]


def split_covariance_intersection(
    estimates: Sequence[Estimate],
    independent: Sequence[Any],
    parts: Any = None,
    weights: Any = "trace",
    *,
    state_size: int | None = None,
) -> SplitEstimate:
    """Fuse with `P^-1 = sum_i H_i' ((C_i - I_i) / w_i + I_i)^-1 H_i`.

    This is the rule of Julier and Uhlmann, "General Decentralized Data Fusion with Covariance
    Intersection". It lies between `covariance_intersection`, where no `I_i` is known, and
    `independent`, where each is the whole `C_i`.

    Args:
        estimates: The estimates, each with its whole covariance `C_i`.
        independent: For each, the share `I_i` of that covariance whose error is independent of all
            other errors, such as a node's newest sensor noise. `None` stands for zero.
        parts: As for `covariance_intersection`.
        weights: `"trace"` or `"det"` to minimise that of `P`, `"uniform"`, or an array.
        state_size: The number of coordinates, to check `parts` against.

    Returns:
        An estimate that also has the share `independent` of its `cov`, for a later fusion with
        other estimates.

    Examples:
        >>> from jdkf import Estimate, fusion
        >>> fused = fusion.split_covariance_intersection([Estimate(0, 2), Estimate(4, 2)], [1, 1])
        >>> print(f"{fused.mean[0]:.2f} {fused.cov[0, 0]:.2f} {fused.independent[0, 0]:.2f}")
        2.00 1.50 0.50
    """
    estimates, layout = problem.read(estimates, parts, state_size)
    if not isinstance(independent, Sequence) or len(independent) != len(estimates):
        raise ValueError(f"independent must be a list of {len(estimates)} covariances.")
    own = [_share(share, estimates[i], i) for i, share in enumerate(independent)]
    weights = simplex.read_weights(weights, len(estimates), RULES)
    return problem.require_finite(_fuse(estimates, own, layout, weights), NO_INFORMATION)


def _share(share: Any, estimate: Estimate, index: int) -> Array:
    cov, name = jnp.asarray(estimate.cov), f"independent[{index}]"
    if share is None:
        return jnp.zeros_like(cov)
    if (share := _inputs.as_array(share, name)).shape != cov.shape:
        reason = f"estimates[{index}] has {cov.shape[-1]} coordinates"
        share = _inputs.as_square(share, name, cov.shape[-1], reason)
    share = _inputs.checked_covariance(share, name)
    if not _inputs.is_traced(share, estimate):
        # The margin is for a share that is the whole in some direction, up to rounding.
        rest = np.asarray(estimate.cov) * (1 + 100 * np.finfo(cov.dtype).eps) - share
        _inputs.checked_covariance(rest, f"estimates[{index}].cov less {name}")
    return _inputs.to_device(share, name, cov.dtype)


@compiled
def _fuse(estimates: list[Estimate], own: list[Array], parts: Parts, weights: Any) -> SplitEstimate:
    means, covs = problem.lay_out(estimates, parts)
    apart, count = problem.stack(own, 2, parts, means.shape[2:]), len(own)

    def fuse(chosen: Array, shares: tuple[Blocks, Blocks, Evidence]) -> Fused:
        # At a weight of zero, what is known to be independent would drop out with the rest.
        chosen = small.lift(chosen + jnp.finfo(covs.dtype).eps ** 0.5, shares[0].ndim - 2)
        chosen /= chosen.sum(0)
        # Any positive weight leaves the same directions exact, so only the information changes.
        information = psd.inverse(shares[0] + chosen * shares[1])
        return Fused.of(parts, shares[2]._replace(information=information), chosen)

    def best(shares: tuple[Blocks, Blocks, Evidence]) -> Array:
        def cost(chosen: Array, shares: tuple[Blocks, Blocks, Evidence]) -> Array:
            return cost_of(fuse(chosen, shares), weights)

        return simplex.minimise(cost, shares, count, covs.dtype)

    shares = covs - apart, apart, weigh_up(parts, covs)
    if not isinstance(weights, str):
        chosen = weights.astype(covs.dtype)
    elif weights == "uniform":
        chosen = jnp.full(count, 1 / count, covs.dtype)
    else:
        chosen = problem.over_batch(best, covs.ndim - 3)(shares)
    fused, roots = fuse(chosen, shares), psd.root(apart)

    def passed_on(column: Array, part: Array) -> Array:
        alone = small.lift(jnp.arange(count) == part, means.ndim - 1)
        return fused.mean(parts, jnp.where(alone, roots[:, column], 0))

    columns = jax.vmap(passed_on, out_axes=1)(*np.indices((len(roots), count)).reshape(2, -1))
    whole = problem.as_estimate(fused.mean(parts, means), small.gram(fused.root))
    result = object.__new__(SplitEstimate)
    vars(result).update(
        vars(whole), independent=jnp.moveaxis(small.gram(columns), (0, 1), (-2, -1))
    )
    return result
