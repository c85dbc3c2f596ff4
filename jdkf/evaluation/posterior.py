"""The posterior Cramer-Rao bound of a nonlinear model, with its expectations sampled.

It is the recursion of Tichavsky, Muravchik and Nehorai, "Posterior Cramer-Rao Bounds for
Discrete-Time Nonlinear Filtering", rearranged as a Kalman filter's on the mean Jacobian of `f`. The
scatter of that Jacobian is then further information about the last state.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jdkf import _inputs
from jdkf._compile import compiled, require_fits
from jdkf.engine import noise, truth
from jdkf.filters.sharing import Pipeline
from jdkf.linalg import kalman, lines, psd, small
from jdkf.linalg.small import Matrices
from jdkf.model import AbstractModel
from jdkf.model.blocks import NodeBlocks


def posterior_bound(
    model: AbstractModel,
    stages: Pipeline,
    steps: int,
    runs: int,
    key: PRNGKeyArray,
    observed: Bool[Array, "steps meas"] | None = None,
) -> Float[Array, "steps nodes state state"]:
    """The bound at each report of a pipeline that says when whose measurements arrive."""
    size, meas, count = model.state_size, model.measurement_size, len(stages.parents)
    cure = "Use fewer runs or nodes."
    require_fits("The posterior bound", (meas + size**2, size, runs), model.dtype, cure)
    if not isinstance(model.R, NodeBlocks):
        require_fits("The bound with a dense R", (meas, meas, count + size**2), model.dtype, cure)
    bound, regular = _bound(model, jax.tree.map(jnp.asarray, stages), steps, runs, key, observed)
    if _inputs.is_traced(bound) or np.isfinite(bound).all():
        return bound
    if not regular.all():
        raise ValueError(
            f"The posterior bound does not exist from step {np.argmin(regular) + 1}: Q is singular "
            "in a direction in which f or Q is not linear. Add some noise there, or take the bound "
            "of model.linearize(path)."
        )
    raise ValueError(
        "The posterior bound is not finite. A sensor has no noise, or f, Q or h has no finite "
        "derivative at a state that the model reaches."
    )


@compiled
def _bound(
    model: AbstractModel, stages: Pipeline, steps: int, runs: int, key: Any, observed: Any
) -> tuple[Array, Array]:
    first, rest = jax.random.split(key)

    @jax.checkpoint
    def advance(carry: tuple[Array, Matrices], step: Array) -> tuple[Any, tuple[Array, Array]]:
        (x, root), now = carry, model.at(step)
        A, Q, scatter, regular = _transition(now, x)
        root = kalman.predict(kalman.inform(root[..., stages.parents], scatter[..., None]), A, Q)
        normals = jax.random.normal(
            jax.random.fold_in(rest, step), (noise.size(now), runs), x.dtype
        )
        x, y = truth.advance(now, x, normals)
        taken = jnp.ones(len(y), bool) if observed is None else observed[step]
        matrices = _information(now, x, ~jnp.isnan(y), taken, stages.sources)
        root = jnp.where(regular, kalman.inform(psd.compress(root), matrices), jnp.nan)
        return (x, root), (jnp.moveaxis(small.gram(root[..., stages.reports]), -1, 0), regular)

    root = psd.root(model.P0)
    x = model.x0[:, None] + root @ jax.random.normal(first, (len(root), runs), model.dtype)
    roots = jnp.broadcast_to(root[..., None], (*root.shape, len(stages.parents)))
    return jax.lax.scan(advance, (x, roots), jnp.arange(steps))[1]


def _transition(model: AbstractModel, x: Float[Array, "state runs"]) -> tuple[Array, ...]:
    """The equivalent `A` and `Q`, the information about the last state, and if that is finite."""
    slopes, Q = lines.tangent(model.moved, x).slope, small.lift(model.process_noise(x), 3)
    weights, usual = psd.inverse(Q), Q.mean(-1)
    # The inverse of the mean weight, in a form that gives a singular constant back as it is.
    equivalent = usual @ psd.inverse(usual @ weights.mean(-1) @ usual) @ usual
    apart = slopes - slopes[..., :1]
    shift = equivalent @ small.matmul(weights, apart).mean(-1)
    apart -= shift[..., None]
    information = small.matmul(small.transpose(apart), small.matmul(weights, apart)).mean(-1)
    if Q.shape[-1] > 1:
        changes = lines.tangent(lambda x: model.process_noise(x).reshape(-1, x.shape[-1]), x).slope
        changes = changes.reshape(len(x), len(x), *changes.shape[1:])
        relative = small.matmul(weights[:, :, None], changes)
        information += jnp.einsum("ijar,jibr->ab", relative, relative) / (2 * x.shape[-1])
        apart = small.beside(apart, changes.reshape(len(x), -1, x.shape[-1]))
    beyond = apart - small.matmul(Q, small.matmul(weights, apart))
    regular = ~(jnp.abs(beyond).max((1, 2)) > 0.01 * jnp.abs(apart).max((1, 2))).any()
    return slopes[..., 0] + shift, equivalent, information, regular


def _information(
    model: AbstractModel,
    x: Float[Array, "state runs"],
    in_sight: Bool[Array, "meas runs"],
    taken: Bool[Array, "meas"],
    sources: Bool[np.ndarray, "nodes stages"],
) -> Float[Array, "state state stages"]:
    """The mean of `H' R^-1 H` over the sensors of each stage."""
    rows, runs = model.rows, x.shape[-1]
    at_nodes = jnp.broadcast_to(x[:, None], (len(x), model.num_nodes, runs))
    slopes = lines.tangent(model.seen, at_nodes).slope
    if isinstance(model.R, NodeBlocks):
        seen = rows.split(in_sight & taken[:, None]).swapaxes(0, 1)
        sensors = kalman.decorrelate(slopes, model.node_noise(), seen)
        weighed = kalman.weighed_rows(sensors)
        return jnp.einsum("kinr,kjnr->ijn", weighed, sensors.rows) @ sources / runs
    # A sensor that is out of sight still tells its noise here, which can only lower the bound.
    slopes = jnp.where(in_sight[:, None], rows.join(jnp.moveaxis(slopes, 2, 0)), 0)
    unit = jnp.eye(len(taken), dtype=x.dtype)
    sensors = kalman.decorrelate(unit, model.R, sources[rows.owner] & taken[:, None])
    inverses = jnp.einsum("kas,kbs->abs", kalman.weighed_rows(sensors), sensors.rows)
    return jnp.einsum("abs,aibj->ijs", inverses, jnp.tensordot(slopes, slopes, (2, 2))) / runs
