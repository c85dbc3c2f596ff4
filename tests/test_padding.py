"""Graphs, rounds, steps and runs are data: a sweep compiles once, and its padding never shows."""

import jax
import numpy as np
import pytest
from cases import random_model

import jdkf

SIZES = (1, 0, 2, 1, 1)
KINDS = {
    "consensus": lambda network, rounds: jdkf.ConsensusFilter(network, rounds=rounds),
    "intersection": jdkf.IntersectionFilter,
    "kcf": lambda network, _: jdkf.KalmanConsensusFilter(network),
}


@pytest.fixture
def compilations():
    names = []

    def note(event, seconds, **facts):
        names.extend([facts.get("fun_name")] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def random_network(seed):
    edges = np.random.default_rng(seed).integers(0, 5, (2 + 2 * seed, 2))
    return jdkf.Network(5, edges, directed=seed == 3, latency=1)


@pytest.mark.parametrize("name", KINDS)
def test_a_sweep_compiles_nothing_after_its_first_point(name, compilations):
    key, model = jax.random.key(0), random_model(0, SIZES)
    for seed in range(5):
        filter_, steps, runs = KINDS[name](random_network(seed), 2 + seed), 5 + 9 * seed, 500 + seed
        exact = jdkf.exact_error(filter_, model, steps)
        sampled = jdkf.monte_carlo(filter_, model, steps, runs, key)
        assert bool(compilations) == (seed == 0), compilations
        compilations.clear()
        assert exact.mse.shape == sampled.mse.shape == (steps, 5)
    # Under a trace, the graph, the rounds and the steps are the filter's own.
    for seed in (1, 3):
        filter_ = KINDS[name](random_network(seed), 2 + seed)
        static = jax.jit(lambda f: jdkf.exact_error(f, model, 90))(filter_)
        np.testing.assert_allclose(jdkf.exact_error(filter_, model, 90).cov, static.cov, atol=1e-11)


def test_a_plan_goes_on_while_a_tiny_coordinate_still_settles():
    model = jdkf.Model(np.diag([0, 1]), [1e12, 0], [np.eye(2)], [1e12, 1e-24], [0, 0], [1, 1e-24])
    variances = jdkf.exact_error(jdkf.CentralFilter(), model, 200).cov[:, 0, 1, 1]
    np.testing.assert_allclose(variances, 1e-24 / np.arange(2, 202), rtol=1e-9)


class Slowing(jdkf.AbstractFilter):
    """Its memory starts as a whole number, and goes on changing."""

    def init_plan(self, model):
        return 1

    def plan(self, model, memory, observed, links):
        return memory + model.A[0, 0], 1 / memory, None

    def apply(self, model, gains, means, b, y, noise):
        means = (1 - gains) * (means + b) + gains * y
        return means, means


def test_a_memory_may_start_as_a_python_number():
    model = jdkf.Model(A=1, Q=0, C=[1], R=1, x0=0, P0=1)
    np.testing.assert_allclose(
        jdkf.exact_error(Slowing(), model, 9).mse[:, 0], 1 / np.arange(1, 10)
    )
