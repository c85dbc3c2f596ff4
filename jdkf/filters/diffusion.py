"""The diffusion Kalman filter."""

from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
from jaxtyping import Array, Float

from jdkf.core import checks, padding
from jdkf.core.node import Node
from jdkf.core.node_filter import AbstractNodeFilter
from jdkf.core.weights import freed, read_weights
from jdkf.estimate import Estimate
from jdkf.model import Model
from jdkf.network import Network


@final
class DiffusionFilter(AbstractNodeFilter):
    """An update with the neighbourhood's measurements, and then an average of its means.

    This is the filter of Cattivelli and Sayed, "Diffusion Strategies for Distributed Kalman
    Filtering and Smoothing". It takes two exchanges. It ignores correlations between the sensors of
    different nodes, and the covariance that it reports leaves out the average.

    Args:
        network: The links. When one fails, its weight stays with the receiver.
        weights: As for `ConsensusFilter`.

    Attributes:
        link_weights: The weight of each row of `network.links`.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, None, None], R=1, x0=0, P0=1)
        >>> estimate = jdkf.run(jdkf.DiffusionFilter(jdkf.Network.path(3)), model, [[6]])
        >>> estimate.mean.round(4).tolist()
        [[[3.0], [2.0], [1.0]]]
    """

    network: Network
    link_weights: Float[Array, "links"]

    unbiased: ClassVar[bool | None] = True

    def __init__(self, network: Network, weights: Any = "metropolis") -> None:
        self.network = checks.as_network(network)
        self.link_weights = read_weights(network.graph, weights)

    def as_data(self) -> Any:
        return padding.padded(self)

    def advance(self, node: Node, state: Estimate, y: Array) -> Estimate:
        prior = node.predict(state)
        mine = node.absorb(prior, node.sum(node.information(prior, y)))
        return Estimate(node.average(mine.mean, self.link_weights), mine.cov)

    def free_parameters(
        self, model: Model, cov: Array
    ) -> tuple[Any, Callable[[Any], "DiffusionFilter"]]:
        point, build = freed(self.network.graph, self.link_weights.astype(model.dtype))
        return point, lambda point: eqx.tree_at(lambda f: f.link_weights, self, build(point))
