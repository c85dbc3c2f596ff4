"""Who attacks, and what they see of a real exchange."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.core import checks
from jdkf.filters.private import PrivateFilter
from jdkf.network import Network


class Transcript(eqx.Module):
    """Everything that the attackers see in one step, and nothing else.

    Attributes:
        attackers: The attacking nodes, in ascending order.
        senders: The attackers and their neighbours, in ascending order.
        public: The attackers' own public substates at the start of each round.
        private: Their own private substates.
        messages: What each sender sends in each round. An attacker's own message, less its public
            substate, is its noise.
    """

    attackers: tuple[int, ...] = eqx.field(static=True)
    senders: tuple[int, ...] = eqx.field(static=True)
    public: Float[Array, "rounds attackers state"]
    private: Float[Array, "rounds attackers state"]
    messages: Float[Array, "rounds senders state"]


def record(filter: PrivateFilter, values: Any, attackers: Any, key: PRNGKeyArray) -> Transcript:
    """Play every round of one step's exchange, and keep what the attackers see.

    Args:
        filter: The filter whose protocol the nodes follow.
        values: Each node's secret `psi`, `(nodes, state)`.
        attackers: A node, or a list of nodes that pool what they know.
        key: A JAX random key, for the split and the noise.

    Examples:
        >>> import jax, jdkf
        >>> filter_ = jdkf.PrivateFilter(jdkf.Network.ring(5), noise_std=1)
        >>> jdkf.privacy.record(filter_, [1, 2, 3, 4, 5], [4], jax.random.key(0)).senders
        (0, 3, 4)
    """
    network = require_private(filter).network
    dtype = _inputs.float_dtype([filter, values])
    array = _inputs.as_array(values, "values")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or len(array) != network.num_nodes:
        raise ValueError(f"values has shape {array.shape}. Give ({network.num_nodes}, state).")
    filter.require_size(array.shape[1])
    key = _inputs.as_key(key, "the noise of an exchange")
    return _record(filter, jnp.asarray(array, dtype), read_attackers(attackers, network), key)


@compiled
def _record(
    filter_: PrivateFilter, values: Array, attackers: tuple[int, ...], key: PRNGKeyArray
) -> Transcript:
    normals = jax.random.normal(key, (filter_.rounds + 1, *values.shape, 1), values.dtype)
    protocol = filter_.protocol(values.shape[1], values.dtype)
    public, private, messages = protocol.play(values[..., None], normals[0], normals[1:])[1]
    senders = overheard(filter_.network, attackers)
    own = np.array(attackers)
    seen = (public[:, own], private[:, own], messages[:, np.array(senders)])
    return Transcript(attackers, senders, *(array[..., 0] for array in seen))


def exposed(network: Network, attackers: Any) -> list[int]:
    """The honest nodes whose every neighbour is an attacker.

    The attackers see all that such a node sends and receives. Its noise cancels over the rounds, so
    no setting gives it lasting privacy.

    Examples:
        >>> import jdkf
        >>> jdkf.privacy.exposed(jdkf.Network.path(4), attackers=[1])
        [0]
    """
    graph = checks.as_network(network).graph
    honest = ~np.isin(np.arange(graph.num_nodes), read_attackers(attackers, network))
    sheltered = np.bincount(graph.receivers, honest[graph.senders], graph.num_nodes) > 0
    return np.flatnonzero(honest & ~sheltered & (graph.degrees > 0)).tolist()


def overheard(network: Network, attackers: tuple[int, ...]) -> tuple[int, ...]:
    graph = network.graph
    return tuple(np.union1d(graph.senders[np.isin(graph.receivers, attackers)], attackers).tolist())


def read_attackers(attackers: Any, network: Network) -> tuple[int, ...]:
    if _inputs.is_traced(attackers):
        raise ValueError("attackers fixes what is seen, so it cannot be traced.")
    nodes = _inputs.as_vector(
        sorted(attackers) if isinstance(attackers, set) else attackers, "attackers"
    )
    if nodes.size == 0 or nodes.dtype == bool:
        raise ValueError("attackers must list the number of at least one node.")
    for node in nodes[~np.isin(nodes, np.arange(network.num_nodes))][:1]:
        raise ValueError(
            f"attackers names node {node:g}, but the nodes are numbered "
            f"0 to {network.num_nodes - 1}."
        )
    return tuple(np.unique(nodes).astype(int).tolist())


def require_private(filter_: Any) -> PrivateFilter:
    if not isinstance(filter_, PrivateFilter):
        raise TypeError(f"filter must be a PrivateFilter, not {type(filter_).__name__}.")
    if checks.is_lossy(filter_):
        checks.require_loss_support(filter_)
    return filter_
