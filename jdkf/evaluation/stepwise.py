"""Walking the central filter along records, for results that need more than its estimates.

Arrays have the layout of `jdkf.linalg.small`, with the runs last.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.core import checks, records
from jdkf.core.manner import Manner, Reading
from jdkf.core.tracks import Arrivals
from jdkf.filters.central import CentralFilter
from jdkf.model import AbstractModel

# From one step's model, the last mean and root, and what arrives, to the next pair and a result.
Step = Callable[[Any, Array, Array, Arrivals], tuple[tuple[Array, Array], Any]]


def admitted(model: Any, ys: Any) -> tuple[Any, Array]:
    """The checked model and records."""
    checks.admit(CentralFilter(), model)
    ys, model = records.as_record(ys, model)
    return model, ys


def by_step(model: AbstractModel, steps: Any) -> tuple[Any, Any]:
    """What varies over these steps, and what does not. `eqx.combine` makes a step's model.

    A scan must take the first as its input. If it indexed the model instead, each step of its
    reverse pass would add to the whole time axis.
    """
    one, each = jax.eval_shape(lambda: model.at(0)), model.at(steps)
    return eqx.partition(each, jax.tree.map(lambda a, b: a.ndim < b.ndim, one, each))


def arrivals_of(now: AbstractModel, y: Any) -> Arrivals:
    observed = ~jnp.isnan(y)
    return Arrivals(jnp.where(observed, y - now.d[:, None], 0), observed, None, y[:0])


def reading_at(now: AbstractModel, mean: Float[Array, "state runs"], arrivals: Arrivals) -> Reading:
    """Every node's measurement as a tangent at one prediction, which needs no covariance."""
    return Manner().read(now, mean[:, None], mean[:, :0], *arrivals.at_nodes(now))[0]


def walk(step: Step, model: AbstractModel, ys: Float[Array, "*runs steps meas"]) -> Any:
    """The results of all steps, each with time first and the runs last."""
    ys = jnp.moveaxis(ys, 0, -1) if ys.ndim == 3 else ys[..., None]
    varying, constant = by_step(model, jnp.arange(len(ys)))

    def advance(state: tuple[Array, Array], inputs: Any) -> Any:
        now = eqx.combine(inputs[0], constant)
        return step(now, *state, arrivals_of(now, inputs[1]))

    x0 = jnp.broadcast_to(model.x0[:, None], (model.state_size, ys.shape[-1]))
    return jax.lax.scan(advance, CentralFilter().start_tracks(model, x0), (varying, ys))[1]


def like_records(result: Array, ys: Array) -> Array:
    """The runs first, if `ys` has any."""
    return jnp.moveaxis(result, -1, 0) if ys.ndim == 3 else result[..., 0]
