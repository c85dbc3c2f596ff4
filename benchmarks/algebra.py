"""Contenders in design, matrix equations and fusion. All but fusion work in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

import jdkf
from benchmarks import tuning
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
    """Greiff and Berntorp's method: 20 rounds of local gains and a convex program.

    The variables are the weights on the links, and a node's cost needs only a root of its
    neighbourhood's covariance. One sparse expression holds all nodes, which CVXPY reads fastest.
    """
    import cvxpy as cp

    tuning.one_core()
    model, network = _ring(nodes)
    N, A, Q, R = network.num_nodes, *map(np.asarray, (model.A, model.Q, model.R))
    C, own = np.asarray(model.C.stacked).reshape(N, 2, 3), np.arange(N)
    Ri, Q = R.reshape(N, 2, N, 2)[own, :, own], np.tile(Q, (N, N))
    near = (3 * own[:, None] + np.arange(-3, 6)) % (3 * N)
    sums, unbiased = _blocks(np.tile(np.eye(3), (N, 1, 3))), np.tile(np.eye(3), (N, 1))
    motion = _blocks(np.tile(A, (N, 1, 1)))

    def call():
        joint = np.tile(model.P0, (N, N))
        for _ in range(20):
            joint = motion @ joint @ motion.T + Q
            P = joint.reshape(N, 3, N, 3)[own, :, own]
            K = np.linalg.solve(C @ P @ C.mT + Ri, C @ P).mT
            keep, K = _blocks(np.eye(3) - K @ C), _blocks(K)
            joint = keep @ joint @ keep.T + K @ R @ K.T
            values, vectors = np.linalg.eigh(joint[near[:, :, None], near[:, None]])
            roots = _blocks(np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.mT)
            weights = cp.Variable((9 * N, 3))
            cost = cp.Minimize(cp.sum_squares(roots @ weights))
            cp.Problem(cost, [sums @ weights == unbiased]).solve(solver="CLARABEL")
            entries = weights.value.reshape(N, 9, 3).mT.ravel()
            W = scipy.sparse.csr_array(
                (entries, near.repeat(3, 0).ravel(), 9 * np.arange(3 * N + 1))
            )
            joint = W @ joint @ W.T
        return (W @ keep).toarray(), (W @ K).toarray()

    def error(result):
        keep, K = result
        noise = keep @ Q @ keep.T + K @ R @ K.T
        return np.trace(scipy.linalg.solve_discrete_lyapunov(keep @ motion, noise)) / N

    return Work(call, error)


def _blocks(blocks):
    places = np.arange(len(blocks) + 1)
    return scipy.sparse.bsr_array((np.ascontiguousarray(blocks), places[:-1], places)).tocsr()


def equations(name, library):
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    a = rng.normal(size=(1000, 4, 4))
    a *= 0.9 / np.abs(np.linalg.eigvals(a)).max(1)[:, None, None]
    b, q, r = rng.normal(size=(1000, 4, 2)), _spread(rng, 1000, 4), _spread(rng, 1000, 2)
    arguments = (a, b, q, r) if name == "are" else (a, q)
    if library == "jdkf":
        solve = jax.jit(getattr(jdkf.linalg, f"solve_discrete_{name}"))
        arguments = jax.device_put(arguments)
        return Work(lambda: solve(*arguments), lambda solutions: solutions[:100])
    tuning.one_core()
    share = [array[: 1000 // tuning.CORES] for array in arguments]
    solve = _riccati_loop if name == "are" else _kronecker
    return Work(lambda: solve(*share), lambda solutions: solutions[:100])


def _riccati_loop(*arguments):
    return [
        scipy.linalg.solve_discrete_are(*one, balanced=False)
        for one in zip(*arguments, strict=True)
    ]


def _kronecker(a, q):
    """SciPy's own method at this size, for the whole batch at once."""
    product = np.einsum("nij,nkl->nikjl", a, a).reshape(-1, 16, 16)
    return np.linalg.solve(np.eye(16) - product, q.reshape(-1, 16, 1)).reshape(q.shape)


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


def numpy_fusions():
    tuning.one_core()
    means, covs = (array[:, : 100_000 // tuning.CORES] for array in _pairs())

    def call():
        information = np.linalg.inv(covs) / 2
        cov = np.linalg.inv(information.sum(0))
        return np.einsum("nij,nj->ni", cov, np.einsum("knij,knj->ni", information, means)), cov

    return Work(call, lambda fused: fused[0][:100])


def stonesoup():
    from stonesoup.mixturereducer.gaussianmixture import CovarianceIntersection
    from stonesoup.types.state import GaussianState

    tuning.one_core()
    means, covs = _pairs()
    pairs = [[GaussianState(means[k, i], covs[k, i]) for k in range(2)] for i in range(5000)]

    def call():
        return [CovarianceIntersection.merge_components(*pair) for pair in pairs]

    return Work(call, lambda fused: [state.mean for state in fused[:100]], 20 / tuning.CORES)
