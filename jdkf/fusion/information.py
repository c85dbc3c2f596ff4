"""Adding up weighted information, without the joint matrix.

An estimate that is exact in some direction has infinite information there. Such directions are
constraints: they fix part of the state, and the information is inverted on what they leave free.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf.fusion.parts import Parts
from jdkf.linalg import psd, small
from jdkf.linalg.small import Matrices, matmul, matvec, transpose

Blocks = Float[Array, "rows rows parts *batch"]


class Evidence(NamedTuple):
    """What the covariances say, before any weights.

    Attributes:
        information: The inverse of each covariance, on the directions where it has one.
        exact: A matrix for each estimate that vanishes except where it has no error.
        pin: Takes the gathered exact values to a state that agrees with them.
        basis: Its `free` columns span the states that the constraints leave open.
    """

    information: Blocks
    exact: Blocks
    pin: Matrices
    basis: Matrices
    free: Bool[Array, "state *batch"]


def weigh_up(parts: Parts, covs: Blocks) -> Evidence:
    lower, pivots = psd.ldl(covs)
    whitener = psd.solve_unit(lower, small.identity_like(lower))
    certain = (pivots == 0) & small.lift(jnp.asarray(parts.filled), pivots.ndim)
    scaled = whitener * small.reciprocal(pivots, pivots != 0)[:, None]
    exact = small.gram(transpose(jnp.where(certain[:, None], whitener, 0)))

    def constrained(constraints: Matrices) -> tuple[Matrices, Matrices, Array]:
        lower, pivots = psd.ldl(constraints)
        directions = transpose(psd.solve_unit(lower, small.identity_like(lower)))
        pin = matmul(directions * small.reciprocal(pivots, pivots != 0), transpose(directions))
        return pin, jnp.where(pivots == 0, directions, 0), pivots == 0

    def unconstrained(zeros: Matrices) -> tuple[Matrices, Matrices, Array]:
        return zeros, small.identity_like(zeros), jnp.ones(zeros.shape[1:], bool)

    constraints = jax.lax.cond(
        certain.any(), constrained, unconstrained, parts.gather_blocks(exact)
    )
    return Evidence(matmul(transpose(whitener), scaled), exact, *constraints)


class Fused(NamedTuple):
    """The fused covariance as `root root'`, and what it takes to fuse the means."""

    evidence: Evidence
    weighted: Blocks
    root: Matrices
    log_determinant: Float[Array, "*batch"]

    @classmethod
    def of(cls, parts: Parts, evidence: Evidence, weights: Float[Array, "parts *batch"]) -> "Fused":
        """The root is NaN if these weights leave a direction without information."""
        weighted = evidence.information * small.lift(weights, evidence.information.ndim - 2)
        basis = evidence.basis
        lower, pivots = psd.ldl(
            matmul(transpose(basis), matmul(parts.gather_blocks(weighted), basis))
        )
        pivots = jnp.where(evidence.free & (pivots == 0), jnp.nan, pivots)
        log_determinant = -jnp.log(jnp.where(evidence.free, pivots, 1)).sum(0)
        return cls(
            evidence, weighted, matmul(basis, psd.inverse_root(lower, pivots)), log_determinant
        )

    def mean(self, parts: Parts, means: Float[Array, "rows parts *batch"]) -> Array:
        pinned = matvec(self.evidence.pin, parts.gather(matvec(self.evidence.exact, means)))
        pull = parts.gather(matvec(self.weighted, means - parts.select(pinned)))
        return pinned + matvec(self.root, matvec(transpose(self.root), pull))
