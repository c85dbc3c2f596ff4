"""Designs for loss, gaps and several truths, for a user's filter, and by sampling."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
import scipy.optimize
from cases import random_model, random_weighted

import jdkf
from jdkf._compile import compiled
from jdkf.linalg import descent

KEY = jax.random.key(0)


def walk(**changes):
    return jdkf.Model(**{"A": 1, "Q": 1, "C": [1], "R": 2, "x0": 0, "P0": 1} | changes)


class Tracker(jdkf.AbstractFilter):
    network: jdkf.Network
    gain: jax.Array
    label: str = "mine"

    supports_loss = True

    def plan(self, model, memory, observed, links):
        return memory, jnp.where(observed, self.gain, 0), None

    def apply(self, model, gains, means, b, y, noise):
        predicted = model.A[0, 0] * means + b[None]
        means = predicted + gains[:, None, None] * (y[:, None] - predicted)
        return means, means


def scalar(gain):
    return jdkf.WeightedFilter(jdkf.Network.path(1), [gain], {})


@pytest.mark.slow
def test_the_nine_node_path_under_loss_and_with_short_messages():
    model = jdkf.load_scenario("path").model
    for loss, size, target in [
        (0.05, None, 0.456),
        (0.2, None, 0.539),
        (0.5, None, 0.753),
        (None, 1, 0.63),
        (None, 2, 0.446),
    ]:
        network = jdkf.Network.path(9, loss=loss)
        start = jdkf.WeightedFilter.from_blue(model, network, message_size=size)
        design = jdkf.optimize(start, model)
        assert 0.4031 < design.history[-1] <= target
        assert design.filter.message_size == (size or 3)
        np.testing.assert_equal(np.asarray(design.filter.network.loss), np.asarray(network.loss))


def test_gaps_and_several_truths_reach_scipys_optimum():
    truths, missing = [walk(Q=0.1), walk(R=np.array([[9.0]]))], 0.3

    def error(gain):
        return np.mean([oracles.steady_mse(truth, scalar(gain), missing) for truth in truths])

    best = scipy.optimize.minimize_scalar(error, bounds=(0.01, 1), options={"xatol": 1e-9})
    design = jdkf.optimize(scalar(0.9), walk(), truth=truths, missing=missing)
    assert float(design.filter.gains[0][0, 0]) == pytest.approx(best.x, rel=1e-4)
    np.testing.assert_allclose(design.history[np.array([0, -1])], [error(0.9), best.fun], 1e-8)


@pytest.mark.slow
def test_a_start_that_gaps_make_unstable_is_eased_in():
    model = walk(A=1.5)
    assert jdkf.steady_error(scalar(0.5), model, missing=0.35).mse[0] == np.inf
    design = jdkf.optimize(scalar(0.5), model, missing=0.35)
    assert design.history[0] == np.inf
    expected = oracles.steady_mse(model, design.filter, 0.35)[0]
    assert float(design.history[-1]) == pytest.approx(expected)
    with pytest.raises(ValueError, match="stable start"):
        jdkf.optimize(scalar(0.5), model, missing=0.5)


@pytest.mark.slow
def test_a_truth_that_feeds_a_growing_state_into_the_error_is_named():
    with pytest.raises(ValueError, match=r"under truth\[1\]"):
        jdkf.optimize(scalar(0.9), walk(A=1.05), truth=[walk(A=1.05), walk(A=1.04)])


def test_a_mode_that_no_noise_excites_must_not_grow():
    model = jdkf.Model(np.diag([0.5, 1]), [1, 0], [[1, 0]], 1, [0, 0], [1, 0])
    start = jdkf.WeightedFilter(jdkf.Network.path(1), [[0.9, 0]], {})
    design = jdkf.optimize(start, model)
    assert design.history[-1] < 0.7 * design.history[0]
    with pytest.raises(ValueError, match="no growing mode"):
        jdkf.optimize(start, model.replace(A=np.diag([0.5, 1.1])))


def test_a_users_arrays_are_tuned_and_its_network_is_not():
    design = jdkf.optimize(Tracker(jdkf.Network.path(1), jnp.array(0.9)), walk())
    assert float(design.filter.gain) == pytest.approx(0.5, rel=1e-4)
    with pytest.raises(TypeError, match="Python number"):
        jdkf.optimize(Tracker(jdkf.Network.path(2, loss=0.1), 0.9), random_model(0, (1, 1), 1))
    with pytest.raises(TypeError, match=r"privacy\.tune"):
        jdkf.optimize(jdkf.PrivateFilter(jdkf.Network.path(4), noise_std=1), random_model(0))


@pytest.mark.slow
def test_random_gains_are_tuned_by_sampling():
    model, network = walk(C=[1, 1], R=[2, 2]), jdkf.Network.path(2, loss=0.25)
    start = Tracker(network, jnp.array(0.95))
    with pytest.raises(ValueError, match="Pass key="):
        jdkf.optimize(start, model, missing=0.3)
    design = jdkf.optimize(start, model, missing=0.3, key=KEY, max_steps=200)
    best = scipy.optimize.minimize_scalar(
        lambda gain: oracles.steady_mse(walk(), scalar(gain), 0.3)[0], bounds=(0.01, 1)
    )
    assert float(design.filter.gain) == pytest.approx(best.x, abs=0.03)
    assert eqx.tree_equal(design.filter.network, network)


@pytest.mark.slow
def test_sampling_comes_near_the_exact_route_and_keeps_a_better_start():
    model = random_model(1)
    start = random_weighted(jdkf.Network.path(4), model)
    exact, sampled = (jdkf.optimize(start, model, key=key) for key in (None, KEY))
    found = oracles.steady_mse(model, sampled.filter).mean()
    assert found < 1.01 * exact.history[-1] < 0.9 * exact.history[0]
    assert float(sampled.history[-1]) == pytest.approx(found, rel=0.03)
    assert (np.diff(sampled.history) <= 0).all()
    with pytest.warns(UserWarning, match="nothing better"):
        wild = jdkf.optimize(exact.filter, model, key=KEY, optimizer=optax.sgd(1e6), max_steps=10)
    assert eqx.tree_equal(wild.filter, exact.filter)


def test_the_search_goes_on_after_a_line_search_fails():
    def objective(point):
        # Every length that the first search tries runs into the wall.
        value = jnp.where(point[1] > 1e-14 + point[0] ** 2, jnp.inf, ((point - 1) ** 2).sum() + 1)
        return value, value

    search = compiled(descent.descend)(objective, jnp.zeros(2), 30)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((search.point, search.best)))
    assert search.converged
