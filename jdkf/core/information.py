"""Filters that average the information pairs `(P^-1 x, P^-1)` of neighbours."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jdkf import _inputs
from jdkf.core import mixing, nodewise, padding
from jdkf.core.node import Node, Pair
from jdkf.core.nodewise import AbstractNodewiseTracks, Means, NodeObserved, Roots
from jdkf.core.program import AbstractProgram
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.linalg import kalman, psd, small
from jdkf.linalg.small import Matrices
from jdkf.model import Model
from jdkf.network import Network


class Information(NamedTuple):
    """The inverse of each node's covariance.

    Where `P0` and `Q` leave a direction certain, it is certain at every node, and the nodes agree
    on it. `matrix` then inverts the `free` coordinates, and `certain x` gives the others their
    fixed relation to those.
    """

    matrix: Matrices
    certain: Matrices
    free: Bool[Array, "state nodes runs"]

    @classmethod
    def of(cls, root: Roots) -> "Information":
        lower, pivots = psd.ldl_of_root(root)
        free = pivots != 0
        whitener = psd.solve_unit(lower, small.identity_like(lower))
        scaled = whitener * small.reciprocal(pivots, free)[:, None]
        matrix = small.matmul(small.transpose(whitener), scaled)
        return cls(matrix, jnp.where(free[:, None], 0, whitener), free)

    def invert(self, averaged: Matrices) -> tuple[Roots, Matrices]:
        """A root of the covariance that goes with averaged information, and the gain to its mean.

        Both are NaN where the inverse would have fewer than two correct digits.
        """
        lower, pivots = psd.ldl(averaged)
        enough = 100 * jnp.finfo(pivots.dtype).eps * small.diagonal(averaged)
        sound = jnp.where(self.free, pivots > enough, pivots == 0)
        factor = psd.inverse_root(lower, jnp.where(sound, pivots, jnp.nan))
        root = factor - small.matmul(self.certain, factor)
        return root, small.matmul(root, small.transpose(factor))


@small.batched_last
def _information(cov: Matrices) -> Information:
    return Information.of(psd.root(cov))


@small.batched_last
def _inverted(averaged: Matrices, *own: Array) -> tuple[Matrices, Matrices]:
    root, gain = Information(*own).invert(averaged)
    return small.gram(root), gain


def local_pair(
    node: Node, estimate: Estimate, y: Array, scale: Any = 1
) -> tuple[Pair, Callable[[Pair], Estimate]]:
    """One node's `(P^-1 x, P^-1)` after its own update, and the way back from such a pair."""
    prior = node.predict(estimate)
    vector, matrix = node.information(prior, y)
    mine = node.absorb(prior, (scale * vector, scale * matrix))
    assert mine.cov is not None
    own, mean = _information(mine.cov[..., None]), mine.mean[:, None]

    def restore(pair: Pair) -> Estimate:
        cov, gain = _inverted(pair[1][..., None], *own)
        found = small.matvec(gain, pair[0][:, None]) + small.matvec(own.certain, mean)
        return unchecked_estimate(found[:, 0], cov[..., 0])

    return (small.matvec(own.matrix, mean)[:, 0], own.matrix[..., 0]), restore


def finite_information_update(
    model: Model, root: Roots, observed: NodeObserved, *, noise_scale: float = 1.0
) -> tuple[kalman.Update, kalman.Sensors]:
    """The local update, with a NaN root at a node that measures something without noise."""
    predicted = kalman.predict(root, model.A, model.Q)
    update, sensors = nodewise.local_update(model, predicted, observed, noise_scale=noise_scale)
    infinite = small.total(jnp.where(sensors.variances == 0, update.innovation_variances, 0)) > 0
    return update._replace(root=jnp.where(infinite, jnp.nan, update.root)), sensors


def information_failure(model: Model) -> str:
    """Why averaging information matrices broke down on a concrete model."""
    if not _inputs.is_traced(model):
        blocks = np.moveaxis(np.asarray(model.at(0).node_noise()), -1, 0)
        singular = np.flatnonzero(np.linalg.matrix_rank(blocks, hermitian=True) < model.sizes)
        if singular.size:
            return (
                f"The noise covariance R of node {singular[0]} is singular, and a noise-free "
                "measurement has infinite information, which cannot be averaged. Give it some "
                "noise, or use BlueFilter or MeasurementSharingFilter."
            )
    return (
        "It averages inverse covariances, and one became too ill-conditioned to invert: the prior "
        "P0 is very wide in a direction that a neighbourhood does not see at once, a covariance "
        "diverges or vanishes, or a sensor has no noise. Narrow P0, add rounds, or use BlueFilter "
        "or MeasurementSharingFilter."
    )


class AbstractInformationFilter(AbstractProgram, AbstractNodewiseTracks):
    """Leaves to a subclass only the choice of weights."""

    network: eqx.AbstractVar[Network]
    rounds: eqx.AbstractVar[int | float]

    supports_loss: ClassVar[bool] = True
    plans_many_runs: ClassVar[bool] = True
    needs_noise: ClassVar[bool] = True

    @abc.abstractmethod
    def choose_weights(
        self, root: Roots, information: Information, links: Array | None
    ) -> tuple[Any, Matrices]:
        """The weights of all rounds, and the information matrices after them."""

    @abc.abstractmethod
    def play_rounds(self, weights: Any, values: mixing.NodeValues) -> mixing.NodeValues:
        """Play all rounds with these weights."""

    def init_plan(self, model: Model) -> Roots:
        return nodewise.prior_roots(model)

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        size = model.state_size
        return mixing.per_link(self.network.graph, self.rounds * size * (size + 1))

    def as_data(self) -> Any:
        return padding.padded(self, rounds=True)

    def failure_hint(self, model: Model) -> str:
        return information_failure(model)

    def plan_local(self, model: Model, memory: Roots, observed: NodeObserved) -> tuple[Any, Array]:
        update, sensors = finite_information_update(model, memory, observed)
        return update.root, kalman.measurement_gain(update.gain, sensors)

    def plan_exchange(self, model: Model, memory: Roots, links: Array | None) -> tuple[Any, Any]:
        information = Information.of(memory)
        weights, averaged = self.choose_weights(memory, information, links)
        root, gain = information.invert(averaged)
        return root, (information.matrix, information.certain, weights, gain)

    def apply_exchange(self, gains: Any, means: Means) -> Means:
        matrix, certain, weights, gain = gains
        averaged = self.play_rounds(weights, small.matvec(matrix, means))
        return small.matvec(gain, averaged) + small.matvec(certain, means)

    def close_step(self, memory: Roots) -> tuple[Roots, Roots]:
        root = psd.compress(memory) if self.network.latency else memory
        return root, root
