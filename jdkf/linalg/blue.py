"""Best linear unbiased estimation from errors whose joint covariance may be singular."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.linalg import psd, small


def regress(
    target: Float[Array, "state sources"],
    given: Float[Array, "rows sources"],
    floor: Float[Array, "rows"],
) -> Float[Array, "state rows"]:
    """The gain `G` that minimises the variance of `target - G given`.

    Both are square roots over the same independent sources of noise. This is the BLUE gain: for
    `z = H x + e` and any `L0` with `L0 H = I`, the contrasts `(I - H L0) z` hold noise alone, and
    `L0 - G (I - H L0)` with `target = L0 e` minimises `L cov(e) L'` under `L H = I`.

    Args:
        target: The error to reduce.
        given: What is known of it. Rows may depend on each other or vanish.
        floor: For each row, the variance below which what is new in it counts as rounding.
    """
    rows, sources = given.shape
    scale = small.reciprocal(jax.lax.stop_gradient(floor), floor > 0)

    def project(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        # The columns past `sources` record which combination of the rows each row has become.
        rest, unused = carry
        shares = jnp.where(unused, (rest[:rows, :sources] ** 2).sum(1) * scale, 0)
        pivot = psd.choose_pivot(shares)
        row = rest[pivot]
        overlaps = rest[:, :sources] @ row[:sources]
        factors = overlaps * small.reciprocal(overlaps[pivot], shares[pivot] > 1)
        return (rest - factors[:, None] * row, unused.at[pivot].set(False)), None

    record = jnp.eye(rows + target.shape[0], rows, dtype=given.dtype)
    start = jnp.concatenate([jnp.concatenate([given, target]), record], axis=1)
    if rows:
        (start, _), _ = jax.lax.scan(project, (start, jnp.ones(rows, bool)), length=rows)
    return -start[rows:, sources:]


def resolution(dtype: Any) -> float:
    """The `floor` of a contrast between a filter's errors, relative to their variances.

    It leaves a third of the digits for rounding that has built up over the filter's steps. Taken
    for information, that rounding would earn an enormous gain.
    """
    return float(jnp.finfo(dtype).eps) ** (4 / 3)
