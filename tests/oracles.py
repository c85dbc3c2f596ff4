"""Slow, plain NumPy versions of the filters, which share no code with the package."""

import itertools
import math
from types import SimpleNamespace

import networkx as nx
import numpy as np
import scipy.linalg
from numpy.linalg import inv


def at(model, k):
    def pick(array, ndim):
        array = np.asarray(array, float)
        return array[k] if array.ndim > ndim else array

    matrices = {"A": model.A, "Q": model.Q, "C": model.C.stacked, "R": model.dense_R}
    fields = {name: pick(matrix, 2) for name, matrix in matrices.items()}
    owner = np.repeat(np.arange(model.num_nodes), model.sizes)
    return SimpleNamespace(**fields, b=pick(model.b, 1), d=pick(model.d, 1), owner=owner)


def joint_gaussian(model, steps):
    """Means of all states and measurements, their maps from the noise, and its covariance."""
    n, m = model.state_size, model.measurement_size
    units = np.eye(n + steps * (n + m))
    x, X, blocks, out = np.asarray(model.x0), units[:n], [model.P0], []
    for k in range(steps):
        now, start = at(model, k), n + k * (n + m)
        x, X = now.A @ x + now.b, now.A @ X + units[start : start + n]
        out.append((x, X, now.C @ x + now.d, now.C @ X + units[start + n : start + n + m]))
        blocks += [now.Q, now.R]
    return (*map(np.array, zip(*out, strict=True)), scipy.linalg.block_diag(*blocks))


def conditioned(model, ys, delays):
    """Brute force. `delays[j, i]` is how late node `j`'s measurements reach output `i`."""
    x, X, y, Y, noise = joint_gaussian(model, len(ys))
    owner, n = at(model, 0).owner, model.state_size
    means, covs = (
        np.zeros((len(ys), delays.shape[1], n)),
        np.zeros((len(ys), delays.shape[1], n, n)),
    )
    for k, i in np.ndindex(means.shape[:2]):
        known = (np.arange(len(ys))[:, None] + delays[owner, i] <= k) & ~np.isnan(ys)
        gain = X[k] @ noise @ Y[known].T @ np.linalg.pinv(Y[known] @ noise @ Y[known].T, 1e-12)
        left = X[k] - gain @ Y[known]
        means[k, i], covs[k, i] = x[k] + gain @ (ys - y)[known], left @ noise @ left.T
    return means, covs


def delays(network, rounds=1):
    graph = nx.DiGraph(network.links.tolist())
    graph.add_nodes_from(range(network.num_nodes))
    table = np.full((network.num_nodes,) * 2, math.inf)
    for j, reached in nx.shortest_path_length(graph):
        for i, hops in reached.items():
            table[j, i] = max(math.ceil(hops / rounds), 1) - 1 + network.latency if hops else 0
    return table


def local_step(now, node, x, P, y, K=None):
    rows = (now.owner == node) & ~np.isnan(y)
    C, R = now.C[rows], now.R[np.ix_(rows, rows)]
    x, P = now.A @ x + now.b, now.A @ P @ now.A.T + now.Q
    K = P @ C.T @ inv(C @ P @ C.T + R) if K is None else K[:, rows[now.owner == node]]
    return x + K @ ((y - now.d)[rows] - C @ x), P - K @ C @ P


def adjacency(network, delivered=None):
    matrix = np.zeros((network.num_nodes,) * 2)
    matrix[network.links[:, 1], network.links[:, 0]] = 1 if delivered is None else delivered
    return matrix


def metropolis(network):
    linked = adjacency(network)
    return linked / (1 + np.maximum.outer(linked.sum(1), linked.sum(1)))


def averaging(model, network, ys, rounds, weights=None, links=None):
    """Consensus with these weights of neighbours, or fast covariance intersection without."""
    nodes, out = range(model.num_nodes), []
    x, P = [np.asarray(model.x0)] * len(nodes), [np.asarray(model.P0)] * len(nodes)
    for k, y in enumerate(ys):
        x, P = map(
            np.array, zip(*(local_step(at(model, k), i, x[i], P[i], y) for i in nodes), strict=True)
        )
        before = x, P
        for _ in range(rounds):
            W = weights
            if W is None:
                W = (adjacency(network) + np.eye(len(x))) / np.einsum("nii->n", P)
                W = W / W.sum(1, keepdims=True)
            W = W * adjacency(network, None if links is None else links[k])
            W = W + np.diag(1 - W.sum(1))
            vectors = np.einsum("ij,jab,jb->ia", W, inv(P), x)
            P = inv(np.einsum("ij,jab->iab", W, inv(P)))
            x = np.einsum("iab,ib->ia", P, vectors)
        out.append(before if network.latency else (x, P))
    return tuple(map(np.array, zip(*out, strict=True)))


