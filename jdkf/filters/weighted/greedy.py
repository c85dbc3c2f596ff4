"""Greedy BLUE, made to settle by a little independent noise before each exchange.

Relays hold equal estimates, so some differences between neighbours have no variance. Plain BLUE
gives those arbitrary weights, which may be unstable, and it can cycle for ever. With the noise,
every difference has a variance, so every weight matters and every covariance can be inverted.

Matrices here have the nodes first. `joint` is the covariance of all nodes' errors.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf.filters.weighted import arrays
from jdkf.filters.weighted.arrays import Arrays
from jdkf.linalg import psd, small
from jdkf.linalg.iterate import iterate
from jdkf.model import Model
from jdkf.network import Network

Joint = Float[Array, "nodes state nodes state"]

# A start need not be at its limit. This much change in a step's variances is near enough.
LEVEL = 1e-6
# For this many steps, short messages turn towards what their receiver lacks, by this share a step.
TURNING_STEPS, TURN = 100, 0.3


def _definite(covs: Array, typical: Array | None = None) -> Array:
    return jnp.moveaxis(arrays.definite(jnp.moveaxis(covs, 0, -1), typical), -1, 0)


def _divide(numerators: Array, covs: Array) -> Array:
    """`numerators @ inverse(covs)`. A variable with no variance gets zero."""
    empty = jnp.diagonal(covs, axis1=1, axis2=2) <= 0
    identity = jnp.eye(covs.shape[-1], dtype=covs.dtype)[None]
    covs = jnp.where(empty[:, None], identity, _definite(covs))
    numerators = jnp.where(empty[:, None], 0, numerators)
    return small.in_turn(psd.solve_definite, covs, numerators.mT).mT


def _best(cross: Array, cov: Array, chances: Array, size: int) -> tuple[Array, Array, Array]:
    """The gain that best predicts from signals that each arrive with some chance.

    Runs of `size` signals arrive together. It also returns the mean gain, and the covariance that
    the failures add.
    """
    together = np.kron(np.eye(cov.shape[-1] // size), np.ones((size, size))).astype(bool)
    failures = jnp.where(together[None], cov * (chances * (1 - chances))[:, None], 0)
    chances = chances[:, None]
    gain = _divide(cross * chances, chances.mT * cov * chances + failures)
    return gain, gain * chances, gain @ failures @ gain.mT


def _own(joint: Joint) -> Array:
    nodes = np.arange(len(joint))
    return joint[nodes, :, nodes]


def _with_own(joint: Joint, covs: Array) -> Joint:
    nodes = np.arange(len(joint))
    return joint.at[nodes, :, nodes].set(covs)


def _sandwich(matrix: Array, joint: Joint) -> Joint:
    flat = matrix.reshape(len(joint) * joint.shape[1], -1)
    return (flat @ joint.reshape(flat.shape) @ flat.T).reshape(joint.shape)


def _correct(model: Model, joint: Joint, chances: Array, typical: Array) -> tuple[Joint, Array]:
    """Each node's prediction and update, and its gain."""
    rows, identity = model.rows, jnp.eye(model.state_size, dtype=model.dtype)[None]
    C, R = (jnp.moveaxis(matrices, -1, 0) for matrices in model.node_sensors())
    joint = jnp.einsum("ab,ibjc,dc->iajd", model.A, joint, model.A) + model.Q[None, :, None]
    own = _definite(_own(joint), typical)
    gain, mean, failures = _best(own @ C.mT, C @ own @ C.mT + R, rows.split(chances), 1)
    keep, noise = identity - mean @ C, rows.split(rows.split(model.dense_R).transpose(2, 0, 1))
    joint = jnp.einsum("iab,ibjc,jdc->iajd", keep, _with_own(joint, own), keep)
    joint += jnp.einsum("iar,irjs,jds->iajd", mean, noise, mean)
    return _with_own(joint, _own(joint) + failures), gain


