"""Cases that users of other Kalman filter libraries have reported as bugs."""

import jax
import numpy as np
import oracles
import pytest
from cases import EVERY, at_full_speed, make, random_record, within_sampling_error

import jdkf

KEY, STEPS = jax.random.key(0), 6
ALL = (*EVERY, "private", "partitioned")
AVERAGING = ("consensus", "intersection", "private")
BASE = {"A": [[1, 0.5], [0, 0.9]], "Q": [0.1, 0.2], "R": np.eye(3), "x0": [1, -1], "P0": [2, 1]}
BASE["C"] = [[1, 0], [1, 1], [1, -2]]
HARD = {
    "a noise-free sensor": {"R": np.diag([0.0, 1, 1])},
    "no process noise": {"Q": [0, 0]},
    "a known start": {"P0": [0, 0]},
    "a known start and singular noise": {"P0": [0, 0], "Q": [0, 1]},
    "identical noise": {"R": [[1, 1, 0], [1, 1, 0], [0, 0, 1]]},
    "identical sensors": {"R": [[1, 1, 0], [1, 1, 0], [0, 0, 1]], "C": [[1, 0], [1, 0], [1, -2]]},
    "a node that cannot observe the state": {"C": [[0, 1], [1, 0], [0, 1]]},
}


def build(name, model):
    """The private filter plays enough rounds to equal the central one on independent sensors."""
    if name == "private":
        return jdkf.PrivateFilter(jdkf.Network.path(3), noise_std=0.1, rounds=300, decay=0.5)
    return make(name, jdkf.Network.path(3), jdkf.Model(**BASE) if name == "weighted" else model)


def assert_right(name, filter_, model, ys, estimate):
    network, R = jdkf.Network.path(3), np.diag(np.diag(model.R))
    if name == "private":
        mean, cov = oracles.textbook("central", None, model.replace(R=R), network, ys)
        expected = mean.repeat(3, 1), cov.repeat(3, 1)
    elif name == "partitioned":
        central, local = (oracles.textbook(n, None, model, network, ys)[1] for n in EVERY[:2])
        assert np.linalg.eigvalsh(estimate.cov - central).min() > -1e-9
        assert np.linalg.eigvalsh(local - estimate.cov).min() > -1e-9
        return
    else:
        # The textbook inverts covariances, so it is given the limit from the regular side.
        nudge = 1e-9 * np.eye(2) * (name in AVERAGING)
        expected = oracles.textbook(name, filter_, model.replace(Q=model.Q + nudge), network, ys)
    oracles.assert_matches(estimate, expected, 1e-5)


