"""The scalar weights of a consensus: reading them, and freeing them for an optimiser."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf.core import mixing
from jdkf.network.graph import Graph

RULES = ("uniform", "max_degree", "metropolis")
LinkWeights = Float[Array, "links"]


def read_weights(graph: Graph, weights: Any) -> LinkWeights:
    """The weight of each link, from the name of a rule, a matrix, or a vector of just those."""
    if isinstance(weights, str):
        values = rule_weights(graph, weights)
    elif not scipy.sparse.issparse(weights) and np.ndim(weights) == 1:
        values = _vector_weights(graph, _inputs.as_array(weights, "weights"))
    else:
        values = _matrix_weights(graph, weights)
    return jnp.asarray(values, _inputs.float_dtype([weights]))


def one_round(graph: Graph, taken: LinkWeights, links: Array | None) -> mixing.Weights:
    """`links` says which deliver, as `(links, runs)`. A lost weight stays with the receiver."""
    taken = taken[:, None] if links is None else jnp.where(links, taken[:, None], 0)
    return mixing.Weights(1 - mixing.collect(graph, taken), taken)


def freed(graph: Graph, taken: LinkWeights) -> tuple[Any, Callable[[Any], LinkWeights]]:
    """Unconstrained numbers for these weights, and the function that makes weights of any."""

    def build(roots: mixing.Weights) -> LinkWeights:
        own, links = roots.own**2, roots.links**2
        return (links / mixing.take(own + mixing.collect(graph, links), graph.receivers))[:, 0]

    # Squares keep weights from going negative. A zero would have no gradient to leave by.
    weights = one_round(graph, taken, None)
    return jax.tree.map(lambda weight: jnp.sqrt(jnp.maximum(weight, 1e-8)), weights), build


def _vector_weights(graph: Graph, values: Any) -> Any:
    if len(values) != len(graph.links):
        raise ValueError(
            f"weights has {len(values)} entries, but the network has {len(graph.links)} links."
        )
    if not _inputs.is_traced(values):
        sums = np.bincount(graph.receivers, values, graph.num_nodes)
        if (values < 0).any() or (sums > 1 + 1e-5).any():
            raise ValueError("weights must not be negative, and a node's must sum to at most one.")
    return values


def rule_weights(graph: Graph, rule: str) -> np.ndarray:
    """The weight of each link under a named rule."""
    degrees = graph.degrees
    if rule not in RULES:
        raise ValueError(f"weights must be a matrix or one of {RULES}, not {rule!r}.")
    if rule == "metropolis":
        return 1 / (1 + np.maximum(degrees[graph.senders], degrees[graph.receivers]))
    return np.full(
        len(graph.links), 1 / (graph.num_nodes if rule == "uniform" else 1 + degrees.max())
    )


def _matrix_weights(graph: Graph, weights: Any) -> Any:
    """The weight of each link, from a checked matrix."""
    sparse = scipy.sparse.issparse(weights)
    matrix = scipy.sparse.csr_array(weights) if sparse else _inputs.as_array(weights, "weights")
    if matrix.shape != (graph.num_nodes,) * 2:
        raise ValueError(
            f"weights has shape {matrix.shape}, but the network has {graph.num_nodes} nodes."
        )
    if not _inputs.is_traced(matrix):
        _check_matrix(graph, scipy.sparse.coo_array(matrix))
    return matrix[graph.receivers, graph.senders] if len(graph.links) else np.zeros(0)


def _check_matrix(graph: Graph, matrix: scipy.sparse.coo_array) -> None:
    values, rows, columns = _inputs.as_array(matrix.data, "weights"), matrix.row, matrix.col
    size = np.int64(graph.num_nodes)
    linked = np.isin(rows * size + columns, graph.receivers * size + graph.senders)
    faults = {
        "but a weight cannot be negative": values < np.where(rows == columns, -1e-6, 0),
        "but no link leads from node {j} to node {i}": (values != 0) & ~linked & (rows != columns),
    }
    for problem, fault in faults.items():
        for k in np.flatnonzero(fault)[:1]:
            i, j = rows[k], columns[k]
            raise ValueError(f"weights[{i}, {j}] is {values[k]:g}, {problem.format(i=i, j=j)}.")
    sums = np.bincount(rows, values, graph.num_nodes)
    for i in np.flatnonzero(np.abs(sums - 1) > 1e-5)[:1]:
        raise ValueError(f"Row {i} of weights sums to {sums[i]:g}, but it must sum to one.")
