"""Running one real node, over a transport that the user owns."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jdkf import _inputs
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.core.program import AbstractProgram
from jdkf.deployment import replay
from jdkf.deployment.replay import Incoming, Outgoing
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.model import Model, NonlinearModel
from jdkf.network import Network
from jdkf.network.graph import Graph

Exchange = Callable[[np.ndarray], Mapping[int, Any]]


def deploy(
    filter: AbstractFilter,
    model: Model | NonlinearModel,
    index: int,
    exchange: Exchange,
    *,
    key: PRNGKeyArray | None = None,
) -> "DeployedNode":
    """One node of a filter, which takes its own measurements and gives the numbers of `run`.

    Args:
        filter: A filter that needs only the node's sensor and its neighbours' messages.
        model: The whole model. The node uses what all share, and its own rows.
        index: The node's number.
        exchange: Called for each of a step's exchanges, in order. It gets a flat NumPy vector to
            send, and returns `{neighbour: vector}` for those of the same exchange that arrived. An
            empty vector stands for silence. A message that is malformed or not finite counts as
            lost, with a warning.
        key: For a program that uses `node.key`. With one key at all nodes, they draw as in `run`.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, None], R=1, x0=0, P0=1)
        >>> filter_ = jdkf.WeightedFilter(jdkf.Network.path(2), [0.5, None], {(1, 0): 1.0})
        >>> relay = jdkf.deploy(filter_, model, 1, lambda message: {0: [3.0]})
        >>> relay.step([]).mean.tolist()
        [3.0]
    """
    checks.require_filter(filter)
    if not isinstance(inner := filter.unwrapped()[0], AbstractProgram):
        raise TypeError(f"{type(inner).__name__} cannot be deployed: {inner.why_not_deployable()}.")
    checks.admit(filter, model)
    if (index := _inputs.as_count(index, "index", 0)) >= model.num_nodes:
        raise ValueError(f"index is {index}, but the nodes are 0 to {model.num_nodes - 1}.")
    if not callable(exchange):
        raise TypeError("exchange must be a function from a vector to {neighbour: vector}.")
    return DeployedNode(
        filter, model, index, exchange, checks.key_for(filter, model, key, replayed=True)
    )


class DeployedNode:
    """What `deploy` returns. It is compiled already, so its first step is as quick as any.

    Attributes:
        index: The node's number.
        senders: The neighbours that it hears, in ascending order.
        receivers: Those that hear it. With short messages or parts, the vector to send holds the
            numbers for each in turn. A receiver takes the whole vector, or just its own numbers.
        lengths: For each exchange of a step, how many numbers each of `receivers` takes.
    """

    index: int
    senders: tuple[int, ...]
    receivers: tuple[int, ...]
    lengths: tuple[tuple[int, ...], ...]

    def __init__(self, filter_: Any, model: Any, index: int, exchange: Exchange, key: Any) -> None:
        network = checks.network_of(filter_) or Network(model.num_nodes, [])
        graph, self.index, self._exchange = network.graph, index, exchange
        into = np.flatnonzero(graph.receivers == index)
        self._slots = dict(
            zip(graph.senders[into].tolist(), graph.slots[into].tolist(), strict=True)
        )
        self._audiences = {node: _links_out(graph, node) for node in (index, *self._slots)}
        self.senders, self.receivers = tuple(sorted(self._slots)), tuple(self._audiences[index])
        number, noise = jnp.asarray(index, jnp.int32), filter_.noise_size(model)
        program, manner = filter_.unwrapped()
        self._size = (program.part_sizes() or [model.state_size] * model.num_nodes)[index]
        self._place = replay.Place(program, model, network, number, key, noise, manner)
        self._state, self._steps = replay.begin(self._place), 0
        self._gaps = np.full(model.rows.height, np.nan, model.dtype)
        arguments = self._place, self._state, np.int32(0), self._gaps
        outbox, places = (
            eqx.filter_eval_shape(replay.play, *arguments, None)[0],
            graph.degrees.max(),
        )
        self._shapes = [(places, outgoing.values.shape[-1]) for outgoing in outbox]
        self._lengths = [np.asarray(x.lengths) for x in replay.play(*arguments, self._silence())[0]]
        out = list(self._audiences[index].values())
        self.lengths = tuple(tuple(lengths[out].tolist()) for lengths in self._lengths)

    def step(self, y: Any) -> Estimate:
        """Take one measurement, make the step's exchanges, and return the node's estimate.

        `y` has the node's own rows, with NaN for a gap, or is `None` if all are missing. A node
        that holds a part of the state returns that part. If this raises an error, the node is as it
        was before the step.
        """
        filter_, model = self._place[:2]
        model.require_steps(self._steps + 1)
        inbox = self._silence()
        arguments = self._place, self._state, np.int32(self._steps), self._read(y)
        for number in range(len(inbox)):
            inbox[number] = self._swap(replay.play(*arguments, inbox)[0][number], number)
        _, state, estimate = replay.play(*arguments, inbox)
        checks.require_finite(filter_, model, estimate)
        self._state, self._steps = state, self._steps + 1
        if len(estimate.mean) == self._size:
            return estimate
        return unchecked_estimate(jax.device_put(np.asarray(estimate.mean)[: self._size]), None)

    def _silence(self) -> list[Incoming]:
        dtype = self._gaps.dtype
        return [Incoming(np.zeros(s, dtype), np.zeros(s[0], bool)) for s in self._shapes]

    def _read(self, y: Any) -> np.ndarray:
        rows, padded = self._place.model.sizes[self.index], self._gaps.copy()
        if y is not None:
            y = _inputs.as_array(y, "y", allow_nan=True)
            if y.size != rows or np.squeeze(y).ndim > 1:
                raise ValueError(f"y has shape {y.shape}, but node {self.index} has {rows} rows.")
            padded[:rows] = _inputs.to_device(y.ravel(), "y", padded.dtype)
        return padded

    def _swap(self, outgoing: Outgoing, number: int) -> Incoming:
        message = np.array(outgoing.values)
        per_link, incoming = message.ndim == 2, self._silence()[number]
        if per_link:
            lengths = np.array(self.lengths[number], int)[:, None]
            message = message[: len(lengths)][np.arange(message.shape[1]) < lengths]
        received = self._exchange(message if outgoing.send else message[:0])
        if not isinstance(received, Mapping):
            raise TypeError(
                f"exchange must return a dict {{neighbour: vector}}, not {type(received).__name__}."
            )
        for sender, value in received.items():
            try:
                vector = self._decode(sender, value, self._lengths[number], per_link)
            except ValueError as error:
                _inputs.warn(f"Node {self.index} counts a message from {sender!r} as lost: {error}")
                continue
            if vector is not None:
                slot = self._slots[sender]
                incoming.values[slot, : vector.size], incoming.arrived[slot] = vector, True
        return incoming

    def _decode(self, sender: Any, value: Any, lengths: Any, per_link: bool) -> np.ndarray | None:
        """The numbers meant for this node, or `None` for silence."""
        if sender not in self._slots:
            raise ValueError(f"it hears only {self.senders}.")
        if value is None:
            return None
        vector, audience = _inputs.as_array(value, "it"), self._audiences[sender]
        size, all_ = int(lengths[audience[self.index]]), lengths[list(audience.values())]
        if size and not vector.size:
            return None
        if per_link and vector.shape == (all_.sum(),):
            vector = np.split(vector, np.cumsum(all_))[list(audience).index(self.index)]
        if vector.ndim > 1 or vector.size != size:
            raise ValueError(f"it has shape {vector.shape}, and not {(size,)}.")
        if (np.abs(vector) > np.finfo(self._gaps.dtype).max).any():
            raise ValueError(f"it overflows {self._gaps.dtype}.")
        return vector


def _links_out(graph: Graph, node: int) -> dict[int, int]:
    """The link to each of a node's receivers, in ascending order of these."""
    links = np.flatnonzero(graph.senders == node)
    return dict(sorted(zip(graph.receivers[links].tolist(), links.tolist(), strict=True)))
