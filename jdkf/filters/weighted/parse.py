"""Reading the gains and weights that a user gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jdkf import _inputs
from jdkf.network.graph import Graph


def read_weights(weights: Any, graph: Graph, state: int) -> Any:
    """One matrix per link, `(links, state, state)`."""
    read = _weights_from_dict if isinstance(weights, Mapping) else _weights_from_array
    return read(weights, graph, state)


def read_message_size(size: Any, state: int) -> int | None:
    """The numbers in a short message, or `None` for whole estimates."""
    if size is not None and _inputs.as_count(size, "message_size") > state:
        raise ValueError(
            f"message_size is {size}, but a whole estimate has only {state} numbers (from A)."
        )
    return None if size is None or size == state else int(size)


def read_gains(gains: Any, nodes: int) -> tuple[Any, tuple[int, ...]]:
    """The transposed gains on top of each other, and the rows of each."""
    if not hasattr(gains, "__len__") or len(gains) != nodes:
        raise ValueError(f"gains must list one matrix for each of the network's {nodes} nodes.")
    if not isinstance(gains, list | tuple) and np.ndim(gains) == 3:
        array = _inputs.as_array(gains, "gains")
        return array.swapaxes(1, 2).reshape(-1, array.shape[1]), (array.shape[2],) * nodes
    blocks = {}
    for node, gain in enumerate(gains):
        block = _inputs.as_array([] if gain is None else gain, f"gains[{node}]")
        if block.ndim > 2:
            raise ValueError(f"gains[{node}] has shape {block.shape}. Give (state, rows).")
        if block.size:
            blocks[node] = block.T if block.ndim == 2 else block.reshape(1, -1)
    if not blocks:
        raise ValueError("Every matrix in gains is empty.")
    first, like = next(iter(blocks.items()))
    for node, block in blocks.items():
        if block.shape[1] != like.shape[1]:
            raise ValueError(
                f"gains[{node}] has {block.shape[1]} rows, but gains[{first}] has {like.shape[1]}. "
                "Each needs one per coordinate of the state."
            )
    sizes = tuple(len(blocks.get(node, ())) for node in range(nodes))
    return _inputs.namespace(blocks).concatenate(list(blocks.values())), sizes


def _weights_from_array(weights: Any, graph: Graph, state: int) -> Any:
    array, nodes = _inputs.as_array(weights, "weights"), graph.num_nodes
    if array.shape == (nodes, nodes):
        array = array[:, :, None, None] * np.eye(state, dtype=array.dtype)
    if array.shape != (nodes, nodes, state, state):
        raise ValueError(
            f"weights has shape {array.shape}, but {nodes} nodes with {state} coordinates (from "
            f"gains) need {(nodes, nodes, state, state)}."
        )
    if not _inputs.is_traced(array):
        used = {(int(i), int(j)) for i, j in np.argwhere(array.any((2, 3)))}
        pairs = used | {(i, i) for i in range(nodes)}
        return _weights_from_dict({pair: array[pair] for pair in sorted(pairs)}, graph, state)
    return array[graph.receivers, graph.senders]


def _weights_from_dict(weights: Mapping[Any, Any], graph: Graph, state: int) -> Any:
    position = {(i, j): link for link, (j, i) in enumerate(graph.links.tolist())}
    blocks, own = [np.zeros((state, state))] * len(position), {}
    for pair, value in weights.items():
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise ValueError(f"A key of weights must be a pair of nodes (i, j), not {pair!r}.")
        name = f"weights[{pair[0]}, {pair[1]}]"
        block = _inputs.as_array(value, name)
        block = block * np.eye(state) if block.ndim == 0 else block
        if block.shape != (state, state):
            raise ValueError(f"{name} has shape {block.shape}, but it must be {(state, state)}.")
        if pair in position:
            blocks[position[pair]] = block
        elif pair[0] == pair[1] and pair[0] in range(graph.num_nodes):
            own[pair[0]] = block
        else:
            raise ValueError(f"{name} is set, but no link leads from node {pair[1]} to {pair[0]}.")
    stacked = _inputs.namespace(blocks).asarray(blocks).reshape(-1, state, state)
    if not _inputs.is_traced(stacked, own):
        sums, sizes = np.zeros((2, graph.num_nodes, state, state))
        np.add.at(sums, graph.receivers, stacked)
        np.add.at(sizes, graph.receivers, np.abs(stacked))
        for node, block in own.items():
            if (np.abs(sums[node] + block - np.eye(state)) > 1e-5 * (1 + sizes[node])).any():
                raise ValueError(
                    f"The weights of node {node} do not sum to the identity, so it would be biased."
                )
    return stacked
