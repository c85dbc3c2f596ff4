"""Weighted averages over a graph's links.

Values have shape `(..., nodes, runs)`, and weights `(nodes or links, runs or 1)`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf._compile import require_fits
from jdkf.linalg import small
from jdkf.network.graph import Graph

NodeValues = Float[Array, "*shape nodes runs"]
LinkValues = Float[Array, "*shape links runs"]


class Weights(NamedTuple):
    """What each node keeps, and what it takes from each link into it."""

    own: Float[Array, "nodes runs"]
    links: Float[Array, "links runs"]


def take(values: Array, index: np.ndarray) -> Array:
    """Select nodes or links."""
    return jnp.take(values, index, axis=-2, mode="clip")


def _is_even(graph: Graph) -> bool:
    """Whether a table with the largest degree's room for every node is worth its padding."""
    return 0 < int(graph.degrees.max()) * graph.num_nodes <= 4 * len(graph.links)


def is_dense(graph: Graph, weights: Weights) -> bool:
    """Whether all nodes are linked and the runs share their weights, so one product does it."""
    return 1 == weights.own.shape[-1] < len(graph.links) == graph.num_nodes * (graph.num_nodes - 1)


def _table(graph: Graph, values: LinkValues) -> Array:
    spare = jnp.zeros((*values.shape[:-2], 1, values.shape[-1]), values.dtype)
    return take(jnp.concatenate([values, spare], axis=-2), graph.incoming[0])


def collect(graph: Graph, values: LinkValues) -> NodeValues:
    """Add up, at each node, the values on the links into it."""
    if _is_even(graph):
        return small.total(_table(graph, values), axis=values.ndim - 2)
    sums = jax.ops.segment_sum(jnp.moveaxis(values, -2, 0), graph.receivers, graph.num_nodes)
    return jnp.moveaxis(sums, 0, -2)


def mix(graph: Graph, weights: Weights, values: NodeValues) -> NodeValues:
    """One round of averaging."""
    if is_dense(graph, weights):
        return multiply(as_matrix(graph, weights), values)
    if _is_even(graph):
        received = _table(graph, weights.links) * take(values, graph.incoming[1])
        return weights.own * values + small.total(received, axis=values.ndim - 2)
    return weights.own * values + collect(graph, weights.links * take(values, graph.senders))


def repeat(graph: Graph, weights: Weights, values: NodeValues, rounds: Any) -> NodeValues:
    """Several rounds with the same weights. Their number may be traced."""
    if isinstance(rounds, jax.Array):
        one = as_matrix(graph, weights)[..., 0]
        matrix = jax.lax.fori_loop(1, rounds, lambda _, product: one @ product, one)
        return multiply(matrix[..., None], values)
    values = mix(graph, weights, values)
    if rounds == 1:
        return values
    return jax.lax.scan(lambda v, _: (mix(graph, weights, v), None), values, length=rounds - 1)[0]


def average_parts(graph: Graph, values: NodeValues) -> NodeValues:
    """The plain average over each connected part of the graph."""
    parts, counts = graph.components, np.bincount(graph.components)
    sums = jax.ops.segment_sum(jnp.moveaxis(values, -2, 0), parts, len(counts))
    return jnp.moveaxis(sums[parts], 0, -2) / counts[parts, None].astype(values.dtype)


def as_matrix(graph: Graph, weights: Weights) -> Float[Array, "nodes nodes runs"]:
    """One round as a dense matrix, indexed `[receiver, sender]`."""
    nodes = np.arange(graph.num_nodes)
    shape = (graph.num_nodes, graph.num_nodes, weights.own.shape[-1])
    require_fits(
        "The limit of these weights", shape, weights.own.dtype, "Use finitely many rounds."
    )
    matrix = jnp.zeros(shape, weights.own.dtype).at[nodes, nodes].set(weights.own)
    return matrix.at[graph.receivers, graph.senders].set(weights.links)


def limit(graph: Graph, weights: Weights) -> Float[Array, "nodes nodes runs"]:
    """The limit of infinitely many rounds, by repeated squaring."""

    def square(matrix: Array, _: None) -> tuple[Array, None]:
        product = jnp.einsum("ijr,jkr->ikr", matrix, matrix)
        # Left alone, the rounding of each row's sum would double with every squaring.
        return product / product.sum(1, keepdims=True), None

    matrix = as_matrix(graph, weights)
    # Staying put half the time leaves the limit as it is, and stops an oscillation.
    lazy = (matrix + small.identity_like(matrix)) / 2
    return jax.lax.scan(square, lazy, length=36)[0]


def multiply(matrix: Float[Array, "nodes nodes runs"], values: NodeValues) -> NodeValues:
    """Apply a dense matrix of weights."""
    if matrix.shape[-1] == 1:
        return jnp.einsum("ij,...jr->...ir", matrix[..., 0], values)
    values = jnp.broadcast_to(values, values.shape[:-1] + matrix.shape[-1:])
    return jnp.einsum("ijr,...jr->...ir", matrix, values)


def per_link(graph: Graph, numbers: float | np.ndarray) -> dict[tuple[int, int], float]:
    """A count of numbers for every link, as `messages` returns it."""
    counts = np.broadcast_to(numbers, len(graph.links)).tolist()
    return {(i, j): count for (i, j), count in zip(graph.links.tolist(), counts, strict=True)}
