"""Whether a filter is affine in the data, which folding and every exact figure rest on."""

from typing import Any

import jax
import jax.numpy as jnp

from jdkf.core.base import AbstractFilter
from jdkf.linalg.structure import nonlinear_operation
from jdkf.model import Model


def nonlinearity(filter_: AbstractFilter, model: Model) -> str | None:
    """The name of an operation on the data that is not affine, or `None` if there is none."""
    if filter_.is_vouched_for:
        return filter_.known_nonlinearity(model)

    def steps(_: None, data: tuple[Any, ...]) -> Any:
        # Even means that start as constants may hold data by the second step, so all count.
        now, (x0, means, *inputs) = model.at(0), data
        observed = jnp.ones(now.measurement_size, bool)
        gains = filter_.plan(now, filter_.init_plan(now), observed, None)[1]
        return filter_.init_means(now, x0), filter_.apply(now, gains, means, *inputs)

    sizes = (model.state_size, model.measurement_size, filter_.noise_size(model))
    b, y, noise = (jax.ShapeDtypeStruct((size, 2), model.dtype) for size in sizes)
    means = jax.eval_shape(lambda x0: filter_.init_means(model.at(0), x0), b)
    return nonlinear_operation(steps, None, (b, means, b, y, noise))