def limit(
    model: Model,
    network: Network,
    missing: Array | None,
    noise: Array,
    send: Array | None,
    turning: Array,
    most: int,
) -> Arrays:
    """The gains once the recursion is level, or after `most` steps.

    Args:
        noise: The share of each node's own covariance that is added before an exchange.
        send: The first message maps, or `None` for whole estimates.
        turning: Whether the message maps may change.
    """
    graph, dtype, typical = network.graph, model.dtype, arrays.typical_variances(model)
    nodes, state = model.num_nodes, model.state_size
    size = state if send is None else send.shape[1]
    links, senders = (table.T for table in graph.incoming)
    if not len(graph.links):
        # One spare place each, since the tables must not be empty.
        links, senders = np.zeros((nodes, 1), int), np.arange(nodes)[:, None]
    places, here = links.shape[1], np.arange(nodes)[:, None]
    identity = jnp.eye(state, dtype=dtype)

    def table(values: Array) -> Array:
        return jnp.concatenate([values, jnp.zeros((1, *values.shape[1:]), dtype)])[links]

    def of_links(values: Array) -> Array:
        return values[graph.receivers, graph.slots]

    loss = jnp.zeros(len(graph.links), dtype) if network.loss is None else network.loss
    arrives = jnp.repeat(table(1 - loss.astype(dtype)), size, axis=1)
    seen = jnp.ones(model.measurement_size, dtype) - (0 if missing is None else missing)

    def exchange(joint: Joint, maps: Array, turn: Array) -> tuple[Joint, Array, Array]:
        # With c_l = z_j - z_i on each link l into node i: cov(c_l, e_i) and cov(c_l, c_m).
        own, between = _own(joint), joint[senders[:, :, None], :, senders[:, None]]
        cross = joint[senders, :, here] - own[:, None]
        cov = between - cross[:, :, None] - cross.mT[:, None] - own[:, None, None]
        cov = jnp.where((senders != here)[:, :, None, None, None], cov, 0)
        sent = jnp.einsum("ilka,ilmab,imqb->ilkmq", maps, cov, maps)
        gain, mean, failures = _best(
            -(maps @ cross).reshape(nodes, -1, state).mT,
            sent.reshape(nodes, places * size, -1),
            arrives,
            size,
        )
        gain, mean = (g.reshape(nodes, state, places, size).swapaxes(1, 2) for g in (gain, mean))
        weights = mean @ maps
        matrix = jnp.zeros_like(joint).at[here, :, senders].add(weights)
        joint = _sandwich(_with_own(matrix, identity[None] - weights.sum(1)), joint)
        joint = _with_own(joint, _own(joint) + failures)
        if send is not None:
            left = cross.mT + jnp.einsum("imab,imlbc->ilac", weights, cov)
            spread = cov[:, np.arange(places), np.arange(places)]
            maps = _turned(maps, gain, mean, left, spread, _own(joint), turn)
        return joint, gain, maps

    def advance(carry: tuple[Any, ...]) -> tuple[tuple[Any, ...], Array]:
        step, before, maps, _ = carry
        joint, gain = _correct(model, before, seen, typical)
        joint = _with_own(joint, (1 + noise) * _definite(_own(joint), typical))
        turn = turning & (step < TURNING_STEPS)
        joint, receive, turned = exchange(joint, maps, turn)
        found = Arrays(
            model.rows.join(gain.mT), of_links(receive), None if send is None else of_links(maps)
        )
        new, old = (jnp.diagonal(_own(cov), axis1=1, axis2=2) for cov in (joint, before))
        level = max(LEVEL, 100 * float(jnp.finfo(dtype).eps))
        moving = (jnp.abs(new - old) > level * new).any()
        joint = (joint + joint.transpose(2, 3, 0, 1)) / 2
        return (step + 1, joint, turned, found), ~(moving | turn)

    first = jnp.broadcast_to(identity, (len(graph.links), state, state)) if send is None else send
    blank = jnp.zeros((model.measurement_size, state), dtype), jnp.zeros_like(first.mT)
    joint = jnp.broadcast_to(jnp.diag(typical)[None, :, None], (nodes, state) * 2)
    start = (jnp.zeros((), jnp.int32), joint, table(first), Arrays(*blank, send))
    return iterate(advance, start, most)[0][3]


def _turned(
    maps: Array, gain: Array, mean: Array, left: Array, spread: Array, own: Array, turn: Array
) -> Array:
    """A damped Gauss-Newton step of each link's `M` on its receiver's relative error.

    `left` is the covariance of that error with the link's difference, whose own is `spread`.
    """
    given = maps, gain, mean, left, spread, jnp.broadcast_to(own[:, None], spread.shape)
    M, G, mean, left, spread, own = (x.reshape(-1, *x.shape[2:]) for x in given)
    weighed, sent = _divide(G.mT, own), M @ spread @ M.mT
    identity = jnp.broadcast_to(jnp.eye(M.shape[1], dtype=M.dtype), sent.shape)
    # Without the second term, a link of no use would take an enormous step.
    curvature = weighed @ G + 0.01 * _divide(identity, sent)
    slope = _divide(weighed @ (left + (G - mean) @ M @ spread), spread)
    return jnp.where(turn, (M - TURN * _divide(slope.mT, curvature).mT).reshape(maps.shape), maps)
