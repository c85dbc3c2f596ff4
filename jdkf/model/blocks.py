"""Per-node matrices of different heights, held in one array however many nodes there are."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf._inputs import as_index


class Rows:
    """Which rows of the joined measurement belong to which node."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = sizes
        self.starts = np.concatenate([[0], np.cumsum(sizes)]).astype(int)
        self.height = max(*sizes, 1)
        self.filled = np.arange(self.height) < np.array(sizes)[:, None]
        self.owner, self.position = map(as_index, np.nonzero(self.filled))

    def split(self, joined: Any) -> Any:
        """`(meas, ...)` to `(nodes, height, ...)`, padded with zeros."""
        shape = self.filled.shape + joined.shape[1:]
        if self.filled.all():
            return joined.reshape(shape)
        padded = jnp.concatenate([joined, jnp.zeros((1, *joined.shape[1:]), joined.dtype)])
        return padded[np.where(self.filled, self.starts[:-1, None] + np.arange(self.height), -1)]

    def join(self, split: Any) -> Any:
        """The inverse of `split`."""
        if self.filled.all():
            return split.reshape(self.filled.size, *split.shape[2:])
        return split[self.owner, self.position]


rows_of = functools.lru_cache(maxsize=64)(Rows)


class NodeBlocks(eqx.Module):
    """A read-only sequence of one matrix per node.

    Attributes:
        stacked: The blocks on top of each other. Square blocks are padded to one width.
        sizes: The number of rows of each block.
    """

    stacked: Float[Array, "*steps meas columns"]
    sizes: tuple[int, ...] = eqx.field(static=True)
    square: bool = eqx.field(static=True, default=False)

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, node: Any) -> Any:
        if isinstance(node, slice):
            return [self[i] for i in range(len(self))[node]]
        node = range(len(self))[node]
        start, size = rows_of(self.sizes).starts[node], self.sizes[node]
        return self.stacked[..., start : start + size, : size if self.square else None]

    def __iter__(self) -> Iterator[Array]:
        return (self[node] for node in range(len(self)))
