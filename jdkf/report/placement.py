"""Where to draw the nodes of a network."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from jdkf.network.graph import Graph

Places = Float[np.ndarray, "nodes 2"]
# Laying out stops early once it has looked at this many pairs of nodes.
MOST_PAIRS = 10**8


def places(graph: Graph, positions: Any) -> Places:
    """The positions, seen from above. A node without one goes among its neighbours."""
    if positions is None:
        return laid_out(graph)
    known = np.array([each is not None for each in positions])
    points = np.array([(*(each or ()), 0, 0)[:2] for each in positions], float)
    if known.all():
        return points
    # Each is pushed its own way, so that no two fall together.
    turn = 2.4 * np.arange(len(points))
    push = 0.05 * (np.ptp(points[known], axis=0).max() or 1) * np.c_[np.cos(turn), np.sin(turn)]
    links, centre = graph.sparse + graph.sparse.T, points[known].mean(0)
    for _ in range(50):
        among = (links @ points + 0.01 * centre) / (links.sum(1)[:, None] + 0.01)
        points[~known] = (among + push)[~known]
    return points


def free_place(points: Places) -> np.ndarray:
    """A place near the middle that is clear of the nodes, for a sink."""
    steps = np.linspace(-0.2, 0.2, 9) * (np.ptp(points, axis=0).max() or 1)
    nearby = points.mean(0) + np.stack(np.meshgrid(steps, steps[::-1]), -1).reshape(-1, 2)
    return nearby[cdist(nearby, points).min(1).argmax()]


def laid_out(graph: Graph) -> Places:
    """Distances as near to the counts of hops as the plane allows, by stress majorisation."""
    nodes = graph.num_nodes
    if nodes < 3:
        return np.c_[np.arange(nodes), np.zeros(nodes)]
    hops = Graph(nodes, graph.edges, directed=False).hops
    hops = np.where(np.isinf(hops), hops[np.isfinite(hops)].max() + 1, hops)
    squares = hops**2 - (hops**2).mean(0)
    sizes, directions = np.linalg.eigh((squares.mean(1, keepdims=True) - squares) / 2)
    points = directions[:, -2:] * np.sqrt(abs(sizes[-2:]))
    # The leaves of a star would start on top of each other.
    points += np.random.default_rng(0).normal(0, 0.001, points.shape)
    weights = np.where(hops > 0, 1 / np.maximum(hops, 1) ** 2, 0)
    spread = np.linalg.inv(np.diag(weights.sum(1)) - weights + 1 / nodes)
    for _ in range(min(300, MOST_PAIRS // nodes**2)):
        pull = weights * hops / np.maximum(cdist(points, points), 1e-9)
        points = spread @ (pull.sum(1)[:, None] * points - pull @ points)
    return _upright(points, graph.edges)


def _upright(points: Places, edges: np.ndarray) -> Places:
    """Turned to lie flat, a grid along its edges, with node 0 towards the upper left."""
    z = (points - points.mean(0)) @ [1, 1j]
    z /= np.exp(0.5j * np.angle((z**2).sum()))
    # Directions that differ by right angles have one fourth power.
    squareness = np.exp(4j * np.angle(z[edges[:, 0]] - z[edges[:, 1]])).sum()
    if abs(squareness) > 0.8 * len(edges):
        z /= np.exp(0.25j * np.angle(squareness))
    points = np.c_[z.real, z.imag]
    return points * np.where(points[0] * [1, -1] > 0, -1, 1)