def weighted(model, filter_, ys, links=None):
    nodes, out, network = range(model.num_nodes), [], filter_.network
    x, gains = [np.asarray(model.x0)] * len(nodes), [np.asarray(K) for K in filter_.gains]
    for k, y in enumerate(ys):
        z = np.array([local_step(at(model, k), i, x[i], model.P0, y, gains[i])[0] for i in nodes])
        W = (
            np.asarray(filter_.weights)
            * adjacency(network, None if links is None else links[k])[..., None, None]
        )
        x = z + np.einsum("ijab,ijb->ia", W, z[None] - z[:, None])
        out.append(z if network.latency else x)
    return np.array(out), None


def best_unbiased(H, J):
    """The gain with the least `L J L'` under `L H = I`, from the conditions of optimality."""
    system = np.block([[J, H], [H.T, np.zeros((H.shape[1],) * 2)]])
    return np.linalg.pinv(system, 1e-11, hermitian=True)[len(J) :, : len(J)]


def blue(model, network, ys):
    N, n, out = model.num_nodes, model.state_size, []
    x, J = np.tile(model.x0, N), np.kron(np.ones((N, N)), model.P0)
    for k, y in enumerate(ys):
        now = at(model, k)
        A = np.kron(np.eye(N), now.A)
        x, J = A @ x + np.tile(now.b, N), A @ J @ A.T + np.kron(np.ones((N, N)), now.Q)
        C, K, W = np.zeros((len(y), N * n)), np.zeros((N * n, len(y))), np.zeros((N * n, N * n))
        for i in range(N):
            rows, own = np.flatnonzero((now.owner == i) & ~np.isnan(y)), np.arange(i * n, i * n + n)
            C[np.ix_(rows, own)] = Ci = now.C[rows]
            P = J[np.ix_(own, own)]
            K[np.ix_(own, rows)] = P @ Ci.T @ inv(Ci @ P @ Ci.T + now.R[np.ix_(rows, rows)])
        keep = np.eye(N * n) - K @ C
        x, J = x + K @ np.nan_to_num(y - now.d - C @ x), keep @ J @ keep.T + K @ now.R @ K.T
        before = x, J
        for i, row in enumerate(adjacency(network) + np.eye(N)):
            near = np.repeat(row > 0, n)
            H = np.tile(np.eye(n), (int(row.sum()), 1))
            W[i * n : i * n + n, near] = best_unbiased(H, J[np.ix_(near, near)])
        x, J = W @ x, W @ J @ W.T
        mean, joint = before if network.latency else (x, J)
        out.append((mean.reshape(N, n), np.einsum("iaib->iab", joint.reshape(N, n, N, n))))
    return tuple(map(np.array, zip(*out, strict=True)))


def textbook(name, filter_, model, network, ys, rounds=1, links=None):
    N = model.num_nodes
    return {
        "central": lambda: conditioned(model, ys, np.zeros((N, 1))),
        "local": lambda: conditioned(model, ys, np.where(np.eye(N), 0, math.inf)),
        "sharing": lambda: conditioned(model, ys, delays(network, rounds)),
        "consensus": lambda: averaging(model, network, ys, rounds, metropolis(network), links),
        "intersection": lambda: averaging(model, network, ys, rounds, None, links),
        "blue": lambda: blue(model, network, ys),
        "weighted": lambda: weighted(model, filter_, ys, links),
    }[name]()


def assert_matches(estimate, expected, tolerance=1e-8):
    mean, cov = expected
    np.testing.assert_allclose(estimate.mean, mean, rtol=tolerance, atol=tolerance)
    if cov is None:
        assert estimate.cov is None
    else:
        np.testing.assert_allclose(estimate.cov, cov, rtol=tolerance, atol=tolerance)


