"""The whitening that changes each variable least.

See Kessy, Lewin and Strimmer, "Optimal Whitening and Decorrelation", who call it ZCA-cor.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf._compile import full_precision
from jdkf.linalg import psd, small


def whiten(x: Float[Array, "rows"], root: Float[Array, "rows columns"]) -> Float[Array, "rows"]:
    """`x` in its standard deviations, times the inverse square root of its correlation matrix.

    `root` is wide. Neither the order of the variables nor their units matter.
    """
    variances = (root**2).sum(1)
    scale = small.reciprocal(small.safe_sqrt(variances), variances > 0)
    return _inverse_root(scale[:, None] * root) @ (scale * x)


def _spectrum(root: Array) -> tuple[Array, Array, Array]:
    """The axes of `root root'`, the deviations along them, and their reciprocals or zero."""
    axes, deviations, _ = jnp.linalg.svd(root, full_matrices=False)
    return axes, deviations, small.reciprocal(deviations, deviations > psd.rounding(root))


@jax.custom_jvp
def _inverse_root(root: Array) -> Array:
    axes, _, inverse = _spectrum(root)
    return axes * inverse @ axes.T


@_inverse_root.defjvp
@full_precision
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of `svd` fails at repeated values. These divided differences do not.
    axes, deviations, inverse = _spectrum(*primals)
    sums, alive = deviations[:, None] + deviations, inverse > 0
    both = alive[:, None] & alive
    slopes = -jnp.outer(inverse, inverse) * small.reciprocal(sums, both)
    slopes = jnp.where(both, slopes, (inverse[:, None] + inverse) ** 3)
    half = (axes.T @ tangents[0]) @ (axes.T @ primals[0]).T
    return axes * inverse @ axes.T, axes @ (slopes * (half + half.T)) @ axes.T
