"""The network, and the ways to build one."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.spatial
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf.network import parse
from jdkf.network.graph import Graph


class Network(eqx.Module):
    """The links between nodes, their latency and their reliability.

    Every other constructor passes its `options` (`latency`, `directed`, `loss`) on to this one.
    The graph and the latency are static under `jit`; the probabilities of loss are not.

    Args:
        num_nodes: The number of nodes, which are numbered from 0.
        edges: Pairs `(sender, receiver)`. Repeated edges and self-loops are dropped.
        latency: With 0 a node reports after this step's exchange. With 1 messages take a step,
            so it reports before.
        directed: Whether an edge carries messages one way only.
        loss: The probability that a directed link fails for a step: one number, one per edge, one
            per row of `links`, or a matrix indexed `[sender, receiver]`.

    Attributes:
        loss: The probability for each row of `links`, or `None` if no link fails.

    Examples:
        >>> import jdkf
        >>> jdkf.Network.path(3, latency=1).links.tolist()
        [[0, 1], [1, 2], [1, 0], [2, 1]]
    """

    graph: Graph = eqx.field(static=True)
    latency: int = eqx.field(static=True)
    loss: Float[Array, "links"] | None

    def __init__(
        self,
        num_nodes: int,
        edges: Any,
        *,
        latency: int = 0,
        directed: bool = False,
        loss: Any = None,
    ) -> None:
        num_nodes = _inputs.as_count(num_nodes, "num_nodes")
        if _inputs.is_traced(latency) or np.ndim(latency) or latency not in (0, 1):
            raise ValueError(f"latency must be 0 or 1, not {latency!r}.")
        if not isinstance(directed, bool | np.bool_):
            raise ValueError(f"directed must be True or False, not {directed!r}.")
        pairs = parse.edge_list(edges, num_nodes)
        kept = parse.distinct_edges(pairs, directed)
        self.graph = Graph(num_nodes, pairs[kept], bool(directed))
        self.latency = int(latency)
        per_link = parse.link_loss(loss, self.graph, len(pairs), kept)
        self.loss = None if per_link is None else jnp.asarray(per_link, _inputs.float_dtype([loss]))

    @property
    def num_nodes(self) -> int:
        """The number of nodes."""
        return self.graph.num_nodes

    @property
    def directed(self) -> bool:
        """Whether an edge carries messages one way only."""
        return self.graph.directed

    @property
    def edges(self) -> np.ndarray:
        """The distinct edges in the order given, `(edges, 2)`."""
        return self.graph.edges

    @property
    def links(self) -> np.ndarray:
        """Every directed link `(sender, receiver)`: the edges, then any reverses of them."""
        return self.graph.links

    def replace(self, **options: Any) -> "Network":
        """The same graph with another `latency` or `loss`."""
        options = {"latency": self.latency, "directed": self.directed, "loss": self.loss, **options}
        return Network(self.num_nodes, self.edges, **options)

    @classmethod
    def from_edges(cls, num_nodes: int, edges: Any, **options: Any) -> "Network":
        """A network from pairs of node numbers."""
        return cls(num_nodes, edges, **options)

    @classmethod
    def from_adjacency(cls, adjacency: Any, **options: Any) -> "Network":
        """A network from a dense or SciPy sparse matrix. Entry `[i, j]` links `i` to `j`."""
        return cls(*parse.adjacency_edges(adjacency, options.get("directed", False)), **options)

    @classmethod
    def from_networkx(cls, graph: Any, *, nodes: Any = None, **options: Any) -> "Network":
        """A network from a networkx graph, directed if the graph is.

        `nodes` lists the labels in the order of the model's nodes. By default the labels 0 to
        `N - 1` keep their numbers, and any others are taken in the graph's own order.
        """
        if not hasattr(graph, "is_directed"):
            raise ValueError(f"graph must be a networkx graph, not {type(graph).__name__}.")
        if nodes is None:
            numbered = set(graph.nodes) == set(range(len(graph)))
            nodes = range(len(graph)) if numbered else graph.nodes
        labels = list(nodes)
        number = {label: index for index, label in enumerate(labels)}
        if len(labels) != len(graph) or number.keys() != set(graph.nodes):
            raise ValueError("nodes must list every label of the graph exactly once.")
        edges = [(number[a], number[b]) for a, b in graph.edges()]
        if options.get("directed") and not graph.is_directed():
            edges += [(b, a) for a, b in edges]
        return cls(len(labels), edges, **{"directed": graph.is_directed()} | options)

    @classmethod
    def from_positions(cls, positions: Any, radius: float, **options: Any) -> "Network":
        """Link, both ways, the nodes within `radius` of each other. `positions` has a row each."""
        points = _inputs.as_array(positions, "positions")
        reach = _inputs.as_array(radius, "radius")
        if _inputs.is_traced(points, reach):
            raise ValueError("positions and radius fix the links, so they cannot be traced.")
        if points.ndim not in (1, 2) or points.size == 0:
            raise ValueError(f"positions has shape {points.shape}. Give (nodes, dimensions).")
        if reach.ndim or reach < 0:
            raise ValueError(f"radius must be one number that is not negative, not {radius!r}.")
        tree = scipy.spatial.KDTree(points.reshape(len(points), -1))
        pairs = tree.query_pairs(float(reach), output_type="ndarray")
        pairs = pairs[np.lexsort(pairs.T[::-1])]
        return cls(len(points), _both_ways(pairs, options), **options)

    @classmethod
    def path(cls, num_nodes: int, **options: Any) -> "Network":
        """Nodes in a line."""
        nodes = np.arange(_inputs.as_count(num_nodes, "num_nodes"))
        return cls(num_nodes, np.column_stack([nodes[:-1], nodes[1:]]), **options)

    @classmethod
    def ring(cls, num_nodes: int, **options: Any) -> "Network":
        """Nodes in a circle."""
        nodes = np.arange(_inputs.as_count(num_nodes, "num_nodes"))
        return cls(num_nodes, np.column_stack([nodes, np.roll(nodes, -1)]), **options)

    @classmethod
    def star(cls, num_nodes: int, **options: Any) -> "Network":
        """Node 0 linked to each of the others."""
        leaves = np.arange(1, _inputs.as_count(num_nodes, "num_nodes"))
        return cls(num_nodes, np.column_stack([0 * leaves, leaves]), **options)

    @classmethod
    def grid(cls, rows: int, columns: int, **options: Any) -> "Network":
        """Nodes numbered row by row, each linked to the ones beside, above and below it."""
        shape = _inputs.as_count(rows, "rows"), _inputs.as_count(columns, "columns")
        nodes = np.arange(shape[0] * shape[1]).reshape(shape)
        across = np.column_stack([nodes[:, :-1].ravel(), nodes[:, 1:].ravel()])
        down = np.column_stack([nodes[:-1].ravel(), nodes[1:].ravel()])
        return cls(nodes.size, np.concatenate([across, down]), **options)

    @classmethod
    def complete(cls, num_nodes: int, **options: Any) -> "Network":
        """Every node linked to every other."""
        pairs = np.column_stack(np.triu_indices(_inputs.as_count(num_nodes, "num_nodes"), 1))
        return cls(num_nodes, _both_ways(pairs, options), **options)


def _both_ways(pairs: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    return np.concatenate([pairs, pairs[:, ::-1]]) if options.get("directed") else pairs
