"""The filter as plain tables of places and entries, for a saved design, and back."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jdkf import _inputs
from jdkf._compile import require_fits
from jdkf.filters.decentralized import parse
from jdkf.filters.decentralized.filter import DecentralizedFilter, assemble
from jdkf.filters.decentralized.layout import Layout
from jdkf.filters.decentralized.step import Gains
from jdkf.network import Network


def describe(filter_: DecentralizedFilter) -> dict[str, Any]:
    return _places(filter_.layout) | {"gains": filter_.entries.K, "weights": filter_.entries.W}


def _places(layout: Layout) -> dict[str, np.ndarray]:
    K, W, node, coordinate = layout.supports.K, layout.supports.W, layout.node, layout.coordinate
    A, C = (np.unique(np.column_stack([x.rows, x.columns]), axis=0) for x in layout.in_model)
    senders, shared = layout.graph.senders[layout.link], coordinate[layout.shared]
    return {
        "sizes": np.array(layout.sizes),
        "parts": np.column_stack([node, coordinate]),
        "A_places": A,
        "C_places": C,
        "gain_places": np.column_stack([node[K.rows], coordinate[K.rows], K.columns]),
        "weight_places": np.column_stack(
            [node[W.rows], coordinate[W.rows], senders[W.columns], shared[W.columns]]
        ),
    }


def build(arrays: dict[str, np.ndarray], network: Network) -> DecentralizedFilter:
    """The layout is worked out again, so that no file can make a node read what it cannot hear."""
    parse.require_prompt(network)
    nodes, held = network.num_nodes, _table(arrays, "parts", 2)
    parts = parse.read_held([held[held[:, 0] == i, 1] for i in range(nodes)], nodes, None)
    sizes = tuple(_inputs.as_count(size, "Each of sizes", 0) for size in arrays["sizes"].tolist())
    if len(sizes) != nodes:
        raise ValueError(f"sizes needs an entry for each of the {nodes} nodes.")
    state, meas = int(held[:, 1].max()) + 1, sum(sizes)
    require_fits("The filter's couplings", (len(held), max(state, meas)), bool, "")

    def filled(name: str, width: int, shape: tuple[int, int]) -> np.ndarray:
        places, mask = _table(arrays, name, width)[:, -2:], np.zeros(shape, bool)
        if (places >= shape).any():
            raise ValueError(f"{name} is out of range for {state} coordinates and {meas} rows.")
        mask[tuple(places.T)] = True
        return mask

    A, C = filled("A_places", 2, (state, state)), filled("C_places", 2, (meas, state))
    layout = Layout(network.graph, parts, sizes, A, C, filled("gain_places", 3, (state, meas)))
    places, entries = _places(layout), []
    for name, table in (("gains", "gain_places"), ("weights", "weight_places")):
        entries.append(_inputs.as_array(arrays[name], name))
        if not np.array_equal(arrays[table], places[table]):
            raise ValueError(f"{table} must list, in order, every place that the links allow.")
        if entries[-1].shape != (len(places[table]),):
            raise ValueError(f"{name} needs one number for each row of {table}.")
    dtype = _inputs.float_dtype(entries)
    return assemble(network, layout, Gains(*(jnp.asarray(x, dtype) for x in entries)))


def _table(arrays: dict[str, np.ndarray], name: str, width: int) -> np.ndarray:
    table = arrays[name]
    if table.dtype.kind not in "iu" or table.shape[1:] != (width,) or (table < 0).any():
        raise ValueError(f"{name} must have {width} columns of whole numbers from 0.")
    return table
