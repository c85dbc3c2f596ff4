"""Exact errors under random loss and gaps, and under known schedules."""

import json

import jax
import numpy as np
import oracles
import pytest
from cases import check_gradient, make, random_model, random_weighted, within_sampling_error

import jdkf

KEY, SIZES = jax.random.key(0), (2, 0, 1)
LOSS, MISSING = [0.1, 0.6, 0.3, 0.0], [0.2, 0.0, 0.5]


def lossy(model, **options):
    return random_weighted(jdkf.Network.path(3, loss=LOSS, **options), model)


@pytest.mark.parametrize("seed", range(4))
def test_against_every_pattern_of_failures(seed):
    model = random_model(seed, SIZES)
    operator, noise = oracles.mean_square(model, lossy(model), MISSING)
    cov, exact = np.kron(np.ones((3, 3)), model.P0), jdkf.exact_error
    for found in exact(lossy(model), model, 5, missing=MISSING).cov:
        cov = (operator @ cov.ravel()).reshape(6, 6) + noise
        np.testing.assert_allclose(found, np.einsum("iaib->iab", cov.reshape(3, 2, 3, 2)), 1e-10)
    steady = jdkf.steady_error(lossy(model), model, missing=MISSING)
    np.testing.assert_allclose(steady.mse, oracles.steady_mse(model, lossy(model), MISSING), 1e-9)
    assert steady.converged


@pytest.mark.slow
def test_the_reference_values(shared):
    model, values = jdkf.load_scenario("path").model, shared("reference/lossy.json").read_text()
    for case, expected in list(json.loads(values).items())[1:]:
        loss, missing, latency = (float(part.split("_")[1]) for part in case.split("/"))
        network = jdkf.Network.path(9, latency=int(latency), loss=loss)
        weights = oracles.metropolis(network)
        gains = [0.1 * np.asarray(C).T for C in model.C]
        filter_ = jdkf.WeightedFilter(network, gains, weights + np.diag(1 - weights.sum(1)))
        found = jdkf.exact_error(filter_, model, 100, missing=missing).mse[-1]
        np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_wrong_model_schedules_and_chance_together_against_sampling():
    model, truth, rng = random_model(0, SIZES), random_model(1, SIZES), np.random.default_rng(0)
    filter_, trouble = lossy(model, latency=1), {"truth": truth, "missing": MISSING}
    schedules = {"observed": rng.random((40, 3)) < 0.7, "links": rng.random((40, 4)) < 0.7}
    exact = jdkf.exact_error(filter_, model, 40, **trouble, **schedules)
    sampled = jdkf.monte_carlo(filter_, model, 40, 20_000, KEY, **trouble, **schedules)
    within_sampling_error(sampled, exact.mse, slice(None, None, 4))
    always = {name: np.ones((200, pattern.shape[1])) for name, pattern in schedules.items()}
    late = jdkf.exact_error(filter_, model, 200, **trouble, **always)
    steady = jdkf.steady_error(filter_, model, **trouble)
    np.testing.assert_allclose(steady.cov, late.cov[-1], rtol=1e-7)
    np.testing.assert_allclose(steady.bias, late.bias[-1], rtol=1e-7)


@pytest.mark.parametrize("missing", [0.1, 0.24, 0.2499, 0.2501, 0.3, 0.9])
def test_only_the_nodes_past_the_critical_rate_diverge(missing):
    """A node that copies its measurement has `P = (1 - p) R + p (4 P + Q)`."""
    model = jdkf.Model(A=2, Q=1, C=[1, 1, None], R=[3, 3], x0=0, P0=1)
    network = jdkf.Network(3, [(1, 2)], directed=True)
    filter_ = jdkf.WeightedFilter(network, [1, 1, None], {(2, 1): 1})
    steady = jdkf.steady_error(filter_, model, missing=[0.1, missing])
    expected = [(3 - 2 * p) / (1 - 4 * p) if p < 0.25 else np.inf for p in (0.1, missing, missing)]
    np.testing.assert_allclose(steady.mse, expected, rtol=1e-7)
    assert steady.converged == (missing < 0.25)
    late = jdkf.exact_error(filter_, model, 1000, missing=[0.1, missing]).mse[-1]
    assert late[0] == pytest.approx(expected[0])
    assert np.isinf(late[1:]).all() == (missing == 0.9)


