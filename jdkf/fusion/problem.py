"""The arguments that all rules share, checked and then laid out with the batch last."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jdkf import _inputs
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.fusion.parts import Parts, read_parts, whole_parts


def read(
    estimates: Any, parts: Any, state_size: int | None, *, needs_cov: bool = True
) -> tuple[list[Estimate], Parts]:
    if not isinstance(estimates, Sequence) or not estimates:
        raise ValueError("estimates must be a list of at least one jdkf.Estimate.")
    for i, estimate in enumerate(estimates):
        if not isinstance(estimate, Estimate):
            raise TypeError(f"estimates[{i}] must be a jdkf.Estimate, not {type(estimate)}.")
        if needs_cov and estimate.cov is None:
            raise ValueError(f"estimates[{i}] has no covariance, and this rule needs one.")
    sizes = [estimate.mean.shape[-1] for estimate in estimates]
    if parts is None:
        layout = whole_parts(len(sizes), sizes[0] if state_size is None else state_size)
    else:
        layout = read_parts(parts, state_size)
    if len(layout.sizes) != len(sizes):
        raise ValueError(f"There are {len(sizes)} estimates, but {len(layout.sizes)} parts.")
    for i, (have, need) in enumerate(zip(sizes, layout.sizes, strict=True)):
        if have != need:
            why = f"parts[{i}] covers {need}" if parts is not None else f"the state has {need}"
            cure = " Say in parts what each estimate covers." * (parts is None)
            raise ValueError(f"estimates[{i}] has {have} coordinates, but {why}.{cure}")
    batch_of(estimates)
    return list(estimates), layout


def batch_of(estimates: Sequence[Estimate], *more: tuple[int, ...]) -> tuple[int, ...]:
    shapes = [estimate.mean.shape[:-1] for estimate in estimates] + list(more)
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"The leading axes of the estimates do not broadcast: {shapes}.") from None


def stack(arrays: list[Any], ndim: int, parts: Parts, batch: tuple[int, ...]) -> Array:
    """Vectors or matrices, one per part, as `(rows, [rows,] parts, *batch)`."""
    padded = []
    for array, size in zip(arrays, parts.sizes, strict=True):
        array = jnp.broadcast_to(array, batch + (size,) * ndim)
        array = jnp.moveaxis(array, range(-ndim, 0), range(ndim))
        padded.append(
            jnp.pad(array, [(0, parts.rows.height - size)] * ndim + [(0, 0)] * len(batch))
        )
    return jnp.stack(padded, axis=ndim)


def lay_out(estimates: list[Estimate], parts: Parts) -> tuple[Array, Array]:
    batch = batch_of(estimates)
    means = stack([estimate.mean for estimate in estimates], 1, parts, batch)
    return means, stack([estimate.cov for estimate in estimates], 2, parts, batch)


def over_batch(function: Callable[..., Any], axes: int) -> Callable[..., Any]:
    """`function` of one problem, mapped over the last `axes` axes of its arguments."""
    for _ in range(axes):
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function


def as_estimate(mean: Array, cov: Array) -> Estimate:
    return unchecked_estimate(jnp.moveaxis(mean, 0, -1), jnp.moveaxis(cov, (0, 1), (-2, -1)))


def require_finite(result: Any, cause: str) -> Any:
    if not _inputs.is_traced(result):
        for leaf in jax.tree.leaves(result):
            if not np.isfinite(leaf).all():
                raise ValueError(f"The fusion has no finite result in {leaf.dtype}: {cause}.")
    return result
