"""Whether a filter is affine in the data and unbiased, which decides how it can be evaluated."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.engine.conditions import Conditions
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


def known_unbiased(filter_: AbstractFilter, model: Model, conditions: Conditions) -> bool | None:
    """Whether the filter is unbiased, if that can be known now. It then needs no true state."""
    if filter_.unbiased is not None or _inputs.in_trace(filter_, model, conditions):
        return filter_.unbiased
    return bool(is_unbiased(filter_, model, conditions))


@compiled
def is_unbiased(filter_: AbstractFilter, model: Model, conditions: Conditions) -> Array:
    """Whether the filter follows an arbitrary path when `b` and `y` describe it without noise."""
    if nonlinearity(filter_, model):
        return jnp.zeros((), bool)
    steps, size, network = model.steps or 32, model.state_size, checks.network_of(filter_)
    keys = jax.random.split(jax.random.key(0), 4)
    path = jax.random.normal(keys[0], (steps + 1, size, 1), model.dtype).repeat(3, -1)
    # The first column follows the path. The other two are pushed off it at random.
    pushes = jax.random.normal(keys[3], (steps, size, 3), model.dtype).at[..., 0].set(0)
    silence = jnp.zeros((filter_.noise_size(model), 3), model.dtype)
    gaps = conditions.missing is not None or conditions.observed is not None
    observed = jax.random.bernoulli(keys[1], 0.6 if gaps else 1.0, (steps, model.measurement_size))
    links = None
    if network is not None and (network.loss is not None or conditions.links is not None):
        links = jax.random.bernoulli(keys[2], 0.6, (steps, len(network.links)))

    def advance(carry: tuple[Any, Any], step: Array) -> tuple[tuple[Any, Any], Array]:
        now, x, delivered = model.at(step), path[step + 1], None if links is None else links[step]
        memory, gains, _ = filter_.plan(now, carry[0], observed[step], delivered)
        b, y = x - now.A @ path[step], jnp.where(observed[step][:, None], now.C.stacked @ x, 0)
        means, reports = filter_.apply(now, gains, carry[1], b + pushes[step], y, silence)
        return (memory, means), jnp.abs(reports - x[None])

    first = model.at(0)
    start = (filter_.init_plan(first), filter_.init_means(first, path[0]))
    misses = jax.lax.scan(advance, start, jnp.arange(steps))[1]
    # A node that diverges builds rounding up as it does the pushes, and is unbiased for all that.
    built_up = jnp.maximum(jax.lax.cummax(misses[..., 1:].max(-1)), 1)
    return ~(misses[..., 0] > float(jnp.finfo(model.dtype).eps) ** (2 / 3) * built_up).any()


def warn_if_state_is_rounded(filter_: AbstractFilter, truth: Model, steps: int) -> None:
    """A filter that is not affine runs on the true state, which may outgrow the precision."""
    if (
        not _inputs.in_trace(filter_, truth)
        and (step := int(_resolved(filter_, truth, steps))) < steps
    ):
        _inputs.warn(
            f"{type(filter_).__name__} is not affine, so it runs on the true state, which by step "
            f"{step + 1} is so large that {truth.dtype} rounds away the sensor noise. Figures from "
            f"there on are wrong. Use fewer steps.{checks.precision_cure(truth)}"
        )


@compiled
def _resolved(filter_: AbstractFilter, truth: Model, steps: int) -> Array | int:
    """The steps for which the rounding of a measurement stays under a tenth of its noise."""
    if not nonlinearity(filter_, truth):
        return steps

    def is_resolved(state: tuple[Array, Array, Array]) -> Array:
        step, mean, cov = state
        now = truth.at(step)
        noise = now.rows.join(jnp.diagonal(now.node_sensors()[1]))
        rounding = jnp.finfo(now.dtype).eps ** 2 * now.C.stacked**2 @ (mean**2 + jnp.diagonal(cov))
        return (step < steps) & ((rounding < 0.01 * noise) | (noise == 0)).all()

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, mean, cov = state
        now = truth.at(step)
        return step + 1, now.A @ mean + now.b, now.A @ cov @ now.A.T + now.Q

    return jax.lax.while_loop(is_resolved, advance, (jnp.zeros((), int), truth.x0, truth.P0))[0]
