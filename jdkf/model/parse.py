"""Reading the arguments of `Model` in the forms that people have them."""

from typing import Any

import numpy as np

from jdkf import _inputs
from jdkf.model.blocks import NodeBlocks, rows_of


def transition(value: Any) -> Any:
    A = _inputs.as_array(value, "A")
    if A.size == 1 and A.ndim < 2:
        return A.reshape(1, 1)
    if A.ndim not in (2, 3) or A.shape[-1] != A.shape[-2] or A.size == 0:
        raise ValueError(
            f"A has shape {A.shape}, but it must be square: (state, state), "
            "or (steps, state, state) if it varies in time."
        )
    return A


def offset(value: Any, name: str, size: int, reason: str) -> Any:
    """A vector of `size` entries, or one per step."""
    if value is None:
        return np.zeros(size)
    array = _inputs.as_array(value, name)
    if array.size == size and array.shape in {(), (size,), (size, 1), (1, size)}:
        return array.reshape(size)
    if array.ndim != 2 or array.shape[1] != size:
        raise ValueError(
            f"{name} has shape {array.shape}, but {reason}. Give ({size},) or (steps, {size})."
        )
    return array


def sensors(value: Any, state: int) -> tuple[Any, tuple[int, ...]]:
    """The stacked measurement matrix, and the number of rows of each node."""
    if isinstance(value, NodeBlocks):
        return _sensor(value.stacked, "C", state), value.sizes
    if not _is_list(value):
        array = _inputs.as_array(value, "C")
        if array.ndim == 3 and array.size:
            stacked = _sensor(array.reshape(-1, array.shape[2]), "C[0]", state)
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
    blocks = [_sensor(block, f"C[{node}]", state) for node, block in enumerate(value)]
    sizes = tuple(block.shape[-2] for block in blocks)
    return _stack(blocks, "C", 2), sizes


def _sensor(value: Any, name: str, state: int) -> Any:
    block = np.zeros((0, state)) if value is None else _inputs.as_array(value, name)
    if block.size == 0:
        return np.zeros((0, state))
    if block.ndim < 2:
        block = block.reshape(1, -1)
    if block.ndim > 3:
        raise ValueError(f"{name} has shape {block.shape}. Give (rows, state) or one per step.")
    if block.shape[-1] != state:
        raise ValueError(
            f"{name} has {block.shape[-1]} columns, but the state has {state} coordinates (from A)."
        )
    return block


def sensor_offsets(value: Any, sizes: tuple[int, ...]) -> Any:
    """`d` as one joined vector, from that or from a list with an entry per node."""
    meas = sum(sizes)
    reason = f"the nodes have {meas} rows in all (from C)"
    if not _is_list(value) or len(value) != len(sizes):
        return offset(value, "d", meas, reason)
    items: list[Any] = [None if item is None else _inputs.as_array(item, "d") for item in value]
    joined = (meas == len(sizes) and all(np.shape(item) == () for item in items)) or (
        max(sizes) < meas and all(np.shape(item) == (meas,) for item in items)
    )
    if joined and not any(item is None for item in items):
        return offset(items, "d", meas, reason)
    blocks = [
        offset(item, f"d[{node}]", size, f"C[{node}] has {size} rows")
        for node, (item, size) in enumerate(zip(items, sizes, strict=True))
    ]
    return _stack(blocks, "d", 1)


def sensor_noise(value: Any, sizes: tuple[int, ...]) -> tuple[Any, bool]:
    """`R` as a dense matrix or as stacked blocks, and whether it is the latter."""
    rows, meas = rows_of(sizes), sum(sizes)
    reason = f"the nodes have {meas} rows in all (from C)"
    if isinstance(value, NodeBlocks):
        value = list(value)
    shape = _regular_shape(value)
    if shape in {(meas,), (meas, 1), (1, meas)} and meas > 1:
        variances = _inputs.as_vector(value, "R")
        _inputs.checked_covariance(variances.reshape(-1, 1, 1), "R[{}]")
        return variances[:, None] * (rows.position[:, None] == np.arange(rows.height)), True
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
    return _noise_blocks(value, sizes), True


def _noise_blocks(value: Any, sizes: tuple[int, ...]) -> Any:
    rows = rows_of(sizes)
    padded = []
    for node, size in enumerate(sizes):
        item = [] if size == 0 and _is_empty(value[node]) else value[node]
        reason = f"C[{node}] has {size} rows"
        block = _inputs.as_square(item, f"R[{node}]", size, reason, stacked=True)
        if size < rows.height:
            widths = [(0, 0)] * (block.ndim - 2) + [(0, rows.height - size)] * 2
            block = _inputs.namespace(block).pad(block, widths)
        padded.append(block[..., None, :, :])
    blocks = _inputs.checked_covariance(_stack(padded, "R", 3), "R[{}]")
    return blocks[..., rows.owner, rows.position, :]


def _stack(blocks: list[Any], name: str, ndim: int) -> Any:
    """Join blocks along their first own axis. If one varies in time, the others are repeated."""
    xp = _inputs.namespace(blocks)
    steps = common_steps(
        {f"{name}[{node}]": len(block) for node, block in enumerate(blocks) if block.ndim > ndim}
    )
    if steps is not None:
        blocks = [xp.broadcast_to(block, (steps, *block.shape[-ndim:])) for block in blocks]
    return xp.concatenate(blocks, axis=-ndim)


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
