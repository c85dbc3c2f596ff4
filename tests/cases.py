"""Models and filters that tests share. Tests that keep to one shape share its compiled programs."""

import json
from pathlib import Path

import jax
import numpy as np

import jdkf

DATA = Path(__file__).parent / "data"
# Each node's exact MSE at step 100 on the nine-node path, from an independent implementation.
PATH_MSE = json.loads((DATA / "path_mse.json").read_text())
NETWORKED = ("consensus", "intersection", "sharing", "blue", "weighted")
EVERY = ("central", "local", *NETWORKED)


def covariance(rng, size, *steps):
    root = rng.normal(size=(*steps, size, size + 2))
    return root @ root.swapaxes(-1, -2) / (size + 2)


def random_model(seed, sizes=(2, 1, 0, 1), state=2, steps=None, **changes):
    """Correlated sensors, a relay and offsets. With `steps`, everything varies in time."""
    rng, time, meas = np.random.default_rng(seed), (steps,) if steps else (), sum(sizes)
    A = rng.normal(size=(*time, state, state))
    fields = {
        "A": 0.9 * A / np.linalg.norm(A, 2, axis=(-1, -2), keepdims=True),
        "Q": covariance(rng, state, *time),
        "C": [rng.normal(size=(*time, size, state)) for size in sizes],
        "R": covariance(rng, meas, *time),
        "x0": rng.normal(size=state),
        "P0": covariance(rng, state),
        "b": rng.normal(size=(*time, state)),
        "d": rng.normal(size=(*time, meas)),
    }
    return jdkf.Model(**fields | changes)


def random_record(seed, model, *shape, gaps=0.25):
    rng = np.random.default_rng(seed)
    ys = rng.normal(size=(*shape, model.measurement_size))
    return np.where(rng.random(ys.shape) < gaps, np.nan, ys)


def random_weighted(network, model, seed=0):
    rng, size = np.random.default_rng(seed), model.state_size
    sensors = [np.asarray(C).reshape(-1, *C.shape[-2:])[0] if C.size else None for C in model.C]
    gains = [None if C is None else 0.5 * np.linalg.pinv(C) for C in sensors]
    noise = 0.02 * rng.normal(size=(len(network.links), size, size))
    pairs = [(i, j) for j, i in network.links.tolist()]
    return jdkf.WeightedFilter(
        network, gains, dict(zip(pairs, 0.2 * np.eye(size) + noise, strict=True))
    )


def make(name, network, model=None, rounds=1):
    return {
        "central": jdkf.CentralFilter,
        "local": jdkf.LocalFilter,
        "consensus": lambda: jdkf.ConsensusFilter(network, rounds=rounds),
        "intersection": lambda: jdkf.IntersectionFilter(network, rounds=rounds),
        "sharing": lambda: jdkf.MeasurementSharingFilter(network, rounds=rounds),
        "blue": lambda: jdkf.BlueFilter(network),
        "weighted": lambda: random_weighted(network, model),
        "private": lambda: jdkf.PrivateFilter(network, noise_std=0.5, rounds=6),
        "partitioned": lambda: jdkf.PartitionedFilter([range(model.state_size)] * model.num_nodes),
    }[name]()


def within_sampling_error(sampled, exact, steps=slice(-1, None)):
    misses = np.abs(np.asarray(sampled.mse) - np.asarray(exact)) / np.asarray(sampled.mse_stderr)
    assert np.asarray(misses)[steps].max() < 4


def check_gradient(function, point, *, step=1e-6, rtol=1e-5):
    """Compare the derivative along a random direction with a central difference."""
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: rng.normal(size=np.shape(x)), point)
    both = jax.jit(jax.value_and_grad(function))

    def moved(length):
        return both(jax.tree.map(lambda x, d: np.asarray(x) + length * d, point, direction))

    slopes = jax.tree.leaves(jax.tree.map(np.vdot, moved(0.0)[1], direction))
    expected = (moved(step)[0] - moved(-step)[0]) / (2 * step)
    assert abs(expected) > 1e-6
    np.testing.assert_allclose(sum(slopes), expected, rtol=rtol)


def at_full_speed(function, *arguments, **options):
    """Call with the compiler's optimisations on, for the few tests that run long."""
    level = {"xla_backend_optimization_level": 2}
    return jax.jit(lambda *given: function(*given, **options), compiler_options=level)(*arguments)


def hard_problem(seed, network, sizes, state):
    """A model for these rows whose `A` is stable, marginal or unstable, and whose `Q` may be
    singular. Each sensor sees few coordinates, and together they see all."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(state, state))
    A = [
        A * rng.uniform(0.8, 1.3) / np.abs(np.linalg.eigvals(A)).max(),
        np.eye(state),
        np.eye(state) + np.eye(state, k=1) * rng.uniform(0.1, 1),
        np.linalg.qr(A)[0],
    ][seed % 4]
    C = np.zeros((sum(sizes), state))
    while np.linalg.matrix_rank(C) < state:
        C = rng.normal(size=C.shape) * (rng.random(C.shape) < 0.6)
    root = rng.normal(size=(state, state)) * (np.arange(state) < rng.integers(1, state + 2))
    units = 10 ** rng.uniform(-2, 2, state) if seed % 3 == 0 else np.ones(state)
    return jdkf.Model(
        A=A * units[:, None] / units,
        Q=root @ root.T * np.outer(units, units) * 10 ** rng.uniform(-3, 0),
        C=np.split(C / units, np.cumsum(sizes)[:-1]),
        R=10 ** rng.uniform(-1, 1, sum(sizes)),
        x0=np.zeros(state),
        P0=units**2 * 10 ** rng.uniform(-1, 2),
    )


def hard_network(seed):
    """A random network in which every node reaches every other, the rows of each, and a size."""
    rng = np.random.default_rng(seed)
    nodes, state, directed = rng.integers(3, 11), rng.integers(2, 5), seed % 3 == 1
    tree = [
        (i, (i + 1) % nodes) if directed else (i, rng.integers(max(i, 1))) for i in range(nodes)
    ]
    edges = [*tree, *rng.integers(nodes, size=(rng.integers(nodes), 2))]
    sizes = np.zeros(nodes, int)
    while sizes.sum() < state:
        sizes = rng.integers(3, size=nodes) * (rng.random(nodes) < 0.7)
    return jdkf.Network(nodes, edges, directed=directed, latency=seed % 2), tuple(sizes), state
