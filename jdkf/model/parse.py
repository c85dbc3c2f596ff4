"""Reading the arguments of `Model` in the forms that people have them."""

import collections
import math
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jdkf import _inputs
from jdkf._inputs import room, terms
from jdkf.model.blocks import NodeBlocks, rows_of

SPLIT = "Share the rows of the tallest C among more nodes."


def transition(value: Any) -> Any:
    A = _inputs.as_array(value, "A")
    if A.size == 1 and A.ndim < 2:
        return A.reshape(1, 1)
    if A.ndim not in (2, 3) or A.shape[-1] != A.shape[-2] or A.size == 0:
        raise ValueError(
            f"A has {terms.shape(A.shape)}, but it must be square: (state, state), or "
            f"{terms.either('(steps, state, state)', '(state, state, steps)')} "
            "if it varies in time."
        )
    return A


def offset(value: Any, name: str, size: int, reason: str) -> Any:
    """A vector of `size` entries, or one per step."""
    if value is None:
        return np.zeros(size)
    array = _inputs.as_array(value, name)
    if array.size == size and array.shape in {(), (size,), (size, 1), (1, size)}:
        return array.reshape(size)
    if array.size == size == 0:
        return np.zeros(0)
    if array.ndim != 2 or array.shape[1] != size:
        raise ValueError(
            f"{name} has {terms.shape(array.shape, vectors=True)}, but {reason}. Give "
            + terms.either(f"({size},) or (steps, {size}).", f"{size}x1, or a column per step.")
        )
    return array


def lengths(value: Any, dtype: Any) -> Any:
    """The length of each step, as the `u` of a built-in motion."""
    if value is None:
        return None
    array = _inputs.as_array(value, "u")
    if array.ndim != 1 or not array.size:
        raise ValueError(
            f"u has shape {array.shape}, but for a built-in motion it holds each step's length. "
            "Give (steps,), or leave it out for the motion's own dt."
        )
    if not _inputs.is_traced(array) and (array < 0).any():
        raise ValueError(f"u holds each step's length, but u[{np.argmax(array < 0)}] is negative.")
    return _inputs.to_device(array, "u", dtype)


def sensors(value: Any, state: int) -> tuple[Any, tuple[int, ...]]:
    """The stacked measurement matrix, and the number of rows of each node."""
    stacked, sizes = _sensors(value, state)
    if sum(sizes) == 0:
        raise ValueError("No node has a row in C, so there is nothing to measure.")
    room.require("C, padded to its tallest node,", (len(sizes), max(sizes)), sum(sizes), SPLIT)
    return stacked, sizes


def _sensors(value: Any, state: int) -> tuple[Any, tuple[int, ...]]:
    if isinstance(value, NodeBlocks):
        return _sensor(value.stacked, "C", state), value.sizes
    if not _is_list(value):
        array = _inputs.as_array(value, "C")
        if array.ndim == 3 and array.size:
            stacked = _sensor(array.reshape(-1, array.shape[2]), terms.of_node("C", 0), state)
            return stacked, (array.shape[1],) * array.shape[0]
        if array.ndim < 3 and array.size != state:
            raise ValueError(
                f"C is one array of shape {array.shape}, which does not say which rows belong to "
                "which node. Give a list with one matrix per node: [C] for a single node, or "
                "list(C) for one row each."
            )
        value = [array] if array.ndim < 3 else array
    if len(value) == 0:
        raise ValueError("C is empty, but a model needs at least one node.")
    if sparse := [block for block in value if scipy.sparse.issparse(block)]:
        rows = sum(block.shape[0] if block.ndim > 1 else 1 for block in sparse)
        room.require("The sparse C", (rows, state), sum(block.nnz for block in sparse))
    blocks = [_sensor(block, terms.of_node("C", node), state) for node, block in enumerate(value)]
    sizes = tuple(block.shape[-2] for block in blocks)
    return _stack(blocks, "C", 2), sizes


def _sensor(value: Any, name: str, state: int) -> Any:
    block = np.zeros((0, state)) if value is None else _inputs.as_array(value, name)
    if block.size == 0:
        return np.zeros((0, state))
    if block.ndim < 2:
        block = block.reshape(1, -1)
    if block.ndim > 3:
        raise ValueError(
            f"{name} has {terms.shape(block.shape)}. Give (rows, state) or one per step."
        )
    if block.shape[-1] != state:
        raise ValueError(
            f"{name} has {block.shape[-1]} columns, but the state has {state} coordinates (from A)."
        )
    return block


def sensor_offsets(value: Any, sizes: tuple[int, ...], source: str) -> Any:
    """`d` as one joined vector, from that or from a list with an entry per node."""
    meas = sum(sizes)
    reason = f"the nodes have {meas} rows in all (from {source})"
    if not _is_list(value) or len(value) != len(sizes):
        return offset(value, "d", meas, reason)
    items: list[Any] = [None if item is None else _inputs.as_array(item, "d") for item in value]
    joined = (meas == len(sizes) and all(np.shape(item) == () for item in items)) or (
        max(sizes) < meas and all(np.shape(item) == (meas,) for item in items)
    )
    if joined and not any(item is None for item in items):
        return offset(items, "d", meas, reason)
    blocks = [
        offset(item, terms.of_node("d", node), size, _rows_of_node(node, size, source))
        for node, (item, size) in enumerate(zip(items, sizes, strict=True))
    ]
    return _stack(blocks, "d", 1)


