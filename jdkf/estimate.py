"""A mean with the covariance of its error."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf import _inputs


class Estimate(eqx.Module):
    """An estimate of the state, or a stack of them along leading axes.

    Args:
        mean: The estimate, `(..., state)`.
        cov: The covariance that the estimator reports for its error, `(..., state, state)`, or
            `None` if it reports none. A single estimate also takes a vector of variances.

    Examples:
        >>> import jdkf
        >>> jdkf.Estimate([1, 2], [4, 9]).cov.tolist()
        [[4.0, 0.0], [0.0, 9.0]]
    """

    mean: Float[Array, "*batch state"]
    cov: Float[Array, "*batch state state"] | None

    def __init__(self, mean: Any, cov: Any = None) -> None:
        dtype = _inputs.float_dtype([mean, cov])
        mean = _inputs.as_array(mean, "mean")
        cov = None if cov is None else _inputs.as_array(cov, "cov")
        column = mean.ndim == 2 and mean.shape[1] == 1 and cov is not None and cov.ndim <= 2
        if mean.ndim == 0 or column:
            mean = mean.reshape(-1)
        size = mean.shape[-1]
        if cov is not None:
            if mean.ndim == 1:
                cov = _inputs.as_square(cov, "cov", size, f"mean has {size} coordinates")
            elif cov.shape != (*mean.shape, size):
                raise ValueError(
                    f"cov has shape {cov.shape}, but a mean of shape {mean.shape} "
                    f"needs {(*mean.shape, size)}."
                )
            cov = _inputs.to_device(_inputs.checked_covariance(cov, "cov"), "cov", dtype)
        self.mean = _inputs.to_device(mean, "mean", dtype)
        self.cov = cov


class GatedEstimate(Estimate):
    """What a `Gated` filter gives.

    Attributes:
        tested: Whether each node had a measurement.
        rejected: Whether the gate rejected it.
    """

    tested: Bool[Array, "*steps nodes"]
    rejected: Bool[Array, "*steps nodes"]

    @property
    def rejection_rate(self) -> Float[Array, "nodes"]:
        """The share of each node's measurements that were rejected, over all steps and runs."""
        rejected, tested = (
            flags.sum(tuple(range(flags.ndim - 1)), self.mean.dtype)
            for flags in (self.rejected, self.tested)
        )
        return rejected / jnp.maximum(tested, 1)


def unchecked_estimate(mean: Array, cov: Array | None, verdicts: Any = None) -> Estimate:
    """Wrap the package's own output, which needs none of the constructor's conversions."""
    estimate = object.__new__(Estimate if verdicts is None else GatedEstimate)
    vars(estimate).update(mean=mean, cov=cov)
    if verdicts is not None:
        vars(estimate).update(tested=verdicts.tested, rejected=verdicts.rejected)
    return estimate
