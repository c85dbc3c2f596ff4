"""Reading the parts, the pattern and the gains that a user gives, and checking a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jdkf import _inputs
from jdkf.core import checks
from jdkf.filters.decentralized.layout import Layout
from jdkf.fusion.parts import read_parts
from jdkf.linalg.sparse import Support
from jdkf.model import Model
from jdkf.network import Network


def read_layout(model: Model, network: Network, parts: Any, pattern: Any) -> Layout:
    """The layout for a model's couplings. Traced ones may be wherever the links allow."""
    checks.require_same_nodes(model, network)
    checks.require_linear(model, "DecentralizedFilter")
    require_prompt(network)
    A, C = (
        None if _inputs.is_traced(x) else (np.asarray(x) != 0).reshape(-1, *x.shape[-2:]).any(0)
        for x in (model.A, model.C.stacked)
    )
    held = read_held(parts, model.num_nodes, model.state_size)
    return Layout(network.graph, held, model.sizes, A, C, _read_pattern(pattern, model))


def require_prompt(network: Network) -> None:
    """A node cannot predict without its neighbours' coordinates of the same step."""
    if network.latency or network.loss is not None:
        what, cure = ("latency 1", "latency=0") if network.latency else ("lossy links", "loss=None")
        raise ValueError(
            f"DecentralizedFilter does not support {what}: a node's prediction needs its "
            f"neighbours' latest coordinates. Use network.replace({cure}), or a WeightedFilter."
        )


def read_held(parts: Any, nodes: int, state: int | None) -> tuple[tuple[int, ...], ...]:
    read = read_parts(parts, state)
    if read.coordinates is None:
        raise ValueError("A DecentralizedFilter's parts must list coordinates, not be matrices.")
    if len(read.sizes) != nodes:
        raise ValueError(f"There are {len(read.sizes)} parts, but the model has {nodes} nodes.")
    starts = read.rows.starts
    return tuple(read.coordinates[starts[i] : starts[i + 1]] for i in range(nodes))


def _read_pattern(pattern: Any, model: Model) -> np.ndarray | None:
    if pattern is None:
        return None
    array, shape = _inputs.as_array(pattern, "pattern"), (model.state_size, model.measurement_size)
    if _inputs.is_traced(array):
        raise ValueError("pattern fixes shapes, so it cannot be traced.")
    if array.shape != shape:
        raise ValueError(
            f"pattern has shape {array.shape}, but it must be {shape}: the state's coordinates by "
            "the rows of all nodes' C."
        )
    if not np.isin(array, (0, 1)).all():
        raise ValueError("pattern must hold True where a coordinate may use a row, and else False.")
    return array.astype(bool)


def read_gains(gains: Any, layout: Layout) -> Any:
    """The entries of `K`, from one `(part, meas)` matrix per node."""
    support, nodes = layout.supports.K, len(layout.parts)
    if not hasattr(gains, "__len__") or len(gains) != nodes:
        raise ValueError(f"gains must list one matrix for each of the network's {nodes} nodes.")
    blocks = []
    for node, part in enumerate(layout.parts):
        block, shape = (
            _inputs.as_array(gains[node], f"gains[{node}]"),
            (len(part), support.shape[1]),
        )
        if block.shape != shape and not (
            block.ndim < 2 and block.size == max(shape) == np.prod(shape)
        ):
            raise ValueError(
                f"gains[{node}] has shape {block.shape}, but it must be {shape}: the node's "
                "coordinates by the rows of all nodes' C."
            )
        blocks.append(block.reshape(shape))
    stacked = _inputs.namespace(blocks).concatenate(blocks)
    if not _inputs.is_traced(stacked) and (place := _stray(stacked, support)):
        node, coordinate = layout.node[place[0]], layout.coordinate[place[0]]
        raise ValueError(
            f"gains[{node}] corrects coordinate {coordinate} with measurement row {place[1]}, "
            f"which pattern forbids, or node {node} does not hear."
        )
    return support.pick(stacked)


def read_weights(weights: Any, layout: Layout) -> Any:
    """The entries of `W`, from a dict of the `W_ij`."""
    if not isinstance(weights, Mapping):
        raise ValueError("weights must be a dict from a pair of nodes (i, j) to W_ij.")
    places = layout.weight_places
    if strays := [pair for pair in weights if pair not in places]:
        raise ValueError(
            f"weights has the key {strays[0]!r}. A key must be a pair (i, j) of nodes that share "
            "a coordinate, with a link from j to i."
        )
    blocks = [np.zeros(0)]
    for (i, j), place in places.items():
        block = _inputs.as_array(weights.get((i, j), 0), f"weights[{i}, {j}]")
        block = block * np.eye(len(place), dtype=block.dtype) if block.ndim == 0 else block
        if block.shape != place.shape:
            raise ValueError(
                f"weights[{i}, {j}] has shape {block.shape}, but the two nodes share {len(place)} "
                "coordinates."
            )
        blocks.append(block.ravel())
    order = np.argsort(np.concatenate([np.zeros(0), *(place.ravel() for place in places.values())]))
    xp, dtype = _inputs.namespace(blocks), _inputs.float_dtype([blocks])
    return xp.concatenate([block.astype(dtype) for block in blocks])[order]


def require_match(layout: Layout, model: Model) -> None:
    """Refuse a model of other sizes, or with a coupling that the nodes would not read."""
    if (model.state_size, model.sizes) != (len(layout.owned), layout.sizes):
        raise ValueError(
            f"The filter is for {len(layout.owned)} coordinates and nodes with {layout.sizes} "
            f"rows, but the model has {model.state_size} and {model.sizes}."
        )
    for name, matrix, support in zip(
        "AC", (model.A, model.C.stacked), layout.in_model, strict=True
    ):
        if not _inputs.is_traced(matrix) and (place := _stray(np.asarray(matrix), support)):
            raise ValueError(
                f"{name}[{place[0]}, {place[1]}] is not zero, but it was in the model that the "
                "filter was built for, so no node reads that coupling. Build the filter for this "
                "model, or pass this one as truth=."
            )


def _stray(matrices: np.ndarray, support: Support) -> tuple[int, ...]:
    """The first place outside the support at which any of the matrices is not zero."""
    filled = (matrices != 0).reshape(-1, *support.shape).any(0)
    filled[support.rows, support.columns] = False
    return tuple(np.argwhere(filled)[0]) if filled.any() else ()
