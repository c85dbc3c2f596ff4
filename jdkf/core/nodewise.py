"""Filters whose step is a local update at each node and an exchange of estimates."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf.core.base import AbstractFilter
from jdkf.core.checks import latency_of
from jdkf.core.halves import Covariances, Links, Observed, Reports
from jdkf.core.manner import Manner, update_each
from jdkf.core.tracks import AbstractTracks, Arrivals, OwnResults, priors, split_rows
from jdkf.linalg import kalman, psd, small
from jdkf.model import Model

Roots = Float[Array, "state columns nodes runs"]
Means = Float[Array, "state nodes runs"]
LocalGains = Float[Array, "state rows nodes runs"]
NodeObserved = Bool[Array, "rows nodes runs"]


class AbstractNodewiseFilter(AbstractFilter):
    """Orders the two stages by the network's latency.

    At latency 1 the exchange opens the next step instead of closing this one. The recursion is the
    same, because the first exchange is then between equal priors, and what a node carries is
    always what it reports. Matrices have the layout of `jdkf.linalg.small`, with a batch of
    `(nodes, runs)`; when the runs share their gains, that last axis has length one.
    """

    unbiased: ClassVar[bool | None] = True
    is_vouched_for: ClassVar[bool] = True

    @abc.abstractmethod
    def plan_local(self, model: Model, memory: Any, observed: NodeObserved) -> tuple[Any, Array]:
        """The memory after the local update, and each node's gain `K_i`."""

    @abc.abstractmethod
    def plan_exchange(self, model: Model, memory: Any, links: Array | None) -> tuple[Any, Any]:
        """The memory after the exchange, and the gains that `apply_exchange` needs."""

    @abc.abstractmethod
    def apply_exchange(self, gains: Any, means: Means) -> Means:
        """The means after the exchange."""

    @abc.abstractmethod
    def close_step(self, memory: Any) -> tuple[Any, Roots | None]:
        """The memory to carry to the next step, and a root of each node's covariance."""

    def plan(
        self, model: Model, memory: Any, observed: Observed, links: Links
    ) -> tuple[Any, Any, Covariances]:
        mask = split_rows(model, observed.reshape(len(observed), -1))
        if links is not None:
            links = links.reshape(len(links), mask.shape[-1])
        if latency_of(self):
            memory, exchange = self.plan_exchange(model, memory, links)
            memory, local = self.plan_local(model, memory, mask)
        else:
            memory, local = self.plan_local(model, memory, mask)
            memory, exchange = self.plan_exchange(model, memory, links)
        memory, root = self.close_step(memory)
        if root is None:
            return memory, (local, exchange), None
        cov = jnp.moveaxis(small.gram(root), 2, 0)
        return memory, (local, exchange), cov.reshape(cov.shape[:3] + observed.shape[1:])

    def apply(
        self, model: Model, gains: Any, means: Any, b: Array, y: Array, noise: Array
    ) -> tuple[Any, Reports]:
        local, exchange = gains
        means = means.swapaxes(0, 1)
        if latency_of(self):
            means = apply_local(model, local, self.apply_exchange(exchange, means), b, y)
        else:
            means = self.apply_exchange(exchange, apply_local(model, local, means, b, y))
        means = means.swapaxes(0, 1)
        return means, means


class AbstractNodewiseTracks(AbstractTracks, AbstractNodewiseFilter):
    """One whose memory is a root at each node, so that any local update can replace its own."""

    # Whether the exchange breaks down on what a sensor without noise has made certain.
    needs_noise: ClassVar[bool] = False

    def start_tracks(self, model: Any, x0: Array) -> Any:
        return priors(model, x0, model.num_nodes)

    def track(self, model: Any, manner: Manner, state: Any, arrivals: Arrivals) -> Any:
        def exchange(means: Means, root: Roots) -> tuple[Means, Roots]:
            root, gains = self.plan_exchange(model, root, arrivals.links)
            return self.apply_exchange(gains, means), root

        line, root = manner.predict(model, *(exchange(*state) if latency_of(self) else state))
        reading, verdicts = manner.read(model, line.value, root, *arrivals.at_nodes(model))
        update = update_each(model, root, reading)
        root = jnp.where(update.is_exact, jnp.nan, update.root) if self.needs_noise else update.root
        means = line.value + update.change
        means, root = (means, root) if latency_of(self) else exchange(means, root)
        root = self.close_step(root)[0]
        cov = jnp.moveaxis(small.gram(root), 2, 0)
        return (means, root), means.swapaxes(0, 1), OwnResults(cov, None, verdicts)


def prior_roots(model: Model) -> Roots:
    size = model.state_size
    return jnp.broadcast_to(small.lift(psd.root(model.P0), 4), (size, size, model.num_nodes, 1))


def local_update(
    model: Model, predicted: Roots, observed: NodeObserved, *, noise_scale: float = 1.0
) -> tuple[kalman.Update, kalman.Sensors]:
    """Each node's Kalman update with its own `C_i` and `R_ii`."""
    C, R = model.node_sensors()
    sensors = kalman.decorrelate(C, R * noise_scale, observed)
    return kalman.update(predicted, sensors), sensors


def innovate(model: Model, means: Means, b: Array, y: Array) -> tuple[Means, Array]:
    """`p_i = A x_i + b`, and `y_i - C_i p_i` as `(rows, nodes, runs)`."""
    C = jnp.moveaxis(model.rows.split(model.C.stacked), 0, -1)
    predicted = small.rowwise(model.A, means) + b[:, None]
    return predicted, split_rows(model, y) - small.rowwise(C, predicted)


def apply_local(model: Model, gains: LocalGains, means: Means, b: Array, y: Array) -> Means:
    """`p_i + K_i (y_i - C_i p_i)`."""
    predicted, innovations = innovate(model, means, b, y)
    return predicted + small.matvec(gains, innovations)