def weighted_step(model, filter_, observed, delivered):
    """The errors after a step at latency 0, as maps of those before, of `q` and of `r`."""
    now, N, n = at(model, 0), model.num_nodes, model.state_size
    K = scipy.linalg.block_diag(*map(np.asarray, filter_.gains)) * observed
    keep = np.eye(N * n) - K @ scipy.linalg.block_diag(*map(np.asarray, model.C))
    W = np.asarray(filter_.weights) * adjacency(filter_.network, delivered)[..., None, None]
    W[range(N), range(N)] = np.eye(n) - W.sum(1)
    W = W.swapaxes(1, 2).reshape(N * n, N * n)
    return W @ keep @ np.kron(np.eye(N), now.A), -W @ keep @ np.tile(np.eye(n), (N, 1)), W @ K


def mean_square(model, filter_, missing=0.0):
    """The map of the joint covariance and its noise, by listing every pattern of failures."""
    now, meas, loss = at(model, 0), model.measurement_size, filter_.network.loss
    links = np.zeros(len(filter_.network.links)) if loss is None else np.asarray(loss)
    fails, operator, noise = np.r_[np.broadcast_to(missing, meas), links], 0, 0
    for pattern in itertools.product(*([1, 0][: 1 + (p > 0)] for p in fails.tolist())):
        chance = np.where(pattern, 1 - fails, fails).prod()
        F, G, K = weighted_step(model, filter_, pattern[:meas], pattern[meas:])
        operator = operator + chance * np.kron(F, F)
        noise = noise + chance * (G @ now.Q @ G.T + K @ now.R @ K.T)
    return operator, noise


def steady_mse(model, filter_, missing=0.0):
    operator, noise = mean_square(model, filter_, missing)
    cov = np.linalg.solve(np.eye(len(operator)) - operator, noise.ravel()).reshape(noise.shape)
    return np.diag(cov).reshape(model.num_nodes, -1).sum(1)


def radius(model, filter_):
    """The spectral radius of a weighted filter while nothing fails."""
    return np.abs(np.linalg.eigvals(weighted_step(model, filter_, 1, None)[0])).max()


def program(name, model, network, ys, links=None):
    """The means and covariances of the programs of `programs.every`, and who sent in each step."""
    N, out = model.num_nodes, []
    x, P = np.tile(model.x0, (N, 1)), np.tile(model.P0, (N, 1, 1))

    def times(matrices, vectors):
        return np.einsum("iab,ib->ia", matrices, vectors)

    for k, y in enumerate(ys):
        now, heard = at(model, k), adjacency(network, None if links is None else links[k])
        W = metropolis(network) * heard
        W += np.diag(1 - W.sum(1))
        p, Pp = x @ now.A.T + now.b, now.A @ P @ now.A.T + now.Q
        u, U, sends = np.zeros_like(x), np.zeros_like(P), np.ones(N)
        for i in range(N):
            rows = (now.owner == i) & ~np.isnan(y)
            weighed = now.C[rows].T @ inv(now.R[np.ix_(rows, rows)])
            u[i], U[i] = weighed @ (y - now.d)[rows], weighed @ now.C[rows]
        own_P = inv(inv(Pp) + U)
        own_x = times(own_P, times(inv(Pp), p) + u)
        if name == "triggered":
            sends = np.linalg.norm(own_x - p, axis=1) > 0.5
        mix = {"ICF": N * W @ W, "own": W @ W}.get(name, np.eye(N) + heard * sends)
        priors = W @ W if name in ("ICF", "own") else np.eye(N)
        P = inv(np.tensordot(priors, inv(Pp), 1) + np.tensordot(mix, U, 1))
        x = times(P, priors @ times(inv(Pp), p) + mix @ u)
        if name == "KCF":
            pull = times(Pp, heard @ p - heard.sum(1)[:, None] * p)
            x += 0.1 / (1 + np.linalg.norm(Pp, axis=(1, 2)))[:, None] * pull
        if name == "diffusion":
            x = W @ x
        if name == "quantised":
            x, P = own_x + (W - np.eye(N)) @ (0.3 * np.round(own_x / 0.3)), own_P
        out.append((own_x, own_P, sends) if network.latency else (x, P, sends))
    return tuple(map(np.array, zip(*out, strict=True)))
