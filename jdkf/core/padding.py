"""A filter's graph as data: the complete graph, with a mask for the links that are there.

All small networks of one size then share a program. Only shared plans are worked out on it, so it
shows in no result and in no count of messages.
"""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from jdkf.model.base import assembled
from jdkf.network import Network
from jdkf.network.graph import Graph

MOST_NODES = 64


class PaddedNetwork(Network):
    """`rounds` is set for a filter whose several exchanges per step are data too."""

    present: Bool[Array, "links"]
    rounds: Int[Array, ""] | None


@functools.cache
def _complete(nodes: int) -> tuple[Graph, np.ndarray]:
    """The complete graph, and the number of its link `[sender, receiver]`."""
    graph = Network.complete(nodes).graph
    numbers = np.zeros((nodes, nodes), int)
    numbers[graph.senders, graph.receivers] = np.arange(len(graph.links))
    return graph, numbers


def padded(filter_: Any, *, rounds: bool = False) -> Any:
    """A small concrete filter on a `PaddedNetwork`, with zeros in any `link_weights`."""
    network, fields = filter_.network, dict(vars(filter_))
    endless = fields.get("rounds") == np.inf
    if isinstance(network, PaddedNetwork) or not 1 < network.num_nodes <= MOST_NODES or endless:
        return filter_
    graph, numbers = _complete(network.num_nodes)

    def spread(values: Any) -> Array:
        whole = np.zeros(len(graph.links), values.dtype)
        whole[numbers[network.graph.senders, network.graph.receivers]] = np.asarray(values)
        return jax.device_put(whole)

    if "link_weights" in fields:
        fields["link_weights"] = spread(fields["link_weights"])
    several = np.asarray(filter_.rounds, np.int32) if rounds and filter_.rounds > 1 else None
    if several is not None:
        fields["rounds"] = 2
    present = spread(np.ones(len(network.links), bool))
    own = {"latency": network.latency, "loss": None, "present": present, "rounds": several}
    fields["network"] = assembled(PaddedNetwork, graph=graph, **own)
    return assembled(type(filter_), **fields)


def present_links(network: Network) -> Bool[Array, "links"] | None:
    """Which links are there, if not all are."""
    return network.present if isinstance(network, PaddedNetwork) else None


def rounds_of(filter_: Any) -> Any:
    """A filter's exchanges per step, which may be traced."""
    given = filter_.network.rounds if isinstance(filter_.network, PaddedNetwork) else None
    return filter_.rounds if given is None else given
