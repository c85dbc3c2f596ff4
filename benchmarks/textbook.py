"""The filters as one writes them from the papers: one run at a time, with `linalg`.

`xp` is `numpy` or `jax.numpy`. Each filter returns its first state and its step. Nodes are
vectorised, and under `vmap` JAX shares the covariance recursion between runs by itself.
"""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np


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
        "x0": model.x0,
        "P0": model.P0,
        "Ci": np.reshape(model.C.stacked, (N, rows, n)),
        "Ri": np.einsum("iaib->iab", R.reshape(N, rows, N, rows)),
        "linked": linked,
        "metropolis": linked / (1 + np.maximum.outer(linked.sum(1), linked.sum(1))),
        **{
            f"root_{k}": np.linalg.cholesky(v)
            for k, v in {"Q": model.Q, "R": R, "P0": model.P0}.items()
        },
    }
    arrays = {name: xp.asarray(np.asarray(array, model.dtype)) for name, array in arrays.items()}
    return SimpleNamespace(**arrays, N=N, n=n, rows=rows, xp=xp, edges=linked)


def times(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def kalman(m, x, P, C, R, y):
    x, P = x @ m.A.T, m.A @ P @ m.A.T + m.Q
    K = m.xp.linalg.solve(C @ P @ C.mT + R, C @ P).mT
    return x + times(K, y - times(C, x)), P - K @ C @ P, K


def at_every_node(m):
    return m.xp.tile(m.x0, (m.N, 1)), m.xp.tile(m.P0, (m.N, 1, 1))


def central(m):
    def step(state, y, key):
        x, P, _ = kalman(m, *state, m.C, m.R, y)
        return (x, P), x[None]

    return (m.x0, m.P0), step


def local(m):
    def step(state, y, key):
        x, P, _ = kalman(m, *state, m.Ci, m.Ri, y.reshape(m.N, -1))
        return (x, P), x

    return at_every_node(m), step


def averaging(m, choose):
    def step(state, y, key):
        x, P, _ = kalman(m, *state, m.Ci, m.Ri, y.reshape(m.N, -1))
        W, information = choose(P, key), m.xp.linalg.inv(P)
        P = m.xp.linalg.inv(m.xp.tensordot(W, information, 1))
        x = times(P, W @ times(information, x))
        return (x, P), x

    return at_every_node(m), step


def consensus(m, loss=0):
    def choose(P, key):
        W = m.metropolis * jax.random.bernoulli(key, 1 - loss, (m.N, m.N)) if loss else m.metropolis
        return W + m.xp.diag(1 - W.sum(1))

    return averaging(m, choose)


def intersection(m):
    def choose(P, key):
        W = (m.linked + m.xp.eye(m.N, dtype=P.dtype)) / m.xp.trace(P, axis1=1, axis2=2)
        return W / W.sum(1, keepdims=True)

    return averaging(m, choose)


def sharing(m):
    """On a path at latency 0: keep the last complete step, and refilter from there."""
    xp, depth = m.xp, m.N - 2
    delays = np.maximum(np.abs(np.subtract.outer(range(m.N), range(m.N))) - 1, 0).repeat(m.rows, 1)

    def step(state, y, key):
        x, P, past, count = state
        past = xp.concatenate([y[None], past[:-1]])
        for lag in range(depth, -1, -1):
            known = xp.asarray(delays[:1] >= 0 if lag == depth else delays <= lag, y.dtype)
            R = known[:, :, None] * m.R * known[:, None] + xp.eye(len(y), dtype=y.dtype) * (
                1 - known[:, None]
            )
            after = kalman(m, x, P, known[:, :, None] * m.C, R, known * past[lag])
            x, P = xp.where(count >= lag, after[0], x), xp.where(count >= lag, after[1], P)
            if lag == depth:
                complete = x, P
        return (*complete, past, count + 1), x

    return (m.x0[None], m.P0[None], xp.zeros((depth + 1, len(m.R)), m.R.dtype), 0), step


def blue(m):
    xp, size, dtype = m.xp, m.N * m.n, m.A.dtype
    eye, ones, nodes = (
        xp.eye(size, dtype=dtype),
        xp.ones((m.N, m.N), dtype),
        xp.eye(m.N, dtype=dtype),
    )
    near = np.array([np.resize(np.flatnonzero(row), 2) for row in m.edges])
    contrast = xp.asarray(np.kron(np.eye(m.N)[near] - np.eye(m.N)[:, None], np.eye(m.n)), dtype)
    A, Q = xp.kron(nodes, m.A), xp.kron(ones, m.Q)

    def diagonal(blocks):
        return xp.einsum("ij,iab->iajb", nodes, blocks).reshape(m.N * blocks.shape[1], -1)

    def step(state, y, key):
        x, J = state
        own = xp.einsum("iaib->iab", J.reshape(m.N, m.n, m.N, m.n))
        x, _, K = kalman(m, x, own, m.Ci, m.Ri, y.reshape(m.N, -1))
        keep, K = eye - diagonal(K @ m.Ci), diagonal(K)
        J = keep @ (A @ J @ A.T + Q) @ keep.T + K @ m.R @ K.T
        spread = contrast @ J @ contrast.mT + 1e-4 * eye[: 2 * m.n, : 2 * m.n]
        gain = xp.linalg.solve(spread, contrast @ J.reshape(m.N, m.n, size).mT).mT
        W = eye - (gain @ contrast).reshape(size, size)
        x = (W @ x.ravel()).reshape(x.shape)
        return (x, W @ J @ W.T), x

    return (at_every_node(m)[0], xp.kron(ones, m.P0)), step


def private(m, noise_std, split_std, rounds=40, decay=0.9, step_size=1 / 3, weight=0.75):
    """Algorithm 1 of the privacy paper, playing every round. JAX only."""
    W, coupling = step_size * weight * m.linked, step_size * weight
    agreed = jnp.linalg.matrix_power(W + jnp.diag(1 - W.sum(1)), rounds)
    scaled = m.N * jnp.linalg.solve(m.Ri, m.Ci).mT

    def play(carry, noise):
        public, hidden, before = carry
        heard, flow = (
            W @ (public + noise - before) - W.sum(1)[:, None] * public,
            coupling * (hidden - public),
        )
        return (public + heard + flow, hidden - flow, noise), None

    def step(state, y, key):
        x, M = state[0] @ m.A.T, m.A @ state[1] @ m.A.T + m.Q
        M = jnp.linalg.inv(jnp.tensordot(agreed, jnp.linalg.inv(M) + scaled @ m.Ci, 1))
        psi = x + times(M @ scaled, y.reshape(m.N, -1) - times(m.Ci, x))
        normals = jax.random.normal(key, (rounds + 1, *psi.shape))
        noises = noise_std * decay ** jnp.arange(rounds)[:, None, None] * normals[1:]
        split = split_std * normals[0]
        x = jax.lax.scan(play, (psi + split, psi - split, 0 * psi), noises)[0][0]
        return (x, M), x

    return at_every_node(m), step


SIX = {f.__name__: f for f in (central, local, consensus, intersection, sharing, blue)}


def advance(m, filters, carry, normals, key):
    x, states = carry
    x = m.A @ x + m.root_Q @ normals[: m.n]
    y = m.C @ x + m.root_R @ normals[m.n :]
    results = [step(state, y, key) for (_, step), state in zip(filters, states, strict=True)]
    return (x, [state for state, _ in results]), [((mean - x) ** 2).sum(-1) for _, mean in results]


def vmapped(m, filters, steps, runs):
    """A jitted function from a key to each filter's MSE, `(steps, nodes)`. Noise is shared."""

    def one(key):
        def step(carry, key):
            ours, theirs = jax.random.split(key)
            return advance(m, filters, carry, jax.random.normal(ours, (m.n + len(m.R),)), theirs)

        x = m.x0 + m.root_P0 @ jax.random.normal(key, (m.n,))
        return jax.lax.scan(
            step, (x, [first for first, _ in filters]), jax.random.split(key, steps)
        )[1]

    return jax.jit(lambda key: [e.mean(0) for e in jax.vmap(one)(jax.random.split(key, runs))])


def looped(m, filters, steps, runs):
    """The same in NumPy, run by run."""
    rng, totals = np.random.default_rng(0), [0] * len(filters)
    for _ in range(runs):
        carry = (
            m.x0 + m.root_P0 @ rng.standard_normal(m.n, m.A.dtype),
            [first for first, _ in filters],
        )
        record = []
        for normals in rng.standard_normal((steps, m.n + len(m.R)), m.A.dtype):
            carry, errors = advance(m, filters, carry, normals, None)
            record.append(errors)
        totals = [
            t + np.array(e) / runs for t, e in zip(totals, zip(*record, strict=True), strict=True)
        ]
    return totals