def test_a_mode_that_stays_constant_does_not_diverge_under_loss():
    model = jdkf.Model(
        A=np.diag([0.5, 1]), Q=[1, 0], C=[[1, 0]] * 2, R=[1, 1], x0=[0, 0], P0=[1, 7]
    )
    network = jdkf.Network.path(2, loss=0.3)
    filter_ = jdkf.WeightedFilter(network, [[0.5, 0]] * 2, np.full((2, 2), 0.5))
    late = jdkf.exact_error(filter_, model, 60).mse[-1]
    np.testing.assert_allclose(jdkf.steady_error(filter_, model).mse, late, rtol=1e-9)


@pytest.mark.slow
def test_gradients_reach_the_gains_the_loss_and_the_gaps():
    model = random_model(0, SIZES)
    filter_ = random_weighted(jdkf.Network.path(3, loss=0.3), model)

    def total(point):
        steady = jdkf.steady_error(point[0], point[1], missing=point[2]).mse
        return steady.sum() + jdkf.exact_error(*point[:2], 3, missing=point[2]).mse.sum()

    check_gradient(total, (filter_, model, np.array(0.2)))


@pytest.mark.parametrize(
    ("name", "latency"), [("consensus", 1), ("weighted", 0), ("sharing", 1), ("central", 0)]
)
def test_a_schedule_against_the_impulse_response(name, latency):
    model, network = random_model(0, SIZES), jdkf.Network.path(3, latency=latency)
    filter_, rng = make(name, network, model), np.random.default_rng(1)
    observed = rng.random((4, 3)) < 0.6
    links = rng.random((4, 4)) < 0.6 if filter_.supports_loss else None
    _, X, y, Y, noise = oracles.joint_gaussian(model, 4)

    def filtered(ys):
        ys = np.where(observed, ys, np.nan)
        return oracles.textbook(name, filter_, model, network, ys, links=links)[0]

    spread = np.stack([filtered(y + Y[..., s]) - filtered(y) for s in range(len(noise))], -1)
    spread -= X[:, None]
    exact = jdkf.exact_error(filter_, model, 4, observed=observed, links=links)
    np.testing.assert_allclose(exact.cov, spread @ noise @ spread.swapaxes(-1, -2), atol=1e-9)
    sampled = jdkf.monte_carlo(filter_, model, 4, 4000, KEY, observed=observed, links=links)
    within_sampling_error(sampled, exact.mse, slice(None))


def test_a_filter_that_ignores_gaps_is_biased_by_them():
    class Deaf(jdkf.AbstractFilter):
        def plan(self, model, memory, observed, links):
            return memory, None, None

        def apply(self, model, gains, means, b, y, noise):
            return means, y[None]

    model = jdkf.Model(A=1, Q=0, C=[1], R=2, x0=5, P0=1)
    error = jdkf.exact_error(Deaf(), model, 2, observed=[True, False])
    np.testing.assert_allclose(error.mse[:, 0], [2, 26])


def test_a_schedule_may_name_nodes_and_must_cover_the_steps():
    model, filter_ = random_model(0, (2, 1)), jdkf.LocalFilter()
    by_node = jdkf.exact_error(filter_, model, 2, observed=[[1, 0], [0, 1], [1, 1]])
    by_row = jdkf.exact_error(filter_, model, 2, observed=[[1, 1, 0], [0, 0, 1]])
    np.testing.assert_array_equal(by_node.mse, by_row.mse)
    fixed = random_weighted(jdkf.Network.path(2), model)
    by_node, by_row = (
        jdkf.exact_error(fixed, model, 2, missing=p) for p in ([0.2, 0], [0.2, 0.2, 0])
    )
    np.testing.assert_array_equal(by_node.mse, by_row.mse)
    blue = jdkf.BlueFilter(jdkf.Network.path(2))
    for given, options, message in [
        (filter_, {"observed": [[1, 1]]}, "each of the 2 steps. Is it transposed"),
        (filter_, {"observed": [[1, 1, 1]]}, "np.resize"),
        (filter_, {"observed": np.ones((2, 4))}, "one per node"),
        (filter_, {"observed": np.full((2, 3), 0.5)}, "True where a measurement"),
        (filter_, {"links": np.ones((2, 2))}, "no filter has a network"),
        (blue, {"links": np.ones((2, 2))}, "does not support lossy"),
        (blue, {"missing": 0.1}, "Use monte_carlo"),
    ]:
        with pytest.raises(ValueError, match=message):
            jdkf.exact_error(given, model, 2, **options)
