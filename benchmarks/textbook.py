"""The filters written by hand for one network, as someone who wants speed would write them.

`xp` is `numpy` or `jax.numpy`. Gains are planned once and multiplied out, so that a step of all
nodes and many runs is `F @ x + K @ y`. The runs lie along the last axis.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def linear(gains, x, y, key):
    x = gains[0] @ x + gains[1] @ y
    return x, x


class Filter(NamedTuple):
    """`plan(memory)` gives the next memory and the gains. `apply` gives means and estimates."""

    memory: Any
    plan: Callable
    means: Any
    apply: Callable = linear


def plain(model, network, xp):
    """The arrays of a model whose nodes have equally many rows."""
    N, n, rows = model.num_nodes, model.state_size, model.sizes[0]
    linked, R = np.zeros((N, N)), np.asarray(model.dense_R)
    linked[tuple(network.links.T)] = 1
    arrays = {
        "A": model.A,
        "Q": model.Q,
        "C": model.C.stacked,
        "R": R,
        "x0": model.x0[:, None],
        "P0": model.P0,
        "Ci": np.reshape(model.C.stacked, (N, rows, n)),
        "Ri": np.einsum("iaib->iab", R.reshape(N, rows, N, rows)),
        "linked": linked,
        "nodes": np.eye(N),
        "eye": np.eye(n),
        "metropolis": linked / (1 + np.maximum.outer(linked.sum(1), linked.sum(1))),
        **{
            f"root_{k}": np.linalg.cholesky(v)
            for k, v in {"Q": model.Q, "R": R, "P0": model.P0}.items()
        },
    }
    arrays = {name: np.asarray(array, model.dtype) for name, array in arrays.items()}
    on_device = {name: xp.asarray(array) for name, array in arrays.items()}
    return SimpleNamespace(**on_device, N=N, n=n, xp=xp, host=SimpleNamespace(**arrays))


def kalman(m, P, C, R):
    P = m.A @ P @ m.A.T + m.Q
    K = m.xp.linalg.solve(C @ P @ C.mT + R, C @ P).mT
    return P - K @ C @ P, (m.eye - K @ C) @ m.A, K


def diagonal(m, blocks):
    return m.xp.einsum("ij,iab->iajb", m.nodes, blocks).reshape(m.N * blocks.shape[1], -1)


def at_every_node(m, plan, apply=linear):
    return Filter(m.xp.tile(m.P0, (m.N, 1, 1)), plan, m.xp.tile(m.x0, (m.N, 1)), apply)


def central(m):
    def plan(P):
        P, F, K = kalman(m, P, m.C, m.R)
        return P, (F, K)

    return Filter(m.P0, plan, m.x0)


def local(m):
    def plan(P):
        P, F, K = kalman(m, P, m.Ci, m.Ri)
        return P, (diagonal(m, F), diagonal(m, K))

    return at_every_node(m, plan)


def averaging(m, choose):
    def plan(P):
        P, F, K = kalman(m, P, m.Ci, m.Ri)
        W, information = choose(P), m.xp.linalg.inv(P)
        P = m.xp.linalg.inv(m.xp.tensordot(W, information, 1))
        mix = diagonal(m, P) @ m.xp.kron(W, m.eye) @ diagonal(m, information)
        return P, (mix @ diagonal(m, F), mix @ diagonal(m, K))

    return at_every_node(m, plan)


def consensus(m):
    return averaging(m, lambda P: m.metropolis + m.xp.diag(1 - m.metropolis.sum(1)))


def intersection(m):
    def choose(P):
        W = (m.linked + m.nodes) / m.xp.trace(P, axis1=1, axis2=2)
        return W / W.sum(1, keepdims=True)

    return averaging(m, choose)


def sharing(m):
    """On a path at latency 0: keep the last complete step, and refilter from there."""
    xp, depth, meas = m.xp, m.N - 2, len(m.R)
    hops = np.abs(np.subtract.outer(range(m.N), range(m.N))).repeat(meas // m.N, 1)

    def plan(memory):
        P, count = memory
        F, Ks = m.eye[None], xp.zeros((m.N, m.n, 0), m.A.dtype)
        for lag in range(depth, -1, -1):
            known = xp.asarray(hops[: 1 if lag == depth else None] <= lag + 1, P.dtype)[:, :, None]
            R = known * m.R * known.mT + xp.eye(meas, dtype=P.dtype) * (1 - known)
            after = kalman(m, P, known * m.C, R)
            P, step, K = (
                xp.where(count >= lag, *both) for both in zip(after, (P, m.eye, 0), strict=True)
            )
            F, Ks = step @ F, xp.concatenate([xp.broadcast_to(K, (m.N, m.n, meas)), step @ Ks], 2)
            if lag == depth:
                complete, gains = P, (F[0], K[0])
        return (complete, count + 1), (*gains, F.reshape(-1, m.n), Ks.reshape(m.N * m.n, -1))

    def apply(gains, means, y, key):
        x, past = means[0], xp.concatenate([y, means[1][:-meas]])
        return (gains[0] @ x + gains[1] @ past[-meas:], past), gains[2] @ x + gains[3] @ past

    return Filter(
        (m.P0[None], 0), plan, (m.x0, xp.zeros(((depth + 1) * meas, 1), m.A.dtype)), apply
    )


def blue(m):
    xp, size, dtype = m.xp, m.N * m.n, m.A.dtype
    eye, ones = xp.eye(size, dtype=dtype), xp.ones((m.N, m.N), dtype)
    near = np.array([np.resize(np.flatnonzero(row), 2) for row in m.host.linked])
    contrast = xp.asarray(np.kron(np.eye(m.N)[near] - np.eye(m.N)[:, None], np.eye(m.n)), dtype)
    A, Q = xp.kron(m.nodes, m.A), xp.kron(ones, m.Q)

    def plan(J):
        K = kalman(m, xp.einsum("iaib->iab", J.reshape(m.N, m.n, m.N, m.n)), m.Ci, m.Ri)[2]
        keep, K = eye - diagonal(m, K @ m.Ci), diagonal(m, K)
        J = keep @ (A @ J @ A.T + Q) @ keep.T + K @ m.R @ K.T
        spread = contrast @ J @ contrast.mT + 1e-4 * eye[: 2 * m.n, : 2 * m.n]
        gain = xp.linalg.solve(spread, contrast @ J.reshape(m.N, m.n, size).mT).mT
        W = eye - (gain @ contrast).reshape(size, size)
        return W @ J @ W.T, (W @ keep @ A, W @ K)

    return at_every_node(m, plan)._replace(memory=xp.kron(ones, m.P0))


SIX = (central, local, consensus, intersection, sharing, blue)


def private(m, noise_std, split_std, rounds=40, decay=0.9, step_size=1 / 3, weight=0.75):
    """Algorithm 1 of the privacy paper. Its rounds are linear, so they are played only once."""
    W, coupling = step_size * weight * m.host.linked, step_size * weight
    psi, split, *normals = np.split(np.eye((rounds + 2) * m.N), rounds + 2)
    public, hidden, before = psi + split_std * split, psi - split_std * split, 0
    for number, normal in enumerate(normals):
        noise, flow = noise_std * decay**number * normal, coupling * (hidden - public)
        heard = W @ (public + noise - before) - W.sum(1)[:, None] * public
        public, hidden, before = public + heard + flow, hidden - flow, noise
    mix = jnp.kron(public[:, : m.N], m.eye)
    root = jnp.kron(np.linalg.qr(public[:, m.N :].T, "r").T, m.eye)
    agreed = np.linalg.matrix_power(W + np.diag(1 - W.sum(1)), rounds)
    scaled = m.N * jnp.linalg.solve(m.Ri, m.Ci).mT

    def plan(M):
        information = jnp.linalg.inv(m.A @ M @ m.A.T + m.Q) + scaled @ m.Ci
        M = jnp.linalg.inv(jnp.tensordot(agreed, information, 1))
        K = M @ scaled
        return M, (mix @ diagonal(m, (m.eye - K @ m.Ci) @ m.A), mix @ diagonal(m, K))

    def apply(gains, x, y, key):
        x = linear(gains, x, y, key)[0] + root @ jax.random.normal(key, x.shape)
        return x, x

    return at_every_node(m, plan, apply)


def lossy_consensus(m, loss):
    """On a path. Each run has its own 3 x 3 covariances, held entry by entry."""
    A, Q, span, weight = m.host.A, m.host.Q, range(3), np.diag(m.host.metropolis, 1)[:, None]
    scaled = np.linalg.solve(m.host.Ri, m.host.Ci).mT
    gained, to_information = scaled @ m.host.Ci, diagonal(m, scaled)

    def symmetric(entry):
        upper = {(i, j): entry(i, j) for i in span for j in span if i <= j}
        return [[upper[min(i, j), max(i, j)] for j in span] for i in span]

    def inverse(S):
        cofactors = symmetric(
            lambda i, j: S[i - 2][j - 2] * S[i - 1][j - 1] - S[i - 2][j - 1] * S[i - 1][j - 2]
        )
        determinant = times(S, cofactors[0])[0]
        return symmetric(lambda i, j: cofactors[i][j] / determinant)

    def times(matrix, vector):
        return [sum(a * b for a, b in zip(row, vector, strict=True)) for row in matrix]

    def apply(_, means, y, key):
        x, P = means
        left, right = weight * jax.random.bernoulli(key, 1 - loss, (2, m.N - 1, y.shape[1]))

        def mix(value):
            gap = value[1:] - value[:-1]
            return (
                value
                + jnp.pad(left * gap, ((0, 1), (0, 0)))
                - jnp.pad(right * gap, ((1, 0), (0, 0)))
            )

        AP = [times(P, row) for row in A]
        prior = inverse(symmetric(lambda i, j: times(AP, A[j])[i] + Q[i, j]))
        known, news = times(prior, times(A, x)), (to_information @ y).reshape(m.N, 3, -1)
        P = inverse(symmetric(lambda i, j: mix(prior[i][j] + gained[:, i, j, None])))
        x = times(P, [mix(known[i] + news[:, i]) for i in span])
        return (x, P), jnp.stack(x, 1)

    ones = jnp.ones((m.N, 1))
    means = [m.x0[i] * ones for i in span], symmetric(lambda i, j: m.P0[i, j] * ones)
    return Filter(None, lambda _: (None, None), means, apply)
