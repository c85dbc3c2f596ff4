"""The limit of consensus on information, as fixed gains. It works along the links.

Its covariances bound the true ones, so a limit that is finite belongs to a stable filter. A short
message carries the information of `M z` alone.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jdkf.core import mixing
from jdkf.core.weights import rule_weights
from jdkf.filters.weighted import arrays
from jdkf.filters.weighted.arrays import Arrays, definite
from jdkf.linalg import psd, small
from jdkf.linalg.doubling import sandwich
from jdkf.linalg.iterate import iterate
from jdkf.model import Model
from jdkf.network import Network


def limit(model: Model, network: Network, send: Array | None, most: int) -> tuple[Arrays, Array]:
    """The gains at the limit or after `most` steps, and whether no variance was still growing."""
    graph, dtype, typical = network.graph, model.dtype, arrays.typical_variances(model)
    C, R = (matrices[..., None] for matrices in model.node_sensors())
    A, Q = small.lift(model.A, 4), small.lift(model.Q, 4)
    taken = jnp.asarray(rule_weights(graph, "metropolis"), dtype)[None, None, :, None]
    M = None if send is None else jnp.moveaxis(send, 0, -1)[..., None]
    level = float(jnp.finfo(dtype).eps) ** 0.6

    def step(cov: Array) -> tuple[Array, Arrays]:
        cov = definite(sandwich(A, cov) + Q, typical)
        cross = small.matmul(cov, small.transpose(C))
        K = small.matmul(cross, psd.inverse(definite(small.matmul(C, cross) + R)))
        keep = small.identity_like(cov) - small.matmul(K, C)
        cov = definite(sandwich(keep, cov) + sandwich(K, R), typical)
        information = psd.inverse(cov)
        if M is None:
            offered = gain = taken * mixing.take(information, graph.senders)
        else:
            sent = definite(sandwich(M, mixing.take(cov, graph.senders)))
            gain = taken * small.matmul(small.transpose(M), psd.inverse(sent))
            offered = small.matmul(gain, M)
        kept = (1 - mixing.collect(graph, taken)) * information
        cov = psd.inverse(definite(kept + mixing.collect(graph, offered)))
        receive = small.matmul(mixing.take(cov, graph.receivers), gain)
        return cov, Arrays(model.rows.join(K[..., 0].T), jnp.moveaxis(receive[..., 0], -1, 0), send)

    def advance(carry: Any) -> tuple[Any, Array]:
        cov, found = step(carry[0])
        change = small.diagonal(cov) / small.diagonal(carry[0]) - 1
        return (cov, found, change.max() <= max(1e-5, 10 * level)), ~(jnp.abs(change) > level).any()

    size = model.state_size
    cov = jnp.broadcast_to(small.lift(jnp.diag(typical), 4), (size, size, model.num_nodes, 1))
    receive = jnp.zeros((len(graph.links), size, size if send is None else send.shape[1]), dtype)
    blank = Arrays(jnp.zeros((model.measurement_size, size), dtype), receive, send)
    return iterate(advance, (cov, blank, jnp.zeros((), bool)), most)[0][1:]
