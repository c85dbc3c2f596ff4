"""Carrying the moments of a filter's error from step to step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf._compile import compiled, compiled_briefly
from jdkf.engine import errors
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.gating import fold_gated
from jdkf.engine.planned import Map, Planned, at, fold_start, require_steps_fit
from jdkf.linalg import affine, gated, psd, small


class Course(NamedTuple):
    """The fields of an `ExactError`."""

    mse: Float[Array, "steps nodes"]
    cov: Float[Array, "steps nodes state state"]
    bias: Float[Array, "steps nodes state"]


def _course(cov: Array, bias: Array) -> Course:
    mse = jnp.trace(cov, axis1=2, axis2=3) + (bias**2).sum(-1)
    course = Course(mse, (cov + cov.swapaxes(2, 3)) / 2, bias)
    return errors.infinite_where(errors.diverged(mse), course)


@compiled_briefly
def as_reported(cov: Array) -> Course:
    """The error of an unbiased filter whose reported covariance is known to be its true one."""
    return _course(cov, jnp.zeros_like(cov[..., 0]))


@compiled_briefly
def propagate(plan: Planned) -> Course:
    """Carry the mean of the error system, and a root of its covariance, through a plan."""
    state, fresh, dtype = plan.state_size, plan.noise_size, plan.dtype
    mean = plan.start(jnp.zeros((state, 1), dtype))
    height = affine.height(mean)

    def advance(carry: tuple[Any, Array], step: Array) -> tuple[Any, Any]:
        mean, root = carry
        move = functools.partial(plan.apply, step, at(plan.gains, step))
        mean, bias = move(mean, jnp.zeros((fresh, 1), dtype))
        carried = affine.unpack(jnp.pad(root, ((0, 0), (0, fresh))), mean)
        normals = jnp.eye(fresh, height + fresh, height, dtype)
        carried, spread = affine.linear_part(move, carried, normals)
        root = psd.compress(small.saturate(affine.pack(carried)))
        cov = spread @ spread.swapaxes(1, 2)
        return (jax.tree.map(small.saturate, mean), root), (cov, bias[..., 0])

    root = _square(affine.pack(affine.linear_part(plan.start, jnp.eye(state, dtype=dtype))))
    return _course(*plan.span.scan(advance, (mean, root)))


@compiled
def propagate_gated(system: ErrorSystem, steps: int) -> Course:
    """The same for the mean system of random gates, beside the covariance that they add."""
    require_steps_fit([system.filter], system.model, steps)
    state = system.model.state_size
    most = small.ceiling(system.model.dtype) ** 2

    def advance(carry: tuple[Array, ...], number: Array) -> tuple[Any, Any]:
        (mean, root, added, lost), step = carry, fold_gated(system, number)

        def push(matrices: Map) -> tuple[Array, Array]:
            moved = matrices.carried @ mean + (0 if matrices.offset is None else matrices.offset)
            wide = jnp.concatenate([matrices.carried @ root, matrices.fresh], axis=1)
            return small.saturate(moved), small.saturate(wide)

        signals = []
        for stage, matrices in zip(step.stages, step.to_signals, strict=True):
            both = jnp.concatenate(push(matrices), axis=1)
            signals.append(gated.diagonal_blocks(both, both, stage.signals.shape[1]))
        noises, cov = step.added(added, signals, state)
        bias, wide = push(step.to_errors)
        cov += gated.diagonal_blocks(wide, wide, state)
        # Once held at the ceiling, a covariance is no longer one, and its sums may cancel.
        lost |= ~(jnp.abs(cov) <= 1e-4 * most).all((1, 2))
        added = step.loop @ added @ step.loop.T + gated.spread(step.stages, noises)
        mean, wide = push(step.to_carry)
        carry = mean, psd.compress(wide), jnp.clip(jnp.nan_to_num(added), -most / 1e3, most / 1e3)
        return (*carry, lost), (errors.infinite_where(lost, cov), bias.reshape(-1, state))

    root, mean = fold_start(system)
    shapes = jax.eval_shape(lambda: fold_gated(system, 0))
    added = jnp.zeros((len(shapes.stages[0].effect),) * 2, root.dtype)
    start = (mean, _square(root), added, jnp.zeros(len(shapes.to_errors.fresh) // state, bool))
    return _course(*jax.lax.scan(advance, start, jnp.arange(steps))[1])


def _square(root: Array) -> Array:
    rows, columns = root.shape
    return jnp.pad(root, ((0, 0), (0, rows - columns))) if rows >= columns else psd.compress(root)
