"""Consensus on information with fixed weights."""

import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf.core import checks, mixing
from jdkf.core.information import AbstractInformationFilter, Information
from jdkf.core.nodewise import Roots
from jdkf.linalg.small import Matrices
from jdkf.model import Model
from jdkf.network import Network
from jdkf.network.graph import Graph

RULES = ("uniform", "max_degree", "metropolis")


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
            weights that node `i` uses: not negative, summing to one, and zero without a link.
        rounds: The exchanges per step, or `math.inf` for their limit.

    Examples:
        >>> import jdkf
        >>> jdkf.ConsensusFilter(jdkf.Network.path(2), rounds=3).weights.tolist()
        [[0.5, 0.5], [0.5, 0.5]]
    """

    network: Network
    rounds: int | float = eqx.field(static=True)
    _link_weights: Float[Array, "links"]
    # Every named rule is symmetric on two-way links, so its limit is the plain average.
    _symmetric: bool = eqx.field(static=True)

    def __init__(self, network: Network, weights: Any = "metropolis", rounds: float = 1) -> None:
        self.network = checks.as_network(network)
        self.rounds = checks.as_rounds(rounds)
        named = isinstance(weights, str)
        values = (rule_weights if named else matrix_weights)(network._graph, weights)
        self._link_weights = jnp.asarray(values, _inputs.float_dtype([weights]))
        self._symmetric = named and not network.directed and self.rounds == math.inf

    @property
    def weights(self) -> Float[Array, "nodes nodes"]:
        """The weights of one round. Row `i` holds the ones that node `i` uses."""
        weights = self._round(None, self._link_weights.dtype)
        return mixing.as_matrix(self.network._graph, weights)[..., 0]

    def _tunable(self, model: Model, cov: Array) -> tuple[Any, Callable[[Any], "ConsensusFilter"]]:
        def build(roots: mixing.Weights) -> ConsensusFilter:
            graph, own, taken = self.network._graph, roots.own**2, roots.links**2
            taken /= mixing.take(own + mixing.collect(graph, taken), graph.receivers)
            return self._from_arrays(self.network, taken[:, 0], self.rounds)

        # Squares keep weights from going negative. A zero would have no gradient to leave by.
        weights = self._round(None, model.dtype)
        return jax.tree.map(lambda weight: jnp.sqrt(jnp.maximum(weight, 1e-8)), weights), build

    @classmethod
    def _from_arrays(cls, network: Network, weights: Array, rounds: float) -> "ConsensusFilter":
        filter_ = object.__new__(cls)
        vars(filter_).update(
            network=network, rounds=rounds, _link_weights=weights, _symmetric=False
        )
        return filter_

    def _round(self, links: Array | None, dtype: Any) -> mixing.Weights:
        taken = self._link_weights.astype(dtype)[:, None]
        if links is not None:
            taken = jnp.where(links, taken, 0)
        return mixing.Weights(1 - mixing.collect(self.network._graph, taken), taken)

    def _choose_weights(
        self, root: Roots, information: Information, links: Array | None
    ) -> tuple[Any, Matrices]:
        weights: Any = self._round(links, root.dtype)
        if self._symmetric and links is None:
            weights = None
        elif self.rounds == math.inf:
            weights = mixing.limit(self.network._graph, weights)
        return weights, self._average(weights, information.matrix)

    def _average(self, weights: Any, values: mixing.NodeValues) -> mixing.NodeValues:
        if self.rounds < math.inf:
            return mixing.repeat(self.network._graph, weights, values, int(self.rounds))
        if weights is None:
            return mixing.average_parts(self.network._graph, values)
        return mixing.multiply(weights, values)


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


def matrix_weights(graph: Graph, weights: Any) -> Any:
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
