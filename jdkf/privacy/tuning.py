"""The most accurate settings that still give a required privacy."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.engine import exactness, limit
from jdkf.engine.conditions import Conditions
from jdkf.evaluation import steady
from jdkf.filters.private import PrivateFilter
from jdkf.linalg.descent import descend, smooth_max
from jdkf.model import Model
from jdkf.privacy.inference import double_precision, leak, require_room
from jdkf.privacy.transcript import exposed, read_attackers, require_private

# Weights and couplings stay this far inside (0, 1), and the split within this ratio of the noise.
MARGIN, WIDEST_SPLIT = 1e-3, 1e3


def tune(
    filter: PrivateFilter, model: Model, attackers: Any, required_mse: Any, *, max_steps: int = 100
) -> PrivateFilter:
    """Pick the noise, split, weights and couplings for the least mean steady error.

    The attackers' error grows with the square of the noise and split together. So every candidate
    is scaled until it just gives the required privacy, and the search is free of constraints.
    The result holds against these attackers only. Under a trace it needs JAX's 64-bit mode.

    Args:
        filter: The start. Its rounds, decay, step size and `decompose` are kept.
        model: The model, which must be constant in time.
        attackers: A node, or a list of nodes that pool what they know.
        required_mse: The least `attacker_mse` for each coordinate of each honest node: one number,
            or one per node.
        max_steps: The most steps of L-BFGS to take.

    Raises:
        ValueError: If a node that needs privacy has only attackers for neighbours.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=0.9, Q=1, C=[1, 1, 1], R=[1, 1, 1], x0=0, P0=1)
        >>> start = jdkf.PrivateFilter(jdkf.Network.path(3), noise_std=1)
        >>> jdkf.privacy.tune(start, model, attackers=[1], required_mse=0.5)
        Traceback (most recent call last):
        ValueError: Nodes [0, 2] are exposed: ...
    """
    network = require_private(filter).network
    attackers, max_steps = (
        read_attackers(attackers, network),
        _inputs.as_steps(max_steps, "max_steps"),
    )
    conditions = steady.admit([filter], model, None, None, "tune")[2]
    exactness.require_exact(filter, model, None, conditions, "tune")
    require_room(filter, model.state_size)
    required = _inputs.as_vector(required_mse, "required_mse")
    if required.size not in (1, network.num_nodes):
        raise ValueError(
            f"required_mse must be one number, or one for each of {network.num_nodes} nodes."
        )
    required = required * ~np.isin(np.arange(network.num_nodes), attackers)
    known = not _inputs.is_traced(required)
    if known and ((required < 0).any() or not required.any()):
        raise ValueError(
            "required_mse must not be negative, and must be positive at an honest node."
        )
    if bare := [node for node in exposed(network, attackers) if not known or required[node]]:
        raise ValueError(
            f"Nodes {bare} are exposed: all their neighbours are attackers, so no noise can give "
            "them lasting privacy. Link each to an honest node, or require zero for it."
        )
    with double_precision("tune", filter, model, required):
        start, precise = jax.tree.map(lambda array: array.astype(float), (filter, model))
        tuned, error = _tune(start, precise, attackers, jnp.asarray(required, float), max_steps)
        if not _inputs.is_traced(error) and not np.isfinite(error):
            raise ValueError(
                "tune needs a start that is stable and gives some privacy. steady_error and "
                "attacker_mse say which fails. Noise that decays fast hides nothing."
            )
        return jax.tree.map(lambda array: array.astype(filter.decay.dtype), tuned)


def _logit(x: Array) -> Array:
    return jax.scipy.special.logit(jnp.clip((x - MARGIN) / (1 - 2 * MARGIN), MARGIN, 1 - MARGIN))


def _unit(logit: Array) -> Array:
    return MARGIN + (1 - 2 * MARGIN) * jax.nn.sigmoid(logit)


@compiled
def _tune(
    start: PrivateFilter, model: Model, attackers: tuple[int, ...], required: Array, max_steps: int
) -> tuple[PrivateFilter, Array]:
    def build(parameters: tuple[Array, ...], scale: Array) -> PrivateFilter:
        split, weights, coupling = map(_unit, parameters)
        values = (
            scale,
            scale * WIDEST_SPLIT ** (2 * split - 1) * start.decompose,
            weights,
            coupling,
        )
        return eqx.tree_at(
            lambda f: (f.noise_std, f.split_std, f.edge_weights, f.coupling), start, values
        )

    def shortfalls(parameters: tuple[Array, ...]) -> Array:
        mse = leak(build(parameters, jnp.ones(())), attackers, start.rounds)
        counts = (required[:, None] > 0) & jnp.isfinite(mse)
        return jnp.where(counts, required[:, None] / jnp.where(counts, mse, 1), 1e-12)

    def objective(parameters: tuple[Array, ...]) -> tuple[Array, Array]:
        filter_ = build(parameters, jnp.sqrt(smooth_max(shortfalls(parameters))))
        error = limit.limit_error(filter_, model, None, Conditions(), refine=False)[0]
        value = jnp.where(error.converged, error.mse.mean(), jnp.inf)
        return value, value

    ratio = jnp.where(start.noise_std > 0, start.split_std / start.noise_std, 10)
    split = (1 + jnp.log(jnp.clip(ratio, 0.1, 100)) / np.log(WIDEST_SPLIT)) / 2
    first = tuple(map(_logit, (split, start.edge_weights, start.coupling)))
    search = descend(objective, first, max_steps)
    best = search.best
    # The margin covers rounding the result to float32.
    return build(best, jnp.sqrt(shortfalls(best).max()) * (1 + 1e-5)), search.history[-1]
