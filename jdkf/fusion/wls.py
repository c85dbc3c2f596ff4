"""Optimal fusion, when the cross-covariances are known."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.fusion import problem
from jdkf.fusion.parts import Parts
from jdkf.linalg import blue, psd, small


def optimal(
    estimates: Sequence[Estimate],
    joint_cov: Any,
    parts: Any = None,
    *,
    state_size: int | None = None,
) -> Estimate:
    """The best linear unbiased combination of estimates whose joint covariance is known.

    With `z = H x + e` and `cov(e) = J`, it is `L z` for the `L` that minimises `L J L'` under
    `L H = I`. `J` may be singular. Two whole estimates give the Bar-Shalom/Campo formula. See
    Noack, Sijs and Hanebeck, "Fusion Strategies for Unequal State Vectors in Distributed Kalman
    Filtering".

    Args:
        estimates: The estimates. Only their means are used.
        joint_cov: `J`, the covariance of all their errors joined in order.
        parts: For each estimate, the coordinates that it covers or a matrix `H_i`. By default,
            each covers the whole state.
        state_size: The number of coordinates, to check `parts` against.

    Examples:
        >>> from jdkf import Estimate, fusion
        >>> fused = fusion.optimal([Estimate(0, 2), Estimate(4, 2)], [[2, 1], [1, 2]])
        >>> print(f"{fused.mean[0]:.2f} {fused.cov[0, 0]:.2f}")
        2.00 1.50
    """
    estimates, layout = problem.read(estimates, parts, state_size, needs_cov=False)
    joined, dtype = sum(layout.sizes), _inputs.float_dtype([estimates, joint_cov])
    joint = _inputs.as_array(joint_cov, "joint_cov")
    if joint.ndim < 3 or joint.shape[-2:] != (joined, joined):
        reason = f"the estimates have {joined} coordinates in all"
        joint = _inputs.as_square(joint, "joint_cov", joined, reason)
    joint = _inputs.to_device(_inputs.checked_covariance(joint, "joint_cov"), "joint_cov", dtype)
    problem.batch_of(estimates, joint.shape[:-2])
    return problem.require_finite(_optimal(estimates, joint, layout), "a variance overflows")


@compiled
def _optimal(estimates: list[Estimate], joint: Array, parts: Parts) -> Estimate:
    def solve(joint: Array) -> tuple[Array, Array]:
        # A covariance holds half the digits that its root would.
        return best_gain(parts, psd.root(joint), 4 * float(jnp.finfo(joint.dtype).eps))

    gain, cov = jnp.vectorize(solve, signature="(m,m)->(n,m),(n,n)")(joint)
    batch = problem.batch_of(estimates, joint.shape[:-2])
    means = [jnp.broadcast_to(e.mean, batch + e.mean.shape[-1:]) for e in estimates]
    mean = (gain @ jnp.concatenate(means, axis=-1)[..., None])[..., 0]
    return unchecked_estimate(mean, jnp.broadcast_to(cov, batch + cov.shape[-2:]))


def best_gain(
    parts: Parts, root: Float[Array, "joined sources"], resolution: float
) -> tuple[Float[Array, "state joined"], Float[Array, "state state"]]:
    """`L` and `L J L'`, for `J = root root'`. Relative variances below `resolution` are void."""
    H, variances = parts.stacked(root.dtype), (root**2).sum(1)
    first = _left_inverse(parts, H, jax.lax.stop_gradient(variances))
    contrasts = jnp.eye(len(H), dtype=root.dtype) - H @ first
    spread = variances + (jnp.abs(H) @ jnp.abs(first)) ** 2 @ variances
    gain = first - blue.regress(first @ root, contrasts @ root, resolution * spread) @ contrasts
    return gain, small.gram(gain @ root)


def _left_inverse(parts: Parts, H: Array, variances: Array) -> Array:
    """Any left inverse would do. One that is nearly the answer leaves least to cancel."""
    if parts.matrix is None:
        least = jnp.where(H.T > 0, variances, jnp.inf).min(1, keepdims=True)
        trust = jnp.where(variances == least, 1, least * small.reciprocal(variances, variances > 0))
        weights = jnp.where(H.T > 0, trust, 0)
        return weights / weights.sum(1, keepdims=True)
    columns = 1 / jax.lax.stop_gradient(jnp.abs(H).max(0))
    largest = jax.lax.stop_gradient(jnp.abs(H * columns).max(1))
    rows = small.reciprocal(largest, largest > 0)
    rotation, upper = jnp.linalg.qr(rows[:, None] * H * columns)
    return columns[:, None] * jax.scipy.linalg.solve_triangular(upper, rotation.T) * rows
