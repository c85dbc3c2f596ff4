"""Which part of the state each estimate covers.

Values of all parts are held together as `(rows, parts, *batch)`, padded with zeros to one height.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf.linalg import small
from jdkf.linalg.small import Matrices
from jdkf.model.blocks import Rows, rows_of


class Parts(eqx.Module):
    """The matrices `H_i`: lists of coordinates if they all are, or else one stacked matrix."""

    sizes: tuple[int, ...] = eqx.field(static=True)
    state_size: int = eqx.field(static=True)
    coordinates: tuple[int, ...] | None = eqx.field(static=True)
    matrix: Float[Array, "joined state"] | None = None

    @property
    def rows(self) -> Rows:
        return rows_of(self.sizes)

    @property
    def filled(self) -> np.ndarray:
        """Which rows are not padding."""
        return self.rows.filled.T

    @property
    def index(self) -> np.ndarray:
        """The coordinate of each row, and zero for padding."""
        index = np.zeros(self.rows.filled.shape, int)
        index[self.rows.filled] = self.coordinates
        return index.T

    @property
    def whole(self) -> bool:
        return self.coordinates == tuple(range(self.state_size)) * len(self.sizes) and (
            min(self.sizes) == self.state_size
        )

    def stacked(self, dtype: Any) -> Float[Array, "joined state"]:
        if self.matrix is not None:
            return self.matrix.astype(dtype)
        return (jnp.array(self.coordinates)[:, None] == jnp.arange(self.state_size)).astype(dtype)

    def split(self, joined: Array) -> Array:
        return self.rows.split(joined).swapaxes(0, 1)

    def join(self, padded: Array) -> Array:
        return self.rows.join(padded.swapaxes(0, 1))

    def select(self, x: Float[Array, "state *batch"]) -> Float[Array, "rows parts *batch"]:
        """Each `H_i x`."""
        if self.matrix is not None:
            return self.split(jnp.tensordot(self.stacked(x.dtype), x, 1))
        return jnp.where(small.lift(jnp.asarray(self.filled), x.ndim + 1), x[self.index], 0)

    def gather(self, values: Float[Array, "rows parts *batch"]) -> Float[Array, "state *batch"]:
        """`sum_i H_i' v_i`."""
        if self.whole:
            return small.total(values, axis=1)
        if self.matrix is not None:
            return jnp.tensordot(self.stacked(values.dtype).T, self.join(values), 1)
        zeros = jnp.zeros((self.state_size, *values.shape[2:]), values.dtype)
        return zeros.at[np.array(self.coordinates)].add(self.join(values))

    def gather_blocks(self, blocks: Float[Array, "rows rows parts *batch"]) -> Matrices:
        """`sum_i H_i' B_i H_i`, for blocks whose padding is zero."""
        if self.whole:
            return small.total(blocks, axis=2)
        if self.matrix is not None:
            H = self.rows.split(self.stacked(blocks.dtype))
            return jnp.einsum("kia,ijk...,kjb->ab...", H, blocks, H)
        zeros = jnp.zeros((self.state_size, self.state_size, *blocks.shape[3:]), blocks.dtype)
        index = jnp.asarray(self.index)
        return zeros.at[index[:, None], index[None]].add(blocks)


def whole_parts(count: int, size: int) -> Parts:
    return Parts((size,) * count, size, tuple(range(size)) * count)


def read_parts(parts: Any, state_size: int | None = None) -> Parts:
    """Checked parts that cover the state between them."""
    if isinstance(parts, str) or not hasattr(parts, "__len__") or len(parts) == 0:
        raise ValueError("parts must hold a list of coordinates, or a matrix, for each estimate.")
    arrays = [_read_part(part, f"parts[{i}]") for i, part in enumerate(parts)]
    widths = [array.shape[1] for array in arrays if array.ndim == 2]
    if state_size is None:
        state_size = widths[0] if widths else 1 + max(int(array.max()) for array in arrays)
    size = _inputs.as_count(max(state_size, 1) if not widths else state_size, "state_size")
    for i, array in enumerate(arrays):
        if array.ndim == 2 and array.shape[1] != size:
            raise ValueError(
                f"parts[{i}] has {array.shape[1]} columns, but the state has {size} coordinates."
            )
        if array.ndim == 1 and (outside := array[(array < 0) | (array >= size)]).size:
            raise ValueError(
                f"parts[{i}] names coordinate {outside[0]}, which is out of range: the state's "
                f"coordinates are numbered 0 to {size - 1}."
            )
    sizes = tuple(len(array) for array in arrays)
    if not widths:
        joined = np.concatenate(arrays)
        _require_covered(np.unique(joined), size)
        return Parts(sizes, size, tuple(joined.tolist()))
    blocks = [array if array.ndim == 2 else np.eye(size)[array] for array in arrays]
    matrix = _inputs.namespace(blocks).concatenate(blocks)
    if not _inputs.is_traced(matrix):
        _require_covered(np.flatnonzero(matrix.any(0)), size)
        scaled = matrix / np.abs(matrix).max(0)
        scaled /= np.maximum(np.abs(scaled).max(1, keepdims=True), 1e-30)
        if (rank := np.linalg.matrix_rank(scaled)) < size:
            raise ValueError(
                f"The parts cover only {rank} directions of the state's {size}, so a combination "
                "of coordinates is covered by no estimate."
            )
    return Parts(sizes, size, None, jnp.asarray(matrix, _inputs.float_dtype([matrix])))


def _read_part(part: Any, name: str) -> Any:
    array = _inputs.as_array(part, name)
    if array.ndim > 2 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}. Give its coordinates, or a matrix.")
    if array.ndim == 2:
        return array
    if _inputs.is_traced(array):
        raise ValueError(f"{name} lists coordinates, which fix shapes, so it cannot be traced.")
    if array.dtype == bool or (array != np.round(array)).any():
        raise ValueError(f"{name} must list whole numbers. A matrix H_i needs two axes.")
    if len(np.unique(array)) < array.size:
        raise ValueError(f"{name} names a coordinate twice. A matrix H_i needs two axes.")
    return array.astype(int).reshape(-1)


def _require_covered(covered: np.ndarray, size: int) -> None:
    if len(covered) < size:
        first = int(np.argmax(np.append(covered, -1) != np.arange(len(covered) + 1)))
        hint = " They are counted from 0." if first == 0 else ""
        raise ValueError(
            f"No estimate covers coordinate {first}, and the coordinates run up to {size - 1}. "
            f"Is an index in parts missing or out of range?{hint}"
        )
