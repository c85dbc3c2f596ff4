"""The Kalman-consensus filter."""

from typing import Any, ClassVar, final

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf.core import checks, padding
from jdkf.core.node import Node
from jdkf.core.node_filter import AbstractNodeFilter
from jdkf.estimate import Estimate
from jdkf.linalg.small import safe_sqrt
from jdkf.network import Network


@final
class KalmanConsensusFilter(AbstractNodeFilter):
    """An update with the neighbourhood's measurements, and a pull towards its predictions.

    This is the KCF of Olfati-Saber, "Kalman-Consensus Filter: Optimality, Stability, and
    Performance". With the prediction `p_i, P_i`, a node absorbs `sum_j (u_j, U_j)` and adds
    `epsilon / (1 + |P_i|_F) P_i sum_j (p_j - p_i)` to its mean. It takes one exchange, and ignores
    correlations between the sensors of different nodes.

    Args:
        network: The links.
        epsilon: The strength of the pull. Much more than `1 / degree` makes the filter unstable.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, None], R=1, x0=0, P0=1)
        >>> filter_ = jdkf.KalmanConsensusFilter(jdkf.Network.path(2))
        >>> jdkf.run(filter_, model, [[2]]).mean.round(4).tolist()
        [[[1.0], [1.0]]]
    """

    network: Network
    epsilon: Float[Array, ""]

    unbiased: ClassVar[bool | None] = True

    def __init__(self, network: Network, epsilon: Any = 0.1) -> None:
        self.network = checks.as_network(network)
        self.epsilon = _inputs.as_number(epsilon, "epsilon")

    def as_data(self) -> Any:
        return padding.padded(self)

    def advance(self, node: Node, state: Estimate, y: Array) -> Estimate:
        prior = node.predict(state)
        assert prior.cov is not None
        information, predictions, count = node.sum((node.information(prior, y), prior.mean, 1))
        mine = node.absorb(prior, information)
        gain = self.epsilon / (1 + safe_sqrt(jnp.sum(prior.cov**2))) * prior.cov
        return Estimate(mine.mean + gain @ (predictions - count * prior.mean), mine.cov)
