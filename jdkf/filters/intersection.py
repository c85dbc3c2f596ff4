"""Consensus on information with weights that follow the covariances."""

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdkf.core import checks, mixing
from jdkf.core.information import AbstractInformationFilter, Information
from jdkf.core.nodewise import Roots
from jdkf.linalg import small
from jdkf.linalg.iterate import iterate
from jdkf.linalg.small import Matrices
from jdkf.network import Network

MOST_ROUNDS = 2**20


@final
class IntersectionFilter(AbstractInformationFilter):
    """A local update, then `rounds` of fast covariance intersection with the neighbours.

    In each round a node averages `(P^-1 x, P^-1)` over itself and its neighbours, with weights
    proportional to `1 / trace(P_j)`. This is the FDKF of Greiff and Berntorp, "Distributed Kalman
    Filtering: When to Share Measurements".

    Args:
        network: The links. When one fails, its weight stays with the receiver.
        rounds: The exchanges per step, or `math.inf` for their limit.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, None], R=1, x0=0, P0=1)
        >>> filter_ = jdkf.IntersectionFilter(jdkf.Network.path(2))
        >>> print(f"{jdkf.run(filter_, model, [[2]]).mean[0, 1, 0]:.4f}")
        0.8000
    """

    network: Network
    rounds: int | float = eqx.field(static=True)

    def __init__(self, network: Network, rounds: float = 1) -> None:
        self.network = checks.as_network(network)
        self.rounds = checks.as_rounds(rounds)

    def _round(self, root: Roots, links: Array | None) -> mixing.Weights:
        graph = self.network._graph
        trace = small.total(small.total(root**2))
        # A trace of zero is zero at every node, and then any weights will do.
        confidence = 1 / jnp.where(trace == 0, 1, trace)
        offered = mixing.take(confidence, graph.senders)
        scale = 1 / (confidence + mixing.collect(graph, offered))
        taken = offered * mixing.take(scale, graph.receivers)
        if links is None:
            return mixing.Weights(confidence * scale, taken)
        lost = mixing.collect(graph, jnp.where(links, 0, taken))
        return mixing.Weights(confidence * scale + lost, jnp.where(links, taken, 0))

    def _choose_weights(
        self, root: Roots, information: Information, links: Array | None
    ) -> tuple[Any, Matrices]:
        graph = self.network._graph

        def play(carry: tuple[mixing.Weights, Matrices], _: None) -> tuple[Any, mixing.Weights]:
            weights, matrix = carry
            matrix = mixing.mix(graph, weights, matrix)
            return (self._round(information.invert(matrix)[0], links), matrix), weights

        start = (self._round(root, links), information.matrix)
        if self.rounds == 1:
            return start[0], mixing.mix(graph, *start)
        if self.rounds < math.inf:
            (_, matrix), weights = jax.lax.scan(play, start, length=int(self.rounds))
            return weights, matrix

        def advance(state: tuple[Any, Array]) -> tuple[tuple[Any, Array], Array]:
            carry, product = state
            after, weights = play(carry, None)
            change = jnp.abs(after[0].links - weights.links)
            settled = ~(change > 4 * jnp.finfo(root.dtype).eps).any()
            return (after, mixing.mix(graph, weights, product)), settled

        # `product` holds all the rounds so far, indexed [sender, receiver].
        product = small.identity_like(mixing.as_matrix(graph, start[0]))
        ((weights, _), product), _ = iterate(advance, (start, product), MOST_ROUNDS)
        total = small.transpose(mixing.multiply(mixing.limit(graph, weights), product))
        total /= total.sum(1, keepdims=True)
        return total, mixing.multiply(total, information.matrix)

    def _average(self, weights: Any, values: mixing.NodeValues) -> mixing.NodeValues:
        graph = self.network._graph
        if self.rounds == 1:
            return mixing.mix(graph, weights, values)
        if self.rounds < math.inf:
            return jax.lax.scan(lambda v, w: (mixing.mix(graph, w, v), None), values, weights)[0]
        return mixing.multiply(weights, values)
