"""Contenders on many coupled subsystems, each with two coordinates and one sensor. In float64."""

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

import jdkf
from benchmarks.harness import Work

KEY = jax.random.key


def system(nodes, seed=0):
    """Each subsystem oscillates with a growth of 2% a step, and two near it push on it."""
    rng = np.random.default_rng(seed)
    A, C = np.zeros((nodes, 2, nodes, 2)), np.zeros((nodes, 1, nodes, 2))
    own = np.arange(nodes)
    turns = np.exp(1j * rng.uniform(0.2, 1.2, nodes))
    A[own, :, own] = 1.02 * np.array([[turns.real, -turns.imag], [turns.imag, turns.real]]).T
    C[own, :, own] = rng.normal(size=(nodes, 1, 2))
    pairs = np.column_stack([np.tile(own, 2), np.tile(own, 2) + rng.integers(1, 9, 2 * nodes)])
    pairs %= nodes
    A[pairs[:, 0], :, pairs[:, 1]] += 0.15 * rng.normal(size=(2 * nodes, 2, 2))
    ones = np.ones(2 * nodes)
    A, C = A.reshape(2 * nodes, -1), C.reshape(nodes, 1, -1)
    model = jdkf.Model(A=A, Q=ones, C=C, R=np.ones(nodes), x0=0 * ones, P0=ones)
    return model, jdkf.Network(nodes, pairs), np.arange(2 * nodes).reshape(nodes, 2)


def _problem(nodes):
    jax.config.update("jax_enable_x64", True)
    return system(int(nodes))


def _error(model, K):
    """The steady trace per subsystem for one gain, by doubling. All contenders are judged by it."""
    A, C, K = np.asarray(model.A), np.asarray(model.C.stacked), np.asarray(K)
    kept = np.eye(len(A)) - K @ C
    F, P = kept @ A, kept @ kept.T + K @ K.T
    for _ in range(20):
        P, F = P + F @ P @ F.T, F @ F
        if np.abs(F).max() < 1e-6:
            return np.trace(P) / model.num_nodes
    return np.inf


def _error_of(filter_, model):
    return _error(model, np.concatenate(filter_.gains))


def greedy(nodes):
    model, network, parts = _problem(nodes)
    return Work(
        lambda: jdkf.DecentralizedFilter.greedy(model, network, parts),
        lambda start: _error_of(start, model),
        once=True,
    )


def designed(nodes):
    model, network, parts = _problem(nodes)

    def call():
        start = jdkf.DecentralizedFilter.greedy(model, network, parts)
        return jdkf.optimize(start, model, key=KEY(0))

    return Work(call, lambda design: _error_of(design.filter, model), once=True)


def numpy_greedy(nodes):
    """The same recursion to the same tolerance, with SciPy's sparse products."""
    model, network, parts = _problem(nodes)
    A, C = (scipy.sparse.csr_array(np.asarray(x)) for x in (model.A, model.C.stacked))
    heard = [[i, *network.links[network.links[:, 1] == i, 0]] for i in range(len(parts))]
    Q, R = np.eye(A.shape[0]), np.eye(C.shape[0])

    def call():
        P, K = Q, np.zeros(C.T.shape)
        while True:
            before, P = np.diagonal(P), A @ (A @ P).T + Q
            seen = C @ P
            S = C @ seen.T + R
            for part, rows in zip(parts, heard, strict=True):
                K[np.ix_(part, rows)] = np.linalg.solve(
                    S[np.ix_(rows, rows)], seen[np.ix_(rows, part)]
                ).T
            gain = scipy.sparse.csr_array(K)
            half = P - gain @ seen
            P = half.T - gain @ (C @ half.T) + gain @ gain.T
            if np.abs(np.diagonal(P) / before - 1).max() <= np.finfo(float).eps ** 0.6:
                return K

    return Work(call, lambda K: _error(model, K), once=True)


def central(nodes):
    """The Riccati recursion, which is far quicker at this size than SciPy's solver."""
    model = _problem(nodes)[0]
    A, C = (scipy.sparse.csr_array(np.asarray(x)) for x in (model.A, model.C.stacked))
    Q, R = np.eye(A.shape[0]), np.eye(C.shape[0])

    def call():
        P = Q
        while True:
            before, P = np.diagonal(P), A @ (A @ P).T + Q
            seen = C @ P
            K = scipy.linalg.solve(C @ seen.T + R, seen, assume_a="pos").T
            P = P - K @ seen
            P = (P + P.T) / 2
            if np.abs(np.diagonal(P) / before - 1).max() <= 1e-6:
                return K

    return Work(call, lambda K: _error(model, K), once=True)


def _damped(nodes):
    """A stable system and plain gains of a user's own, so that nothing dense comes first."""
    model, network, parts = _problem(nodes)
    model = model.replace(A=0.6 * model.A)
    C = np.asarray(model.C.stacked)
    gains = (0.5 * C.T / (1 + (C**2).sum(1))).reshape(len(parts), 2, -1)
    return jdkf.DecentralizedFilter(model, network, parts, gains), model


def record(nodes, steps=5000):
    """The state rests at zero, so the error per subsystem is what the sensors' noise makes."""
    filter_, model = _damped(nodes)
    ys = jax.random.normal(KEY(0), (steps, model.measurement_size))
    return Work(lambda: jdkf.run(filter_, model, ys).mean, lambda means: 2 * (means**2).mean())


def sampled(nodes, steps=100):
    filter_, model = _damped(nodes)
    return Work(
        lambda: jdkf.optimize(filter_, model, key=KEY(0), max_steps=steps).history,
        lambda history: history[-1] / model.num_nodes,
    )
