"""Reading edges, adjacency matrices and loss probabilities."""

from typing import Any

import numpy as np
import scipy.sparse

from jdkf import _inputs
from jdkf._inputs import terms
from jdkf.network.graph import Graph


def edge_list(edges: Any, num_nodes: int) -> np.ndarray:
    """Checked pairs of node numbers, as given."""
    if _inputs.is_traced(edges):
        raise ValueError("edges fix the structure of the network, so they cannot be traced.")
    if not hasattr(edges, "shape") and hasattr(edges, "__iter__"):
        edges = list(edges)
    pairs = _inputs.as_array(edges, "edges")
    if pairs.size == 0:
        return np.zeros((0, 2), int)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"edges must be pairs of node numbers, one per row, but it has "
            f"{terms.shape(pairs.shape)}."
        )
    outside = (pairs < 0) | (pairs >= num_nodes) | (pairs != np.round(pairs))
    if outside.any():
        index, end = np.argwhere(outside)[0]
        from_one = pairs.min() >= 1 and pairs.max() == num_nodes
        raise ValueError(
            terms.either(f"edges[{index}]", f"edges({index + 1}, :)")
            + f" names node {terms.number(pairs[index, end])}, which does not exist: the "
            f"{num_nodes} nodes are numbered {terms.number(0)} to {terms.number(num_nodes - 1)}."
            + terms.either(" The edges seem to be counted from 1; subtract 1." * int(from_one), "")
        )
    return pairs.astype(int)


def distinct_edges(pairs: np.ndarray, directed: bool) -> np.ndarray:
    """The positions of the first mention of each edge, without self-loops."""
    _, first = np.unique(pairs if directed else np.sort(pairs, axis=1), axis=0, return_index=True)
    first = np.sort(first)
    return first[pairs[first, 0] != pairs[first, 1]]


def adjacency_edges(adjacency: Any, directed: bool) -> tuple[int, np.ndarray]:
    if _inputs.is_traced(adjacency):
        raise ValueError("adjacency fixes the structure of the network, so it cannot be traced.")
    if not scipy.sparse.issparse(adjacency):
        adjacency = _inputs.as_array(adjacency, "adjacency")
        # SciPy takes no half precision or foreign byte order. Integers may be an eighth the size.
        narrow = adjacency.dtype.kind in "biu" and adjacency.dtype.isnative
        adjacency = adjacency if narrow else np.asarray(adjacency, float)
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise ValueError(f"adjacency must be square, but it has {terms.shape(adjacency.shape)}.")
    matrix = scipy.sparse.csr_array(adjacency).astype(float)
    if (_inputs.as_array(matrix.data, "adjacency") < 0).any():
        raise ValueError("adjacency has a negative entry. Is it a Laplacian?")
    linked = matrix != 0
    one_way = np.column_stack((linked > linked.T).nonzero())
    if not directed and len(one_way):
        i, j = one_way[0]
        raise ValueError(
            f"adjacency is not symmetric: {terms.place((i, j))} is set and "
            f"{terms.place((j, i))} is not. "
            f"{terms.either('Pass directed=True', 'Set directed = true')} for one-way links."
        )
    pairs = np.column_stack(linked.nonzero()).astype(int)
    pairs = pairs[pairs[:, 0] != pairs[:, 1] if directed else pairs[:, 0] < pairs[:, 1]]
    return matrix.shape[0], pairs[np.lexsort(pairs.T[::-1])]


def link_loss(loss: Any, graph: Graph, given: int, kept: np.ndarray) -> Any:
    """The probability of loss on each directed link, or `None` if there is no loss.

    `kept` holds the positions of the graph's edges among the `given` ones.
    """
    if loss is None:
        return None
    loss = _inputs.as_array(loss, "loss")
    if not _inputs.is_traced(loss) and ((loss < 0) | (loss > 1)).any():
        raise ValueError("loss is a probability, so it must lie between 0 and 1.")
    xp, links = _inputs.namespace(loss), len(graph.links)
    if loss.ndim == 0:
        loss = xp.full(links, loss)
    elif loss.shape == (graph.num_nodes,) * 2:
        loss = loss[graph.senders, graph.receivers]
    elif loss.shape in {(given,), (len(kept),)}:
        loss = xp.tile(loss[kept] if len(loss) == given else loss, 1 if graph.directed else 2)
    elif loss.shape != (links,):
        raise ValueError(
            f"loss has {terms.shape(loss.shape)}. Give one probability, one per edge "
            f"({len(kept)}), one per directed link ({links}), or a matrix indexed "
            + terms.either("[sender, receiver].", "(sender, receiver).")
        )
    return loss if _inputs.is_traced(loss) or loss.any() else None
