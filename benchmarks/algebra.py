"""Contenders in design, matrix equations and fusion. All but fusion work in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jdkf
from benchmarks.harness import Work


def _spread(rng, *shape):
    root = rng.normal(size=(*shape, 2 * shape[-1]))
    return root @ root.mT / root.shape[-1]


def _ring(nodes):
    jax.config.update("jax_enable_x64", True)
    rng, nodes = np.random.default_rng(0), int(nodes)
    model = jdkf.load_scenario("path").model
    return model.replace(
        C=rng.normal(size=(nodes, 2, 3)), R=_spread(rng, 2 * nodes), d=None
    ), jdkf.Network.ring(nodes)


def design(nodes):
    model, network = _ring(nodes)

    def call():
        return jdkf.optimize(jdkf.WeightedFilter.from_blue(model, network), model, max_steps=20)

    return Work(call, lambda result: result.history[-1])


def cvxpy(nodes):
    """Greiff and Berntorp's method: 20 rounds of local gains and a convex program."""
    import cvxpy as cp

    model, network = _ring(nodes)
    N, linked = network.num_nodes, np.eye(network.num_nodes)
    linked[tuple(network.links.T)] = 1
    A, Q = np.kron(np.eye(N), model.A), np.kron(np.ones((N, N)), model.Q)
    C, R = scipy.linalg.block_diag(*model.C), np.asarray(model.R)

    def call():
        joint = np.kron(np.ones((N, N)), model.P0)
        for _ in range(20):
            joint = A @ joint @ A.T + Q
            own = joint * np.kron(np.eye(N), np.ones((3, 3)))
            K = own @ C.T @ np.linalg.inv(C @ own @ C.T + R * np.kron(np.eye(N), np.ones((2, 2))))
            keep = np.eye(3 * N) - K @ C
            joint = keep @ joint @ keep.T + K @ R @ K.T
            values, vectors = np.linalg.eigh(joint)
            W = cp.Variable(joint.shape)
            rules = [W[np.kron(linked, np.ones((3, 3))) == 0] == 0]
            rules.append(W @ np.tile(np.eye(3), (N, 1)) == np.tile(np.eye(3), (N, 1)))
            cost = cp.sum_squares(W @ (vectors * np.sqrt(np.maximum(values, 0))))
            cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL")
            joint = W.value @ joint @ W.value.T
        return W.value @ keep, W.value @ K

    def error(result):
        keep, K = result
        return (
            np.trace(
                scipy.linalg.solve_discrete_lyapunov(keep @ A, keep @ Q @ keep.T + K @ R @ K.T)
            )
            / N
        )

    return Work(call, error, once=True)


def equations(name, library):
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    a = rng.normal(size=(1000, 4, 4))
    a *= 0.9 / np.abs(np.linalg.eigvals(a)).max(1)[:, None, None]
    b, q, r = rng.normal(size=(1000, 4, 2)), _spread(rng, 1000, 4), _spread(rng, 1000, 2)
    arguments = (a, b, q, r) if name == "are" else (a, q)
    if library == "scipy":
        return Work(
            lambda: list(map(getattr(scipy.linalg, f"solve_discrete_{name}"), *arguments)),
        )
    solve, arguments = (
        jax.jit(getattr(jdkf.linalg, f"solve_discrete_{name}")),
        jax.device_put(arguments),
    )
    return Work(lambda: solve(*arguments))


def _pairs():
    rng = np.random.default_rng(0)
    return rng.normal(size=(2, 100_000, 4)).astype(np.float32), _spread(rng, 2, 100_000, 4).astype(
        np.float32
    )


def fusions():
    estimates = list(map(jdkf.Estimate, *_pairs()))
    call = jax.jit(
        lambda estimates: jdkf.fusion.covariance_intersection(estimates, weights="uniform")
    )
    return Work(lambda: call(estimates), lambda fused: jnp.asarray(fused.mean[:100]))


def stonesoup():
    from stonesoup.mixturereducer.gaussianmixture import CovarianceIntersection
    from stonesoup.types.state import GaussianState

    means, covs = _pairs()
    pairs = [[GaussianState(means[k, i], covs[k, i]) for k in range(2)] for i in range(5000)]

    def call():
        return [CovarianceIntersection.merge_components(*pair) for pair in pairs]

    return Work(call, lambda fused: [state.mean for state in fused[:100]], 20)