def sensor_noise(value: Any, sizes: tuple[int, ...], source: str) -> tuple[Any, bool]:
    """`R` as a dense matrix or as stacked blocks, and whether it is the latter."""
    rows, meas = rows_of(sizes), sum(sizes)
    reason = f"the nodes have {meas} rows in all (from {source})"
    if isinstance(value, NodeBlocks):
        # Slicing on the device would run a program for each node.
        value = list(value if _inputs.is_traced(value) else jax.tree.map(np.asarray, value))
    shape = _regular_shape(value)
    if shape in {(meas,), (meas, 1), (1, meas)} and meas > 1:
        variances = _inputs.as_vector(value, "R")
        _inputs.checked_covariance(variances.reshape(-1, 1, 1), "R", rows.owner)
        room.require("R, as a block per node,", (meas, rows.height), meas, SPLIT)
        diagonal = rows.position[:, None] == np.arange(rows.height)
        return _inputs.namespace(variances).where(diagonal, variances[:, None], 0), True
    dense = shape is not None and shape[-2:] == (meas, meas)
    if dense and shape is not None and _is_list(value) and len(shape) > 2:
        dense = len(value) != len(sizes) or max(sizes) < meas
    per_node = _is_list(value) or (shape is not None and len(shape) > 2)
    if dense or not per_node:
        return _inputs.as_covariance(value, "R", meas, reason, stacked=True), False
    if len(value) != len(sizes):
        raise ValueError(
            f"R has {len(value)} entries, but there are {len(sizes)} nodes and {reason}. "
            f"Give one block per node, or one {meas} x {meas} matrix."
        )
    return _noise_blocks(value, sizes, source), True


def _noise_blocks(value: Any, sizes: tuple[int, ...], source: str) -> Any:
    """The checked blocks on top of each other, padded on the right."""
    height, blocks, alike = max(sizes), [], collections.defaultdict(list)
    shapes = [() if _is_empty(item) else _regular_shape(item) or () for item in value]
    steps = _time_axis(shapes, "R", 2)
    given = sum(
        item.nnz if scipy.sparse.issparse(item) else math.prod(shape)
        for item, shape in zip(value, shapes, strict=True)
    )
    room.require("R, as a block per node,", (*steps, sum(sizes), height), given, SPLIT)
    for node, size in enumerate(sizes):
        item = [] if size == 0 and _is_empty(value[node]) else value[node]
        name, reason = terms.of_node("R", node), _rows_of_node(node, size, source)
        with room.counted():
            blocks.append(_inputs.as_square(item, name, size, reason, stacked=True))
        alike[blocks[-1].shape].append(node)
    xp, blocks, groups = _inputs.namespace(blocks), _in_one_dtype(blocks), []
    for shape, nodes in alike.items():
        group = xp.stack([blocks[node] for node in nodes], -3)
        group = _inputs.checked_covariance(group, "R", nodes)
        group = group.reshape(*shape[:-2], len(nodes) * shape[-1], shape[-1])
        group = xp.pad(group, [(0, 0)] * (group.ndim - 1) + [(0, height - shape[-1])])
        groups.append(xp.broadcast_to(group, (*steps, *group.shape[-2:])))
    owners = np.concatenate([np.repeat(nodes, shape[-1]) for shape, nodes in alike.items()])
    return xp.concatenate(groups, -2)[..., np.argsort(owners, kind="stable"), :]


def _rows_of_node(node: int, size: int, source: str) -> str:
    return f"{terms.of_node(source, node)} has {size} rows"


def _stack(blocks: list[Any], name: str, ndim: int) -> Any:
    """Join blocks along their first own axis. If one varies in time, the others are repeated."""
    xp, blocks = _inputs.namespace(blocks), _in_one_dtype(blocks)
    if steps := _time_axis([block.shape for block in blocks], name, ndim):
        rows = sum(block.shape[-ndim] for block in blocks)
        shape = (*steps, rows, *blocks[0].shape[-1:] * (ndim - 1))
        room.require(f"{name}, repeated for each step,", shape, sum(b.size for b in blocks))
        blocks = [xp.broadcast_to(block, (*steps, *block.shape[-ndim:])) for block in blocks]
    return xp.concatenate(blocks, axis=-ndim)


def _in_one_dtype(blocks: list[Any]) -> list[Any]:
    """JAX may have been told not to promote dtypes by itself."""
    if not _inputs.is_traced(blocks):
        return blocks
    widest = jax.dtypes.canonicalize_dtype(float)
    return [block.astype(widest) for block in blocks]


def _time_axis(shapes: list[tuple[int, ...]], name: str, ndim: int) -> tuple[int, ...]:
    """`(steps,)` if any node's shape has an axis more than `ndim`, and otherwise `()`."""
    steps = common_steps(
        {terms.of_node(name, node): s[0] for node, s in enumerate(shapes) if len(s) == ndim + 1}
    )
    return () if steps is None else (steps,)


def common_steps(lengths: dict[str, int]) -> int | None:
    """The length that all the time axes share, or `None` if there are none."""
    if not lengths:
        return None
    first, steps = next(iter(lengths.items()))
    for name, length in lengths.items():
        if length != steps:
            raise ValueError(f"{name} has a time axis of {length} steps, but {first} has {steps}.")
    return steps


def _is_list(value: Any) -> bool:
    ragged_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return isinstance(value, list | tuple) or ragged_array


def _is_empty(value: Any) -> bool:
    return value is None or 0 in (_regular_shape(value) or ())


def _regular_shape(value: Any) -> tuple[int, ...] | None:
    """The shape that `value` has as one array, or `None` if it is ragged."""
    if not _is_list(value):
        return None if value is None else tuple(np.shape(value))
    shapes = {_regular_shape(item) for item in value} or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(value), *inner)
