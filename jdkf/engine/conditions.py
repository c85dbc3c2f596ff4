"""Which measurements and messages get through: by chance, and by a known schedule."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdkf import _inputs
from jdkf.core import checks, records
from jdkf.core.base import AbstractFilter
from jdkf.engine import truth
from jdkf.model import AbstractModel
from jdkf.network import Network


class Conditions(eqx.Module):
    """What one filter has to bear, besides its network's loss. `None` stands for no trouble.

    Attributes:
        missing: The probability that each entry is missing.
        observed: Which entries are taken in each step.
        links: Which links can deliver in each step, shifted to the step in which messages arrive.
        rounding: The deviation of a white noise on each of the filter's means, in their order.
        law: A user's `noise(key, q, r)`, which redraws the truth's Gaussian noise.
    """

    missing: Float[Array, "meas"] | None = None
    observed: Bool[Array, "steps meas"] | None = None
    links: Bool[Array, "steps links"] | None = None
    rounding: Float[Array, "height"] | None = None
    law: Any = None

    def is_random(self, filter_: AbstractFilter) -> bool:
        """Whether runs differ in what gets through."""
        return self.missing is not None or checks.is_lossy(filter_)

    def at(self, model: AbstractModel, step: Array | int) -> tuple[Array, Array | None]:
        """The scheduled arguments `observed` and `links` of a step's `plan`."""
        everything = jnp.ones(model.measurement_size, bool)
        observed = everything if self.observed is None else self.observed[step]
        return observed, None if self.links is None else self.links[step]


def read_conditions(
    filters: list[AbstractFilter],
    model: AbstractModel,
    steps: int,
    missing: Any = None,
    observed: Any = None,
    links: Any = None,
    noise: Any = None,
) -> list[Conditions]:
    """Each filter's conditions. One with no network has no links to fail."""
    common = read_missing(missing, model), read_observed(observed, model, steps)
    if links is not None and not any(map(checks.network_of, filters)):
        raise ValueError("links= is given, but no filter has a network.")
    law = truth.read_law(noise, model)
    return [Conditions(*common, read_links(links, each, steps), law=law) for each in filters]


def read_missing(missing: Any, model: AbstractModel) -> Array | None:
    if missing is None:
        return None
    missing = _inputs.as_vector(missing, "missing")
    if missing.size == model.num_nodes != model.measurement_size:
        missing = missing[model.rows.owner]
    if missing.size not in (1, model.measurement_size):
        raise ValueError(
            f"missing has {missing.size} entries. Give one probability, one for each of the "
            f"{model.measurement_size} rows of {model.sensor_name}, or one for each node."
        )
    if not _inputs.is_traced(missing):
        if ((missing < 0) | (missing > 1)).any():
            raise ValueError("missing is a probability, so it must lie between 0 and 1.")
        if not missing.any():
            return None
    return jnp.broadcast_to(jnp.asarray(missing, model.dtype), model.measurement_size)


def read_observed(observed: Any, model: AbstractModel, steps: int) -> Array | None:
    if observed is None:
        return None
    array = records.as_pattern(_first_steps(observed, "observed", steps), "observed")
    meas, nodes = model.measurement_size, model.num_nodes
    if array.shape == (steps, meas) or (array.ndim == 1 and meas == 1):
        return jnp.asarray(array.reshape(steps, meas))
    if array.shape == (steps, nodes):
        return jnp.asarray(array[:, model.rows.owner])
    raise ValueError(
        f"observed has shape {np.shape(observed)}. Give {(steps, meas)} with an entry per row of "
        f"{model.sensor_name}, or {(steps, nodes)} with one per node."
    )


def read_links(links: Any, filter_: AbstractFilter, steps: int) -> Array | None:
    if links is None or (network := checks.network_of(filter_)) is None:
        return None
    checks.require_loss_support(filter_)
    return records.on_arrival(read_sent(links, network, steps), filter_)


def read_sent(links: Any, network: Network, steps: int) -> Bool[Array, "steps links"]:
    """A schedule of links, by the step in which messages are sent."""
    return records.as_deliveries(_first_steps(links, "links", steps), network, (steps,))


def _first_steps(schedule: Any, name: str, steps: int) -> Any:
    array = _inputs.as_array(schedule, name)
    if array.ndim == 0 or len(array) < steps:
        raise ValueError(
            f"{name} has shape {array.shape}, but it needs a row for each of the {steps} steps. "
            + ("Is it transposed?" if steps in array.shape else "np.resize repeats a pattern.")
        )
    return array[:steps]
