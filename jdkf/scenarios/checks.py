"""What is checked of a file before it is built: its counts, and the numbers that name things."""

from typing import Any

import numpy as np

from jdkf import _inputs
from jdkf._inputs import room, terms
from jdkf.model import Model
from jdkf.model.base import AbstractModel

MOST = {"nodes": 200_000, "edges": 4_000_000}


def require_few(count: int, what: str) -> None:
    if count > MOST[what]:
        raise ValueError(f"It has {count:,} {what}, and the limit for a file is {MOST[what]:,}.")


def require_small_network(fields: dict[str, Any], nodes: int) -> None:
    edges, adjacency = fields.get("edges", []), fields.get("adjacency", [])
    if isinstance(edges, list) or np.ndim(edges):
        require_few(len(edges), "edges")
    shape: Any = getattr(adjacency, "shape", ())
    if len(shape) == 2 and shape[0] == shape[1] != nodes:
        raise ValueError(
            f"adjacency has {shape[0]:,} nodes, but the model has {nodes} (from C). "
            "Give a relay an empty C."
        )
    if shape:
        links = np.count_nonzero(adjacency if isinstance(adjacency, np.ndarray) else adjacency.data)
        require_few(int(links) // (1 if fields.get("directed") else 2), "edges")


def indices(value: Any, name: str, kind: str, count: int) -> np.ndarray:
    """Whole numbers that each name one of `count` nodes or coordinates."""
    array = _inputs.as_vector(value, name)
    for index in array[(array < 0) | (array >= count) | (array != np.round(array))][:1]:
        raise ValueError(
            f"{name} names {kind} {terms.number(float(index))}, but the {kind}s are numbered "
            f"{terms.number(0)} to {terms.number(count - 1)}."
        )
    return array.astype(int)


def linear_for_parts(model: AbstractModel) -> Model:
    if not isinstance(model, Model):
        raise ValueError("Only a linear model can be split into parts.")
    return model


def read_parts(parts: Any, model: AbstractModel) -> list[np.ndarray]:
    model = linear_for_parts(model)
    nodes, state = model.num_nodes, model.state_size
    if len(parts) != nodes:
        raise ValueError(f"There are {len(parts)} parts, but the model has {nodes} nodes.")
    # Eight flags take the room of one number.
    room.require("The table of parts", (nodes, -(-state // 8)))
    inside, read = np.zeros((nodes, state), bool), []
    for node, part in enumerate(parts):
        name = terms.of_node("parts", node)
        if np.size(part) > state:
            raise ValueError(
                f"{name} has {np.size(part):,} coordinates, but the state has {state}."
            )
        read.append(indices(part, name, "coordinate", state))
        inside[node, read[-1]] = True
        if not 0 < len(read[-1]) == inside[node].sum():
            raise ValueError(f"{name} must name at least one coordinate, and none of them twice.")
    for coordinate in np.flatnonzero(~inside.any(0))[:1]:
        raise ValueError(f"No part covers coordinate {terms.number(coordinate)}.")
    seen = np.asarray(model.C.stacked).reshape(-1, model.measurement_size, state).any(0)
    for row, coordinate in np.argwhere(seen & ~inside[model.rows.owner])[:1]:
        node = model.rows.owner[row]
        raise ValueError(
            f"{terms.of_node('C', node)} measures coordinate {terms.number(coordinate)}, which is "
            f"not in {terms.of_node('parts', node)}. Add it to the part."
        )
    return read


def read_pattern(pattern: Any, model: AbstractModel) -> np.ndarray:
    array = np.asarray(_inputs.as_array(pattern, "pattern"))
    shape = (model.state_size, model.measurement_size)
    if array.shape != shape:
        raise ValueError(
            f"pattern has {terms.shape(array.shape)}, but it needs a row for each of the "
            f"{shape[0]} coordinates and a column for each of the {shape[1]} measurement rows."
        )
    if not np.isin(array, (0, 1)).all():
        raise ValueError("pattern must hold only true and false, or 1 and 0.")
    allowed = array.astype(bool)
    allowed.flags.writeable = False
    return allowed
