"""A filter whose gains depend on its estimates, so that each run is a track of its own."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf.core.manner import Manner, Verdicts
from jdkf.linalg import psd, small
from jdkf.model import AbstractModel


class Arrivals(NamedTuple):
    """What a step brings to each run. `y` is less its offset, with zeros where it is missing."""

    y: Float[Array, "meas runs"]
    observed: Bool[Array, "meas runs"]
    links: Bool[Array, "links runs"] | None
    noise: Float[Array, "noise runs"]

    def at_nodes(self, model: AbstractModel) -> tuple[Array, Array]:
        """`y` and `observed` as `(rows, nodes, runs)`."""
        return split_rows(model, self.y), split_rows(model, self.observed)


class OwnResults(NamedTuple):
    """What a step gives besides the means, where that differs from run to run."""

    cov: Float[Array, "nodes state state runs"] | None = None
    sent: Float[Array, "nodes runs"] | None = None
    verdicts: Verdicts | None = None


class AbstractTracks(eqx.Module):
    """A filter that can take its model as a `Manner` says. Every array ends in the runs."""

    @abc.abstractmethod
    def start_tracks(self, model: AbstractModel, x0: Float[Array, "state runs"]) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def track(
        self, model: AbstractModel, manner: Manner, state: Any, arrivals: Arrivals
    ) -> tuple[Any, Float[Array, "nodes state runs"], OwnResults]:
        """The next state, the estimate that each node reports, and what goes with it."""


def split_rows(model: AbstractModel, joined: Array) -> Array:
    """`(meas, runs)` to `(rows, nodes, runs)`, padded with zeros."""
    return model.rows.split(joined).swapaxes(0, 1)


def priors(model: AbstractModel, x0: Array, nodes: int) -> tuple[Array, Array]:
    """The prior's mean `(state, nodes, runs)` and root `(state, state, nodes, runs)`."""
    size, runs = x0.shape
    root = jnp.broadcast_to(small.lift(psd.root(model.P0), 4), (size, size, nodes, runs))
    return jnp.broadcast_to(x0[:, None], (size, nodes, runs)), root
