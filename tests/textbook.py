"""Extended and unscented filters as the textbooks print them, with slow loops in NumPy."""

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import chi2


def wrapped(values, angles):
    return np.where(angles, np.angle(np.exp(1j * values)), values)


def through(function, mean, cov, points, angles=False):
    """The mean and covariance of a function's value, and its covariance with the state."""
    size, centre = len(mean), function(mean)
    if points is None:
        steps = 1e-5 * np.eye(size)
        rises = [wrapped(function(mean + s) - function(mean - s), angles) for s in steps]
        slope = np.stack(rises, 1) / 2e-5
        return centre, slope @ cov @ slope.T, cov @ slope.T
    alpha, beta, kappa = points
    spread = alpha**2 * (size + kappa)
    arms = np.linalg.cholesky(spread * cov).T
    arms = np.concatenate([np.zeros((1, size)), arms, -arms])
    weights = np.array([1 - size / spread] + [1 / (2 * spread)] * (2 * size))
    values = np.array([centre + wrapped(function(mean + arm) - centre, angles) for arm in arms])
    average = weights @ values
    weights[0] += 1 - alpha**2 + beta
    spreads = weights[:, None] * (values - average)
    return average, (values - average).T @ spreads, arms.T @ spreads


def predict(f, Q, mean, cov, points):
    predicted, spread, _ = through(f, mean, cov, points)
    return predicted, spread + Q(mean)


def innovation(h, R, angles, mean, cov, y, points):
    expected, spread, cross = through(h, mean, cov, points, angles)
    seen = ~np.isnan(y)
    return wrapped(y - expected, angles)[seen], (spread + R)[seen][:, seen], cross[:, seen]


def update(h, R, angles, mean, cov, y, points):
    residual, S, cross = innovation(h, R, angles, mean, cov, y, points)
    gain = cross @ np.linalg.inv(S)
    return mean + gain @ residual, cov - gain @ S @ gain.T


def fails(gate, *arguments):
    residual, S, _ = innovation(*arguments)
    return bool(
        gate and len(S) and residual @ np.linalg.solve(S, residual) > chi2.ppf(gate, len(S))
    )


class Case:
    """`f(x, k)`, `Q(x, k)`, and for each node `(h, R, angles)` or `None`."""

    def __init__(self, f, Q, nodes, x0, P0):
        self.f, self.Q, self.nodes, self.x0, self.P0 = f, Q, nodes, x0, P0
        self.ends = np.cumsum([0 if node is None else len(node[1]) for node in nodes])

    def predict(self, step, estimate, points):
        return predict(lambda x: self.f(x, step), lambda x: self.Q(x, step), *estimate, points)

    def central(self, ys, points=None, gate=None, R=None):
        """The means, the covariances, the gate's verdicts and the log-likelihood."""
        nodes = [node for node in self.nodes if node]
        R = block_diag(*(node[1] for node in nodes)) if R is None else R
        angles = np.concatenate([node[2] for node in nodes])
        joined = lambda x: np.concatenate([node[0](x) for node in nodes]), R, angles
        estimate, results, likelihood = (self.x0, self.P0), [], 0
        for step, y in enumerate(ys):
            prior, parts = self.predict(step, estimate, points), np.split(y.copy(), self.ends[:-1])
            out = [
                bool(n) and fails(gate, *n, *prior, p, points)
                for n, p in zip(self.nodes, parts, strict=True)
            ]
            y = np.concatenate([p * np.nan if o else p for p, o in zip(parts, out, strict=True)])
            residual, S, _ = innovation(*joined, *prior, y, points)
            likelihood -= residual @ np.linalg.solve(S, residual) / 2
            likelihood -= np.linalg.slogdet(2 * np.pi * S)[1] / 2
            estimate = update(*joined, *prior, y, points)
            results.append((*estimate, out))
        return *map(np.array, zip(*results, strict=True)), likelihood

    def consensus(self, ys, weights, points=None, gate=None, latency=0):
        """`weights[k]` is step `k`'s matrix."""
        estimates, results = [(self.x0, self.P0)] * len(self.nodes), []
        for step, y in enumerate(ys):
            local, out = [], []
            parts = np.split(y, self.ends[:-1])
            for node, estimate, part in zip(self.nodes, estimates, parts, strict=True):
                prior = self.predict(step, estimate, points)
                out.append(bool(node) and fails(gate, *node, *prior, part, points))
                local.append(update(*node, *prior, part, points) if node and not out[-1] else prior)
            matrices = np.linalg.inv([cov for _, cov in local])
            vectors = np.einsum("nij,nj->ni", matrices, [mean for mean, _ in local])
            covs = np.linalg.inv(np.tensordot(weights[step], matrices, 1))
            means = np.einsum("nij,nj->ni", covs, weights[step] @ vectors)
            estimates = list(zip(means, covs, strict=True))
            results.append((*zip(*(local if latency else estimates), strict=True), out))
        return tuple(map(np.array, zip(*results, strict=True)))
