"""Consensus on information with weights that follow the covariances."""

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdkf.core import checks, mixing, padding
from jdkf.core.information import AbstractInformationFilter, Information, local_pair
from jdkf.core.node import Node
from jdkf.core.nodewise import Roots
from jdkf.core.radio import blend
from jdkf.estimate import Estimate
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

    def init_state(self, node: Node, prior: Estimate) -> Any:
        """With the estimate goes each neighbour's `1 / trace` when last heard, in each round."""
        rounds = 0 if self.rounds == math.inf else int(self.rounds)
        return prior, jnp.zeros((rounds, len(node.radio.links)), prior.mean.dtype)

    def report(self, node: Node, state: Any) -> Estimate:
        return state[0]

    def advance(self, node: Node, state: Any, y: Array) -> Any:
        """A real node cannot know what a lost message weighs, so it goes by the last one."""
        checks.require_finite_rounds(self.rounds)
        (pair, restore), heard = local_pair(node, state[0], y), []
        linked = node.radio.links < len(self.network.links)

        def confidence(pair: Any) -> Array:
            trace = jnp.trace(jnp.asarray(restore(pair).cov))
            return 1 / jnp.where(trace == 0, 1, trace)

        for last in state[1]:
            (theirs, arrived), own = node.exchange(pair), confidence(pair)
            heard.append(jnp.where(arrived, jax.vmap(confidence)(theirs), last))
            offered = jnp.where(linked, jnp.where(heard[-1] > 0, heard[-1], own), 0)
            taken = jnp.where(arrived, offered, 0) / (own + offered.sum())
            pair = blend(taken, pair, theirs)
        return restore(pair), jnp.stack(heard)

    def _round(self, root: Roots, links: Array | None) -> mixing.Weights:
        graph = self.network.graph
        trace = small.total(small.total(root**2))
        # A trace of zero is zero at every node, and then any weights will do.
        confidence = 1 / jnp.where(trace == 0, 1, trace)
        offered = mixing.take(confidence, graph.senders)
        if (present := padding.present_links(self.network)) is not None:
            offered = jnp.where(present[:, None], offered, 0)
        scale = 1 / (confidence + mixing.collect(graph, offered))
        taken = offered * mixing.take(scale, graph.receivers)
        if links is None:
            return mixing.Weights(confidence * scale, taken)
        lost = mixing.collect(graph, jnp.where(links, 0, taken))
        return mixing.Weights(confidence * scale + lost, jnp.where(links, taken, 0))

    def choose_weights(
        self, root: Roots, information: Information, links: Array | None
    ) -> tuple[Any, Matrices]:
        graph = self.network.graph

        def play(carry: tuple[mixing.Weights, Matrices], _: None) -> tuple[Any, mixing.Weights]:
            weights, matrix = carry
            matrix = mixing.mix(graph, weights, matrix)
            return (self._round(information.invert(matrix)[0], links), matrix), weights

        start = (self._round(root, links), information.matrix)
        if self.rounds == 1:
            return start[0], mixing.mix(graph, *start)
        rounds = padding.rounds_of(self)
        if isinstance(rounds, int):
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
        if self.rounds < math.inf:
            (_, matrix), product = jax.lax.fori_loop(
                0, rounds, lambda _, s: advance(s)[0], (start, product)
            )
            return small.transpose(product), matrix
        ((weights, _), product), _ = iterate(advance, (start, product), MOST_ROUNDS)
        total = small.transpose(mixing.multiply(mixing.limit(graph, weights), product))
        total /= total.sum(1, keepdims=True)
        return total, mixing.multiply(total, information.matrix)

    def play_rounds(self, weights: Any, values: mixing.NodeValues) -> mixing.NodeValues:
        graph = self.network.graph
        if self.rounds == 1:
            return mixing.mix(graph, weights, values)
        if isinstance(weights, mixing.Weights):
            return jax.lax.scan(lambda v, w: (mixing.mix(graph, w, v), None), values, weights)[0]
        return mixing.multiply(weights, values)