@pytest.mark.parametrize("name", ALL)
def test_hard_models_give_right_answers_and_finite_gradients(name):
    @jax.jit
    def gradient(filter_, model, ys):
        def total(model):
            return sum(
                leaf.sum() for leaf in jax.tree.leaves(jdkf.run(filter_, model, ys, key=KEY))
            )

        return jax.value_and_grad(total)(model)

    for case, changes in HARD.items():
        model = jdkf.Model(**BASE | changes)
        filter_, ys = build(name, model), np.array(jdkf.simulate(model, STEPS, KEY)[1])
        ys[2], ys[4, 0] = np.nan, np.nan
        if case == "a noise-free sensor" and name in AVERAGING:
            with pytest.raises(ValueError, match="R of node 0 is singular"):
                jdkf.run(filter_, model, ys, key=KEY)
            continue
        assert_right(name, filter_, model, ys, jdkf.run(filter_, model, ys, key=KEY))
        assert all(
            np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient(filter_, model, ys))
        ), case

    # The same program, against a central difference.
    model, rng = jdkf.Model(**BASE), np.random.default_rng(0)
    filter_, ys = build(name, model), random_record(0, model, STEPS)
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), model)
    after, before = (
        gradient(filter_, jax.tree.map(lambda x, d, h=h: x + h * d, model, direction), ys)[0]
        for h in (1e-6, -1e-6)
    )
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient(filter_, model, ys)[1], direction)))
    assert slope == pytest.approx(float(after - before) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("name", [name for name in ALL if name != "weighted"])
def test_a_prior_of_1e12_with_sensors_of_1e_minus_6(name):
    model = jdkf.Model(**BASE | {"P0": [1e12, 1e12], "R": 1e-6 * np.eye(3)})
    narrower = model.replace(P0=[1e7, 1e7])
    ys = np.array(jdkf.simulate(model.replace(P0=[1, 1]), STEPS, KEY)[1])
    ys[-1, 0] = np.nan
    estimate = jdkf.run(build(name, model), model, ys, key=KEY)
    expected = jdkf.run(build(name, model), narrower, ys, key=KEY)
    np.testing.assert_allclose(estimate.mean[2:], expected.mean[2:], atol=1e-5)
    np.testing.assert_allclose(estimate.cov[2:], expected.cov[2:], rtol=1e-4, atol=1e-10)
    if name == "central":
        C = np.asarray(model.C.stacked)
        np.testing.assert_allclose(estimate.cov[0, 0], 1e-6 * np.linalg.inv(C.T @ C), rtol=1e-6)


@pytest.mark.float32
def test_float32_refuses_a_prior_that_it_cannot_resolve():
    model = jdkf.Model(**BASE | {"P0": [1e12, 1e12], "R": 1e-6 * np.eye(3)})
    with pytest.raises(ValueError, match=r"Narrow P0.*jax_enable_x64"):
        jdkf.run(jdkf.CentralFilter(), model, np.zeros((2, 3)))


@pytest.mark.float32
@pytest.mark.parametrize("name", [name for name in ALL if name != "weighted"])
@pytest.mark.slow
def test_covariances_stay_sound_over_100000_float32_steps(name):
    """Scattered gaps keep the gains moving, and one sensor falls silent for 1,000 steps."""
    model = jdkf.Model(**BASE | {"A": [[0.999, 0.5], [0, 0.99]], "Q": [1e-6, 1e-3]})
    ys = random_record(0, model, 100_000, gaps=0.05)
    ys[5000:6000, 0] = np.nan
    ys[-300:] = ys[4000:4300]
    cov = np.asarray(at_full_speed(jdkf.run, build(name, model), model, ys, key=KEY).cov)
    assert (cov == cov.swapaxes(-1, -2)).all()
    assert np.linalg.eigvalsh(cov).min() > 0
    np.testing.assert_allclose(cov[-1], cov[4299], rtol=2e-3)
    assert np.trace(cov[5999, 0]) > np.trace(cov[6300, 0])


@pytest.mark.float32
@pytest.mark.slow
def test_a_constant_velocity_target_over_10000_float32_steps():
    model = jdkf.Model(
        **BASE | {"A": [[1, 1], [0, 1]], "Q": [[1 / 3, 1 / 2], [1 / 2, 1]], "x0": [0, 100]}
    )
    filters = [
        make(name, jdkf.Network.path(3)) for name in ("central", "consensus", "sharing", "blue")
    ]
    sampled = jdkf.monte_carlo(filters, model, 10_000, 200, KEY)
    for result, exact in zip(sampled, jdkf.exact_error(filters, model, 10_000), strict=True):
        within_sampling_error(result, exact.mse)
        np.testing.assert_allclose(result.mse[-1000:].mean(0), exact.mse[-1], rtol=0.02)
        np.testing.assert_allclose(exact.mse[-1], exact.mse[200], rtol=1e-4)


@pytest.mark.float32
def test_map_coordinates_in_float32_warn():
    model = jdkf.Model(A=1, Q=1, C=[1], R=1e-4, x0=5e6, P0=1)
    with pytest.warns(UserWarning, match="ys loses up to .*jax_enable_x64"):
        jdkf.run(jdkf.CentralFilter(), model, np.array([5e6 + 0.13, 5e6 + 0.21]))


@pytest.mark.parametrize("name", ["central", "consensus", "sharing", "blue"])
def test_the_units_of_a_coordinate_do_not_matter(name):
    model, units = jdkf.Model(**BASE), np.array([1e6, 1])
    square, ys = np.outer(units, units), random_record(0, model, STEPS)
    scaled = model.replace(
        A=model.A * np.outer(units, 1 / units),
        Q=model.Q * square,
        P0=model.P0 * square,
        x0=model.x0 * units,
        C=[np.asarray(C) / units for C in model.C],
    )
    plain, other = (jdkf.run(build(name, m), m, ys, key=KEY) for m in (model, scaled))
    oracles.assert_matches(plain, (np.divide(other.mean, units), np.divide(other.cov, square)))
