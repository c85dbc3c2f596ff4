"""A sparse product as one node sees it: what it sends, what it hears, and its own rows."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdkf._inputs import as_index
from jdkf.core.radio import AbstractRadio
from jdkf.filters.decentralized.layout import Layout, Stages
from jdkf.linalg.sparse import Support
from jdkf.model.blocks import Rows, rows_of
from jdkf.network.graph import Graph


class Route(NamedTuple):
    """Tables with a row for each link or node. A spare place holds an index out of range.

    Attributes:
        lengths: The numbers on each link: those that its receiver's rows read, once each.
        sent: For each link, which of its sender's values these are.
        entries: For each node, the entries of the matrix that are in its rows.
        rows: For each of those, which of the node's rows it is in.
        reads: And which value it takes, of the node's own and then those heard, place by place.
        height: The most rows at one node.
    """

    lengths: np.ndarray
    sent: np.ndarray
    entries: np.ndarray
    rows: np.ndarray
    reads: np.ndarray
    height: int

    def offer(self, values: Float[Array, "own"]) -> Float[Array, "links size"]:
        """What each link would carry, if these values were its sender's."""
        return values.at[self.sent].get(mode="fill", fill_value=0)

    def swap(
        self, radio: AbstractRadio, values: Float[Array, "own"]
    ) -> tuple[Float[Array, "places size"], Bool[Array, "places size"]]:
        """The neighbours' values and which arrived, by an exchange if any node needs one."""
        if not self.lengths.any():
            shape = (len(radio.links), 0)
            return jnp.zeros(shape, values.dtype), jnp.zeros(shape, bool)
        theirs, arrived = radio.exchange_each(self.offer(values), self.lengths)
        return theirs, jnp.broadcast_to(arrived[:, None], theirs.shape)

    def times(self, index: Array, entries: Array, own: Array, heard: Array) -> Array:
        """A node's rows of the product."""
        mine, rows, reads = (jnp.asarray(t)[index] for t in (self.entries, self.rows, self.reads))
        if not mine.size:
            return jnp.zeros(self.height, own.dtype)
        terms = entries.at[mine].get(mode="clip") * jnp.append(own, heard).at[reads].get(
            mode="clip"
        )
        return jax.ops.segment_sum(terms, rows, self.height)

    def complete(self, index: Array, own: Array, arrived: Array) -> Bool[Array, "rows"]:
        """Which of a node's rows read nothing that was lost."""
        lost = (~arrived).astype(own.dtype)
        return self.times(index, jnp.ones(1, own.dtype), jnp.zeros_like(own), lost) == 0


@functools.lru_cache(maxsize=8)
def routes_of(layout: Layout) -> Stages:
    """The route of each product."""
    pairs = zip(layout.supports, layout.homes, strict=True)
    return Stages(*(_route(layout.graph, support, *homes) for support, homes in pairs))


def _route(
    graph: Graph, support: Support, row_homes: np.ndarray, column_homes: np.ndarray
) -> Route:
    nodes, width = graph.num_nodes, support.shape[1]
    rows, columns = (_grouped(homes, nodes) for homes in (row_homes, column_homes))
    receiver, sender = row_homes[support.rows], column_homes[support.columns]
    far, numbers = sender != receiver, {(j, i): k for k, (j, i) in enumerate(graph.links.tolist())}
    link = np.array([numbers[pair] for pair in zip(sender[far], receiver[far], strict=True)], int)
    carried, which = np.unique(link * width + support.columns[far], return_inverse=True)
    messages, at_nodes = _grouped(carried // width, len(numbers)), _grouped(receiver, nodes)
    reads = columns.position[support.columns]
    reads[far] = columns.height + graph.slots[link] * messages.height + messages.position[which]
    return Route(
        as_index(messages.sizes),
        _table(messages, columns.position[carried % width]),
        _table(at_nodes, np.arange(len(support))),
        _table(at_nodes, rows.position[support.rows]),
        _table(at_nodes, reads),
        rows.height,
    )


def _grouped(ascending: np.ndarray, count: int) -> Rows:
    return rows_of(tuple(np.bincount(ascending, minlength=count).tolist()))


def _table(groups: Rows, values: np.ndarray) -> np.ndarray:
    table = np.full(groups.filled.shape, np.iinfo(np.int32).max, np.int32)
    table[groups.filled] = values
    return table[:, : groups.height * bool(len(values))]
