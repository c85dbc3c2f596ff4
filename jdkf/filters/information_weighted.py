"""The information-weighted consensus filter."""

from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf.core import checks, information, padding
from jdkf.core.node import Node
from jdkf.core.node_filter import AbstractNodeFilter
from jdkf.core.weights import freed, read_weights
from jdkf.estimate import Estimate
from jdkf.model import Model
from jdkf.network import Network


@final
class InformationWeightedFilter(AbstractNodeFilter):
    """Averages of `(P^-1 p + s u, P^-1 + s U)`, in which a measurement counts `s` times.

    With `s` the number of nodes this is the ICF of Kamal, Farrell and Roy-Chowdhury, "Information
    Weighted Consensus Filters and Their Application in Distributed Camera Networks". Other values
    give the hybrid consensus of Battistelli and Chisci, and 1 gives `ConsensusFilter`.

    Args:
        network: The links. When one fails, its weight stays with the receiver.
        weights: As for `ConsensusFilter`.
        rounds: The exchanges per step, or `math.inf` for their limit.
        scale: `s`. By default, the number of nodes.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, None], R=1, x0=0, P0=1)
        >>> filter_ = jdkf.InformationWeightedFilter(jdkf.Network.path(2))
        >>> jdkf.run(filter_, model, [[2]]).mean.round(4).tolist()
        [[[1.0], [1.0]]]
    """

    network: Network
    link_weights: Float[Array, "links"]
    rounds: int | float = eqx.field(static=True)
    scale: Float[Array, ""]

    unbiased: ClassVar[bool | None] = True

    def __init__(
        self, network: Network, weights: Any = "metropolis", rounds: float = 1, scale: Any = None
    ) -> None:
        self.network, self.rounds = checks.as_network(network), checks.as_rounds(rounds)
        self.link_weights = read_weights(network.graph, weights)
        scale = network.num_nodes if scale is None else scale
        self.scale = _inputs.as_number(scale, "scale", positive=True)

    def as_data(self) -> Any:
        return padding.padded(self)

    def advance(self, node: Node, state: Estimate, y: Array) -> Estimate:
        pair, restore = information.local_pair(node, state, y, self.scale)
        return restore(node.average(pair, self.link_weights, self.rounds))

    def free_parameters(self, model: Model, cov: Array) -> tuple[Any, Callable[[Any], Any]]:
        roots, weights = freed(self.network.graph, self.link_weights.astype(model.dtype))

        def build(point: Any) -> InformationWeightedFilter:
            values = weights(point[0]), jnp.exp(point[1])
            return eqx.tree_at(lambda f: (f.link_weights, f.scale), self, values)

        return (roots, jnp.log(self.scale.astype(model.dtype))), build
