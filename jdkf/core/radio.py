"""How a node's messages reach its neighbours: the interface, and the simulated network."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool, Float, Int

from jdkf._compile import require_fits
from jdkf.core import mixing, weights
from jdkf.linalg import small
from jdkf.network.graph import Graph

AXIS = "jdkf nodes"


class AbstractRadio(abc.ABC):
    """One node's end of the links during one step. A message is a pytree.

    Its arrays are sent. A Python number in it is the same at every node, and costs nothing.
    """

    def __init__(self, graph: Graph, index: Array, dtype: Any) -> None:
        self.graph, self.index, self.dtype = graph, index, dtype
        self._level = get_opaque_trace_state()

    @abc.abstractmethod
    def exchange(self, message: Any, send: Any) -> tuple[Any, Bool[Array, "places"]]:
        """The neighbours' messages, which are zero where none arrived, and which did."""

    @abc.abstractmethod
    def exchange_each(
        self, values: Float[Array, "links size"], lengths: np.ndarray | None = None
    ) -> tuple[Array, Array]:
        """`exchange`, with another message on each link. Only the node's own links' rows count.

        With `lengths`, a link carries only so many numbers, and the rest of its row must be zero.
        """

    @abc.abstractmethod
    def total(self, message: Any) -> Any:
        """The sum of the node's own message and all that arrived."""

    @abc.abstractmethod
    def average(self, message: Any, taken: weights.LinkWeights, rounds: float) -> Any:
        """The message after some rounds of consensus with these weights."""

    @property
    def links(self) -> Int[Array, "places"]:
        """The row of `network.links` at each place, or one past the last for a spare place."""
        return jnp.asarray(self.graph.incoming[0].T)[self.index]

    def at_places(self, values: Array) -> Array:
        """From a value per link to one per place. A spare place gets zero."""
        return jnp.concatenate([values, jnp.zeros((1, *values.shape[1:]), values.dtype)])[
            self.links
        ]

    def size_of(self, message: Any) -> int:
        """The numbers that a message costs."""
        if get_opaque_trace_state() != self._level:
            raise ValueError(
                "A node cannot talk from inside jax.lax.scan, fori_loop, while_loop, cond, jit or "
                "vmap, where its messages could not be counted. Use a Python loop, "
                "node.average(rounds=...), or node.exchange(send=...)."
            )
        return sum(leaf.size for leaf in jax.tree.leaves(message) if eqx.is_array(leaf))


def where_arrived(arrived: Array, values: Array) -> Array:
    return jnp.where(small.lift(arrived, values.ndim), values, jnp.zeros_like(values))


def blend(taken: Array, own: Any, theirs: Any) -> Any:
    """A node's average of its own message and those at its places, which have these weights."""
    return jax.tree.map(
        lambda mine, others: (1 - taken.sum()) * mine + jnp.tensordot(taken, others, 1), own, theirs
    )


class SimulatedRadio(AbstractRadio):
    """For a node that is one of all, under a `vmap` along `AXIS`.

    Gathering all nodes' values costs nothing there, and leaves them unmapped. So sums and averages
    are worked out once, along the links.

    Attributes:
        rounds: The exchanges so far.
        most: The numbers that it may have sent on each link.
        sent: The numbers that it did send, which is a Python number if it is sure.
    """

    def __init__(self, graph: Graph, index: Array, dtype: Any, delivered: Array | None) -> None:
        super().__init__(graph, index, dtype)
        self.delivered = jnp.ones(len(graph.links), bool) if delivered is None else delivered
        self.rounds: float = 0
        self.most: float = 0
        self.sent: Any = 0

    def exchange(self, message: Any, send: Any) -> tuple[Any, Array]:
        graph, size = self.graph, self._count(message, 1, send)
        shape = (graph.num_nodes, int(graph.degrees.max()), size)
        require_fits("node.exchange", shape, self.dtype, "node.sum and node.average pad nothing.")
        senders, arrived = (
            jnp.asarray(graph.incoming[1].T)[self.index],
            self.at_places(self.delivered),
        )
        if send is not True:
            arrived &= _gathered(send)[senders]
        return jax.tree.map(
            lambda x: where_arrived(arrived, _gathered(x)[senders]), message
        ), arrived

    def exchange_each(self, values: Array, lengths: Any = None) -> tuple[Array, Array]:
        self._count(jnp.zeros(values.shape[1]), 1)
        sent, arrived = self.graph.senders == self.index, self.at_places(self.delivered)
        values = jax.lax.psum(where_arrived(sent, values), AXIS)
        return where_arrived(arrived, self.at_places(values)), arrived

    def total(self, message: Any) -> Any:
        self._count(message, 1)

        def add(values: Array) -> Array:
            ones = jnp.ones((self.graph.num_nodes, 1), self.dtype)
            each = mixing.Weights(ones, self.delivered[:, None].astype(self.dtype))
            if mixing.is_dense(self.graph, each):
                return mixing.mix(self.graph, each, values)
            heard = jnp.where(self.delivered[:, None], mixing.take(values, self.graph.senders), 0)
            return values + mixing.collect(self.graph, heard)

        return self._over_all(add, message)

    def average(self, message: Any, taken: weights.LinkWeights, rounds: float) -> Any:
        self._count(message, rounds)
        graph = self.graph
        each = weights.one_round(graph, taken.astype(self.dtype), self.delivered[:, None])
        if rounds < math.inf:
            return self._over_all(lambda x: mixing.repeat(graph, each, x, int(rounds)), message)
        matrix = mixing.limit(graph, each)
        return self._over_all(lambda values: mixing.multiply(matrix, values), message)

    def _over_all(self, function: Any, message: Any) -> Any:
        def apply(leaf: Any) -> Array:
            values = jnp.moveaxis(_gathered(jnp.asarray(leaf, self.dtype)), 0, -1)[..., None]
            return jnp.moveaxis(function(values)[..., 0], -1, 0)[self.index]

        return jax.tree.map(apply, message)

    def _count(self, message: Any, rounds: float, send: Any = True) -> int:
        size = self.size_of(message)
        numbers = size * rounds if size else 0
        self.rounds, self.most = self.rounds + rounds, self.most + numbers
        self.sent += numbers if send is True else jnp.where(send, numbers, 0).astype(self.dtype)
        return size


def _gathered(value: Any) -> Array:
    return jax.lax.all_gather(jnp.asarray(value), AXIS)
