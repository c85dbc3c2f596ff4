"""Consensus on information with fixed weights."""

import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
from jaxtyping import Array, Float

from jdkf.core import checks, mixing, padding
from jdkf.core.information import AbstractInformationFilter, Information, local_pair
from jdkf.core.node import Node
from jdkf.core.nodewise import Roots
from jdkf.core.weights import freed, one_round, read_weights
from jdkf.estimate import Estimate
from jdkf.linalg.small import Matrices
from jdkf.model import Model
from jdkf.network import Network


@final
class ConsensusFilter(AbstractInformationFilter):
    """A local update, then `rounds` weighted averages of `(P^-1 x, P^-1)` with the neighbours.

    This is the CDKF of Greiff and Berntorp, "Distributed Kalman Filtering: When to Share
    Measurements". It ignores correlations between the sensors of different nodes.

    Args:
        network: The links. When one fails, its weight stays with the receiver.
        weights: What a neighbour weighs; the node keeps the rest. `"uniform"` is `1 / N`,
            `"max_degree"` is `1 / (1 + max degree)`, and `"metropolis"` is
            `1 / (1 + max(deg_i, deg_j))`. Or a dense or sparse matrix whose row `i` holds the
            weights that node `i` uses: not negative, summing to one, and zero without a link. Or
            a vector with the weight of each row of `network.links`, as `link_weights` holds them.
        rounds: The exchanges per step, or `math.inf` for their limit.

    Examples:
        >>> import jdkf
        >>> jdkf.ConsensusFilter(jdkf.Network.path(2), rounds=3).weights.tolist()
        [[0.5, 0.5], [0.5, 0.5]]
    """

    network: Network
    rounds: int | float = eqx.field(static=True)
    link_weights: Float[Array, "links"]
    # Every named rule is symmetric on two-way links, so its limit is the plain average.
    _symmetric: bool = eqx.field(static=True)

    def __init__(self, network: Network, weights: Any = "metropolis", rounds: float = 1) -> None:
        self.network = checks.as_network(network)
        self.rounds = checks.as_rounds(rounds)
        self.link_weights = read_weights(network.graph, weights)
        named = isinstance(weights, str)
        self._symmetric = named and not network.directed and self.rounds == math.inf

    @property
    def weights(self) -> Float[Array, "nodes nodes"]:
        """The weights of one round. Row `i` holds the ones that node `i` uses."""
        graph = self.network.graph
        return mixing.as_matrix(graph, one_round(graph, self.link_weights, None))[..., 0]

    def advance(self, node: Node, state: Estimate, y: Array) -> Estimate:
        pair, restore = local_pair(node, state, y)
        return restore(node.average(pair, self.link_weights, self.rounds))

    def free_parameters(
        self, model: Model, cov: Array
    ) -> tuple[Any, Callable[[Any], "ConsensusFilter"]]:
        point, build = freed(self.network.graph, self.link_weights.astype(model.dtype))
        return point, lambda point: ConsensusFilter(self.network, build(point), self.rounds)

    def choose_weights(
        self, root: Roots, information: Information, links: Array | None
    ) -> tuple[Any, Matrices]:
        weights: Any = one_round(self.network.graph, self.link_weights.astype(root.dtype), links)
        if self._symmetric and links is None:
            weights = None
        elif self.rounds == math.inf:
            weights = mixing.limit(self.network.graph, weights)
        return weights, self.play_rounds(weights, information.matrix)

    def play_rounds(self, weights: Any, values: mixing.NodeValues) -> mixing.NodeValues:
        if self.rounds < math.inf:
            return mixing.repeat(self.network.graph, weights, values, padding.rounds_of(self))
        if weights is None:
            return mixing.average_parts(self.network.graph, values)
        return mixing.multiply(weights, values)
