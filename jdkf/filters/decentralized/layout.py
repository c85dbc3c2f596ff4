"""Who holds what, and who reads what from whom. All of it is static under `jit`.

The nodes' parts, joined in order, make one vector of *copies* of coordinates. A step is five sparse
products, in each of which every row and every column lives at one node.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jdkf._inputs import as_index
from jdkf.linalg.sparse import Support
from jdkf.model.blocks import rows_of
from jdkf.network.graph import Graph


class Stages(NamedTuple):
    """Something for each product of a step.

    Attributes:
        A: From the copies to their predictions.
        C: From the predictions to the rows of the measurement.
        K: From the innovations to the copies.
        D: From the copies to the differences `z_j - z_i`, link by link.
        W: From the differences to the copies.
    """

    A: Any
    C: Any
    K: Any
    D: Any
    W: Any


class Layout:
    """The supports of a step's products.

    Args:
        graph: The links.
        parts: The coordinates of each node.
        sizes: The rows that each node measures.
        couplings: Where the model's `A` may be nonzero, or `None` for wherever the links allow.
        sensors: The same for its `C`.
        pattern: Which coordinates may use which rows, or `None` for all that a node hears.

    Attributes:
        node: The node of each copy.
        coordinate: The coordinate of each copy.
        owned: The copy that is reported for each coordinate.
        link: The link of each difference.
        shared: The copy at the receiver that each difference subtracts.
        supports: Those of the products.
        in_model: The places in the model's `A` and `C` that the first two take their entries from.
    """

    def __init__(
        self,
        graph: Graph,
        parts: tuple[tuple[int, ...], ...],
        sizes: tuple[int, ...],
        couplings: np.ndarray | None,
        sensors: np.ndarray | None,
        pattern: np.ndarray | None,
    ) -> None:
        self.graph, self.parts, self.sizes = graph, parts, sizes
        self.copies, self.rows = rows_of(tuple(map(len, parts))), rows_of(sizes)
        self.node, self.coordinate = self.copies.owner, as_index(np.concatenate(parts))
        self.owned = as_index(np.unique(self.coordinate, return_index=True)[1])
        own = np.full((len(parts), len(self.owned)), -1, np.int32)
        own[self.node, self.coordinate] = np.arange(len(self.node))
        source = self._sources(own)
        A, in_A = self._reading("A", couplings, self.coordinate, self.node, source)
        C, in_C = self._reading("C", sensors, np.arange(sum(sizes)), self.rows.owner, source)
        self.supports = Stages(A, C, self._correcting(pattern), *self._fusing(own))
        self.in_model = in_A, in_C
        self._identity = (graph, parts, sizes, self.supports)
        self._hash = hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._identity == other._identity

    def __repr__(self) -> str:
        return f"<{len(self.owned)} coordinates in {len(self.parts)} parts>"

    @functools.cached_property
    def homes(self) -> Stages:
        """For each product, the nodes of its rows and those of its columns, both ascending."""
        copies, rows, differences = self.node, self.rows.owner, self.node[self.shared]
        pairs = (copies, copies), (rows, copies), (copies, rows), (differences, copies)
        return Stages(*pairs, (copies, differences))

    @functools.cached_property
    def weight_places(self) -> dict[tuple[int, int], np.ndarray]:
        """For each pair `(i, j)` that shares coordinates, which entries of `W` make its `W_ij`."""
        W, places = self.supports.W, {}
        links = self.link[W.columns]
        order = np.lexsort((W.columns, self.coordinate[W.rows], links))
        for block in filter(len, np.split(order, np.flatnonzero(np.diff(links[order])) + 1)):
            sender, receiver = self.graph.links[links[block[0]]].tolist()
            places[receiver, sender] = as_index(block.reshape(math.isqrt(len(block)), -1))
        return places

    def _sources(self, own: np.ndarray) -> np.ndarray:
        """Where a node reads a coordinate: its own copy, its first neighbour's, or else -1."""
        source, starts = own.copy(), self.copies.starts
        for sender, receiver in sorted(self.graph.links.tolist()):
            offered = np.arange(starts[sender], starts[sender + 1])
            wanted = offered[source[receiver, self.coordinate[offered]] < 0]
            source[receiver, self.coordinate[wanted]] = wanted
        return source

    def _reading(
        self, name: str, filled: Any, model_rows: np.ndarray, nodes: np.ndarray, source: np.ndarray
    ) -> tuple[Support, Support]:
        """Rows of a matrix of the model, each at a node: on the copies, and in the model."""
        rows, columns = np.nonzero((source >= 0)[nodes] if filled is None else filled[model_rows])
        read = source[nodes[rows], columns]
        if (read < 0).any():
            row, column = rows[read.argmin()], columns[read.argmin()]
            raise ValueError(
                f"Node {nodes[row]} needs coordinate {column}, because {name}[{model_rows[row]}, "
                f"{column}] is not zero, but neither it nor a neighbour holds that. Add the link "
                f"from node {self.node[self.owned[column]]} to node {nodes[row]}."
            )
        in_model = Support((model_rows.max() + 1, len(self.owned)), model_rows[rows], columns)
        return Support((len(nodes), len(self.node)), rows, read), in_model

    def _correcting(self, pattern: np.ndarray | None) -> Support:
        hears = np.eye(len(self.parts), dtype=bool)
        hears[self.graph.receivers, self.graph.senders] = True
        allowed = hears[:, self.rows.owner][self.node]
        if pattern is None:
            return Support.of(allowed)
        support, unheard = Support.of(allowed & pattern[self.coordinate]), pattern.copy()
        unheard[self.coordinate[support.rows], support.columns] = False
        if unheard.any():
            coordinate, row = np.argwhere(unheard)[0]
            raise ValueError(
                f"pattern lets coordinate {coordinate} use measurement row {row}, but no node that "
                f"holds it hears that row. Add the link from node {self.rows.owner[row]} to node "
                f"{self.node[self.owned[coordinate]]}, or clear pattern[{coordinate}, {row}]."
            )
        return support

    def _fusing(self, own: np.ndarray) -> tuple[Support, Support]:
        """A link's differences, by ascending coordinate, correct the coordinates that it shares."""
        graph, held = self.graph, own >= 0
        order = np.lexsort((graph.senders, graph.receivers))
        place, coordinate = np.nonzero(held[graph.senders[order]] & held[graph.receivers[order]])
        self.link = order[place]
        self.shared = own[graph.receivers[self.link], coordinate]
        theirs, count = own[graph.senders[self.link], coordinate], len(place)
        ends = np.column_stack([theirs, self.shared]).ravel()
        blocks = np.split(np.arange(count), np.flatnonzero(np.diff(place)) + 1)
        rows = np.concatenate([np.repeat(self.shared[block], len(block)) for block in blocks])
        columns = np.concatenate([np.tile(block, len(block)) for block in blocks])
        by_row = np.lexsort((columns, rows))
        return (
            Support((count, len(self.node)), np.repeat(np.arange(count), 2), ends),
            Support((len(self.node), count), rows[by_row], columns[by_row]),
        )
