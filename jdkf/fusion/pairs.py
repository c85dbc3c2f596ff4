"""Rules for two estimates whose errors are correlated through information that both hold."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdkf._compile import compiled, full_precision
from jdkf.estimate import Estimate
from jdkf.fusion import problem, simplex
from jdkf.fusion.parts import Parts
from jdkf.linalg import psd, small


def inverse_covariance_intersection(a: Estimate, b: Estimate, weights: Any = "trace") -> Estimate:
    """Remove a bound on the common information: `P^-1 = A^-1 + B^-1 - (w_0 A + w_1 B)^-1`.

    It is tighter than covariance intersection, and is conservative when the correlation comes
    from information that both estimates have fused. The rule is due to Noack, Sijs, Reinhardt and
    Hanebeck.

    Args:
        a: An estimate of the whole state, with an invertible covariance `A`.
        b: Another, with an invertible covariance `B`.
        weights: `"trace"` or `"det"` to minimise that of `P`, or two numbers that sum to one.

    Examples:
        >>> from jdkf import Estimate, fusion
        >>> a, b = Estimate([0, 0], [1, 4]), Estimate([0, 0], [4, 1])
        >>> print(f"{fusion.inverse_covariance_intersection(a, b).cov[0, 0]:.3f}")
        1.176
    """
    estimates, parts = problem.read([a, b], None, None)
    result = _inverse(estimates, parts, simplex.read_weights(weights, 2, ("trace", "det")))
    cause = (
        "a covariance is singular. covariance_intersection and ellipsoidal_intersection allow that"
    )
    return problem.require_finite(result, cause)


def ellipsoidal_intersection(a: Estimate, b: Estimate) -> Estimate:
    """Assume the most common information that the two covariances allow.

    In the basis that makes both covariances diagonal, each coordinate comes from the estimate with
    the smaller variance, and from their average in a tie. The result is the tightest of these
    rules, and is not always conservative. The rule is due to Sijs and Lazar.

    Args:
        a: An estimate of the whole state. Its covariance may be singular.
        b: Another.

    Examples:
        >>> from jdkf import Estimate, fusion
        >>> a, b = Estimate([1, 1], [1, 4]), Estimate([5, 5], [4, 1])
        >>> fused = fusion.ellipsoidal_intersection(a, b)
        >>> [f"{x:.2f}" for x in fused.mean]
        ['1.00', '5.00']
    """
    return problem.require_finite(_ellipsoidal(*problem.read([a, b], None, None)), "it overflows")


def _strict_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse and its log-determinant, or NaN."""
    lower, pivots = psd.ldl(matrix)
    pivots = jnp.where(pivots == 0, jnp.nan, pivots)
    return small.gram(psd.inverse_root(lower, pivots)), -jnp.log(pivots).sum()


@compiled
def _inverse(estimates: list[Estimate], parts: Parts, weights: Any) -> Estimate:
    def shares(chosen: Array, data: tuple[Array, Array]) -> Array:
        """Each estimate's information, less its share of the common part."""
        covs, information = data
        common = _strict_inverse((covs * chosen).sum(-1))[0]
        # A^-1 - w_0 G^-1 = w_1 A^-1 B G^-1, which does not cancel.
        return jnp.einsum("ijk,jlk,lm->imk", information, (covs * chosen)[..., ::-1], common)

    def fused(chosen: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
        information = shares(chosen, data).sum(-1)
        return _strict_inverse((information + information.T) / 2)

    def cost(chosen: Array, data: tuple[Array, Array]) -> Array:
        cov, log_determinant = fused(chosen, data)
        return log_determinant / len(cov) if weights == "det" else jnp.log(jnp.trace(cov))

    def one(means: Array, covs: Array) -> tuple[Array, Array]:
        data = covs, problem.over_batch(_strict_inverse, 1)(covs)[0]
        named = isinstance(weights, str)
        chosen = (
            simplex.minimise(cost, data, 2, covs.dtype) if named else weights.astype(covs.dtype)
        )
        cov = fused(chosen, data)[0]
        return means[:, 0] + cov @ shares(chosen, data)[..., 1] @ (means[:, 1] - means[:, 0]), cov

    means, covs = problem.lay_out(estimates, parts)
    return problem.as_estimate(*problem.over_batch(one, means.ndim - 2)(means, covs))


@compiled
def _ellipsoidal(estimates: list[Estimate], parts: Parts) -> Estimate:
    def one(means: Array, covs: Array) -> tuple[Array, Array]:
        A, B = covs[..., 0], covs[..., 1]
        factors = psd.ldl(A + B)
        root, whitener = psd.triangular_root(*factors), psd.inverse_root(*factors).T
        take = root @ _positive_share(whitener @ (A - B) @ whitener.T) @ whitener
        keep = jnp.eye(len(A), dtype=A.dtype) - take
        tie = 2 * take @ keep
        cov = keep @ A @ keep.T + take @ B @ take.T + tie @ (A + B) @ tie.T
        return means[:, 0] + take @ (means[:, 1] - means[:, 0]), (cov + cov.T) / 2

    means, covs = problem.lay_out(estimates, parts)
    return problem.as_estimate(*problem.over_batch(one, means.ndim - 2)(means, covs))


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    tied = jnp.abs(values) <= 8 * psd.rounding(matrix)
    return values, vectors, jnp.where(tied, 0.5, (values > 0).astype(matrix.dtype))


@jax.custom_jvp
def _positive_share(matrix: Array) -> Array:
    """The matrix function that is one at positive eigenvalues, zero at negative, a half at zero."""
    _, vectors, shares = _spectrum(matrix)
    return vectors * shares @ vectors.T


@_positive_share.defjvp
@full_precision
def _positive_share_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Only eigenvalues with different shares interact, so repeated ones do no harm.
    values, vectors, shares = _spectrum(primals[0])
    jumps = shares[:, None] - shares
    slopes = jumps * small.reciprocal(values[:, None] - values, jumps != 0)
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return vectors * shares @ vectors.T, change
