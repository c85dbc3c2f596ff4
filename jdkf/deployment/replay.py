"""A node's step as a pure function of the messages that have arrived so far.

A step is played once for each of its exchanges, to learn what to send, and again for its result.
So no compiled program waits for the network, and the user's transport runs in the user's thread.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jdkf._compile import compiled
from jdkf.core import checks
from jdkf.core.draws import injected_noise
from jdkf.core.manner import Manner
from jdkf.core.node import Node
from jdkf.core.program import first_state, take_turn
from jdkf.core.radio import AbstractRadio, blend, where_arrived
from jdkf.core.share import View
from jdkf.core.weights import LinkWeights
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.model import Model
from jdkf.network import Network
from jdkf.network.graph import Graph


class Incoming(NamedTuple):
    """The messages of one exchange by place, with zero for a lost one, and which arrived."""

    values: Any
    arrived: Any


class Outgoing(NamedTuple):
    """One message for all neighbours, or a row for each place in `outgoing_links`.

    `lengths` says how many of these numbers each link of the network carries.
    """

    values: Float[Array, "*places size"]
    send: Bool[Array, ""]
    lengths: Int[Array, "links"]


def outgoing_links(graph: Graph) -> np.ndarray:
    """Each node's links out, by ascending receiver. A spare place holds link 0."""
    order = np.lexsort((graph.receivers, graph.senders))
    counts = np.bincount(graph.senders, minlength=graph.num_nodes)
    table = np.zeros((graph.num_nodes, counts.max()), np.int32)
    table[np.arange(counts.max()) < counts[:, None]] = order
    return table


class ReplayRadio(AbstractRadio):
    """Notes what is sent, and answers from `inbox`. Without one, nothing arrives."""

    def __init__(
        self, graph: Graph, index: Array, dtype: Any, inbox: list[Incoming] | None
    ) -> None:
        super().__init__(graph, index, dtype)
        self.inbox = inbox
        self.outbox: list[Outgoing] = []

    def exchange(self, message: Any, send: Any) -> tuple[Any, Array]:
        self.size_of(message)
        leaves, layout = jax.tree.flatten(message)
        flat = [jnp.ravel(leaf).astype(self.dtype) for leaf in leaves if eqx.is_array(leaf)]
        values, arrived = self._swap(jnp.concatenate([jnp.zeros(0, self.dtype), *flat]), send)
        pieces = iter(jnp.split(values, np.cumsum([len(x) for x in flat], dtype=int), axis=1))

        def received(leaf: Any) -> Array:
            if not eqx.is_array(leaf):
                return where_arrived(arrived, jnp.full(len(arrived), leaf))
            return next(pieces).reshape(len(arrived), *leaf.shape).astype(leaf.dtype)

        return jax.tree.unflatten(layout, map(received, leaves)), arrived

    def exchange_each(self, values: Array, lengths: Any = None) -> tuple[Array, Array]:
        mine = values[jnp.asarray(outgoing_links(self.graph))[self.index]]
        return self._swap(mine, True, lengths)

    def total(self, message: Any) -> Any:
        def add(mine: Any, theirs: Array) -> Array:
            return jnp.asarray(mine, self.dtype) + theirs.astype(self.dtype).sum(0)

        return jax.tree.map(add, message, self.exchange(message, True)[0])

    def average(self, message: Any, taken: LinkWeights, rounds: float) -> Any:
        checks.require_finite_rounds(rounds)
        taken, sent = self.at_places(taken.astype(self.dtype)), eqx.filter(message, eqx.is_array)
        for _ in range(int(rounds)):
            theirs, arrived = self.exchange(sent, True)
            sent = blend(where_arrived(arrived, taken), sent, theirs)
        return jax.tree.map(lambda x: jnp.asarray(x, self.dtype), eqx.combine(sent, message))

    def _swap(self, values: Array, send: Any, lengths: Any = None) -> Incoming:
        lengths = np.full(len(self.graph.links), values.shape[-1]) if lengths is None else lengths
        self.outbox.append(Outgoing(values, jnp.asarray(send), jnp.asarray(lengths, jnp.int32)))
        if self.inbox is not None:
            return self.inbox[len(self.outbox) - 1]
        places = len(self.links)
        return Incoming(jnp.zeros((places, values.shape[-1]), self.dtype), jnp.zeros(places, bool))


class Place(NamedTuple):
    """Which node of what. `noise` is the count of random numbers that a step takes from `key`."""

    program: Any
    model: Model
    network: Network
    number: Array
    key: Array | None
    noise: int
    manner: Manner

    def node(self, step: Any, inbox: list[Incoming] | None) -> tuple[Node, ReplayRadio]:
        now = self.model.at(step)
        radio = ReplayRadio(self.network.graph, self.number, now.dtype, inbox)
        noise = injected_noise(self.key, step, (self.noise, 1), now.dtype)[:, 0]
        view = View(now, now.b, self.number, self.manner)
        return Node(view, radio, noise if self.noise else None), radio


@compiled
def begin(place: Place) -> Any:
    return first_state(place.program, place.node(0, None)[0], place.model.x0, place.model.P0)


@compiled
def play(
    place: Place, state: Any, step: Any, y: Any, inbox: list[Incoming] | None
) -> tuple[list[Outgoing], Any, Estimate]:
    """What each exchange sends, the next state and the report, as far as `inbox` decides them."""
    node, radio = place.node(step, inbox)
    state, estimate, verdicts = take_turn(place.program, node, place.network.latency, state, y)
    return radio.outbox, state, unchecked_estimate(estimate.mean, estimate.cov, verdicts)
