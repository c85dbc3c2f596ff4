"""The fixed structure of a network, as edge lists. It is static under `jit`."""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from jdkf._compile import require_fits
from jdkf._inputs import as_index


class Graph:
    """Distinct edges between distinct nodes, and the directed links that they make.

    An undirected graph lists every edge as given, and then every edge reversed.
    """

    def __init__(self, num_nodes: int, edges: np.ndarray, directed: bool) -> None:
        edges = as_index(edges)
        self.num_nodes, self.edges, self.directed = num_nodes, edges, directed
        self.links = edges if directed else np.concatenate([edges, edges[:, ::-1]])
        self.edges.flags.writeable = self.links.flags.writeable = False
        self.senders, self.receivers = self.links.T
        self.degrees = np.bincount(self.receivers, minlength=num_nodes)
        self._identity = (num_nodes, directed, edges.tobytes())

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._identity == other._identity

    def __reduce__(self) -> tuple[type, tuple[int, np.ndarray, bool]]:
        return Graph, (self.num_nodes, self.edges, self.directed)

    def __repr__(self) -> str:
        kind = "directed edges" if self.directed else "edges"
        return f"<{self.num_nodes} nodes, {len(self.edges)} {kind}>"

    @functools.cached_property
    def sparse(self) -> scipy.sparse.csr_array:
        """Entry `[j, i]` is one where `j` sends to `i`."""
        entries = (np.ones(len(self.links)), (self.senders, self.receivers))
        return scipy.sparse.csr_array(entries, shape=(self.num_nodes,) * 2)

    @functools.cached_property
    def hops(self) -> np.ndarray:
        """Entry `[j, i]` counts the links from `j` to `i`, and is `inf` if there is no way."""
        shape = (self.num_nodes,) * 2
        require_fits("The table of distances between nodes", shape, float, "Use fewer nodes.")
        return scipy.sparse.csgraph.shortest_path(self.sparse, unweighted=True)

    @functools.cached_property
    def components(self) -> np.ndarray:
        """For each node, the number of its connected part, whatever the direction of links."""
        return scipy.sparse.csgraph.connected_components(self.sparse, directed=False)[1]

    @functools.cached_property
    def slots(self) -> np.ndarray:
        """For each link, its place among the links into its receiver."""
        order = np.argsort(self.receivers, kind="stable")
        first = np.cumsum(self.degrees) - self.degrees
        slots = np.empty(len(order), int)
        slots[order] = np.arange(len(order)) - first[self.receivers[order]]
        return as_index(slots)

    @functools.cached_property
    def incoming(self) -> tuple[np.ndarray, np.ndarray]:
        """The links into each node and their senders, as `(max degree, nodes)` tables.

        A spare place holds the link number `len(links)`, sent by the node itself.
        """
        shape = (int(self.degrees.max()), self.num_nodes)
        links = np.full(shape, len(self.links))
        senders = np.broadcast_to(np.arange(self.num_nodes), shape).copy()
        links[self.slots, self.receivers] = np.arange(len(self.links))
        senders[self.slots, self.receivers] = self.senders
        return as_index(links), as_index(senders)
