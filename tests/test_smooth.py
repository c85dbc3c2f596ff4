"""The smoother and the innovations, against brute force and statsmodels."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
from cases import check_gradient, random_model, random_record
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from test_records import rmse, trolley

import jdkf
from jdkf.report import whiteness


def brute_force(model, ys):
    x, X, y, Y, noise = oracles.joint_gaussian(model, len(ys))
    seen = ~np.isnan(ys)
    gain = X @ noise @ Y[seen].T @ np.linalg.pinv(Y[seen] @ noise @ Y[seen].T, 1e-12)
    left = X - gain @ Y[seen]
    return x + gain @ (ys - y)[seen], left @ noise @ left.swapaxes(1, 2)


def assert_smoothed(model, ys, tolerance=1e-8):
    estimate, (means, covs) = jdkf.smooth(model, ys), brute_force(model, ys)
    assert_allclose(estimate.mean[:, 0], means, atol=tolerance)
    assert_allclose(estimate.cov[:, 0], covs, atol=tolerance)


def singular(seed, state=3):
    """Each of `A`, `Q`, `R` and `P0` may lack rank, and a record that the model can give."""
    rng = np.random.default_rng(seed)

    def low(size, least=0):
        return rng.normal(size=(size, rng.integers(least, size + 1))) / size**0.5

    A = random_model(seed, state=state).A * (rng.random(state) < 0.8)[None].astype(float)
    P0, Q, R = low(state), low(state), low(4, 3)
    model = random_model(seed, state=state, A=A, Q=Q @ Q.T, R=R @ R.T, P0=P0 @ P0.T)
    _, _, y, Y, _ = oracles.joint_gaussian(model, 8)
    root = scipy.linalg.block_diag(P0, *[Q, R] * 8)
    ys = y + Y @ root @ rng.normal(size=root.shape[1])
    return model, np.where(rng.random(ys.shape) < 0.3, np.nan, ys)


@pytest.mark.parametrize(("state", "steps"), [(2, 7), (8, None)])
def test_the_smoother_conditions_on_the_whole_record(state, steps):
    model = random_model(0, state=state, steps=steps)
    ys = random_record(0, model, 6)
    ys[[0, 3]] = np.nan
    assert_smoothed(model, ys)


def test_covariances_may_be_singular():
    for seed in range(16):
        assert_smoothed(*singular(seed))


@pytest.mark.float32
def test_a_wide_prior_and_a_fading_mode_cost_no_digits_in_float32():
    """Going back through `inv(A)`, as the textbook does when `Q = 0`, would amplify rounding."""
    A = [[1, 1, 0], [0, 1, 0], [0, 0, 0.2]]
    model = jdkf.Model(A, np.zeros(3), [[1, 0, 1]], 1, np.zeros(3), [1e6, 1e6, 1])
    ys = random_record(0, model, 40, gaps=0)
    powers = np.array([np.linalg.matrix_power(A, k + 1) for k in range(40)])
    rows = powers[:, 0] + powers[:, 2]
    cov = np.linalg.inv(rows.T @ rows + np.diag([1e-6, 1e-6, 1]))
    estimate = jdkf.smooth(model, ys)
    assert estimate.mean.dtype == np.float32
    assert_allclose(estimate.mean[:, 0], powers @ cov @ rows.T @ ys[:, 0], atol=1e-3)
    assert_allclose(estimate.cov[:, 0], powers @ cov @ powers.swapaxes(1, 2), atol=1e-3)


@pytest.mark.parametrize(("gaps", "forgets"), [(0, True), (0.2, True), (0.2, False)])
def test_a_long_record_equals_statsmodels(gaps, forgets):
    model = random_model(1, **{} if forgets else {"A": np.eye(2), "Q": [1e-6, 1], "b": None})
    now, ys = oracles.at(model, 0), random_record(1, model, 17_001, gaps=gaps)
    peer = KalmanSmoother(4, 2, tolerance=0, selection=np.eye(2), design=now.C, obs_cov=now.R)
    peer.transition, peer.state_cov = now.A, now.Q
    peer.state_intercept, peer.obs_intercept = now.b, now.d
    peer.bind(ys)
    peer.initialize_known(now.A @ model.x0 + now.b, now.A @ model.P0 @ now.A.T + now.Q)
    expected, estimate = peer.smooth(), jdkf.smooth(model, ys)
    assert_allclose(estimate.mean[:, 0], expected.smoothed_state.T, atol=1e-8)
    assert_allclose(estimate.cov[:, 0], expected.smoothed_state_cov.T, atol=1e-8)


@pytest.mark.slow
def test_batches_and_transformations():
    model = random_model(2, sizes=(1, 1))
    ys = random_record(2, model, 3, 5)
    batch, mapped = jdkf.smooth(model, ys), jax.jit(jax.vmap(lambda y: jdkf.smooth(model, y)))(ys)
    assert batch.cov.shape == (3, 5, 1, 2, 2)
    assert_allclose(batch.mean[2, :, 0], brute_force(model, ys[2])[0], atol=1e-10)
    assert_allclose(mapped.cov, batch.cov, atol=1e-10)

    def total(model):
        estimate, white = jdkf.smooth(model, ys[0]), jdkf.innovations(model, ys[0])
        return estimate.mean.sum() + estimate.cov.sum() + jnp.nansum(white)

    check_gradient(total, model)


def test_innovations_are_whitened_by_the_root_of_their_correlation():
    model = random_model(3, steps=6)
    ys = random_record(3, model, 6)
    ys[2] = np.nan
    _, _, y, Y, noise = oracles.joint_gaussian(model, 6)
    expected = np.full_like(ys, np.nan)
    for step in (0, 1, 3, 4, 5):
        now, past = ~np.isnan(ys[step]), ~np.isnan(ys) & (np.arange(6) < step)[:, None]
        gain = Y[step, now] @ noise @ Y[past].T @ np.linalg.inv(Y[past] @ noise @ Y[past].T)
        left = Y[step, now] - gain @ Y[past]
        cov, error = left @ noise @ left.T, (ys - y)[step, now] - gain @ (ys - y)[past]
        scale = np.sqrt(cov.diagonal())
        root = scipy.linalg.sqrtm(cov / np.outer(scale, scale))
        expected[step, now] = np.linalg.solve(root, error / scale)
    assert_allclose(jdkf.innovations(model, ys), expected, atol=1e-9)


def faulty_record():
    """Sensors of white noise: a sound one, four with a fault each, and a dead one."""
    model = jdkf.Model(A=0, Q=0.01, C=[1, None, 1, 1, 1, 1, 1], R=[1] * 6, x0=0, P0=1)
    ys = np.random.default_rng(0).normal(size=(2001, 6))
    ys[1:, 4] = (ys[1:, 4] + ys[:-1, 4]) / 2**0.5
    ys[:, 5] = np.nan
    return model, ys * [1, 1, 1.5, 0.6, 1, 1] + [0, 0.3, 0, 0, 0, 0]


def test_each_fault_is_laid_at_its_own_sensor():
    model, ys = faulty_record()
    found = whiteness.checks(model, ys, ["a", "relay", "b", "c", "d", "\x1b[2J", "f"])
    assert [check["verdict"] for check in found] == [
        *("fits", "biased", "noisier than modelled", "quieter than modelled", "correlated"),
        "too few readings",
    ]
    ys[7, 0] = -999
    assert "wild readings" in whiteness.checks(model, ys)[0]["verdict"]
    assert found[2]["size"] == pytest.approx(2.25, rel=0.1)
    assert found[4]["correlation"] == pytest.approx(0.5, abs=0.05)
    assert json.loads(json.dumps(found, allow_nan=False)) == found
    assert "\\x1b[2J" in whiteness.describe(found)


def test_a_true_model_is_seldom_faulted():
    model = random_model(4)
    keys = jax.random.split(jax.random.key(0), 200)
    ys = jax.vmap(lambda key: jdkf.simulate(model, 100, key)[1])(keys)
    ys = np.where(np.isnan(random_record(4, model, 200, 100)), np.nan, ys)
    white = np.asarray(jdkf.innovations(model, ys))
    found = [whiteness.judge("", record[None, :, :2], 1) for record in white]
    assert sum(check["verdict"] != "fits" for check in found) <= 6
    assert 0.4 < np.mean([check["p_value"] for check in found]) < 0.6


def test_the_plot_shows_names_as_text_beside_their_verdicts():
    names = ["$\\oops$", "relay", "b", "c", "d", "e", "f"]
    figure = jdkf.plot_innovations(*faulty_record(), names)
    figure.canvas.draw()
    left, right = ([x.get_text() for x in figure.axes[i].get_yticklabels()] for i in (0, 3))
    assert list(zip(left, right, strict=True))[:2] == [("$\\oops$", "fits"), ("b", "biased")]


@pytest.mark.slow
def test_the_trolley_is_smoothed_as_expected(shared):
    model, ys, truth, expected = trolley(shared("data/uwb"))
    found = rmse(jdkf.smooth(model, ys), truth)
    assert found == pytest.approx(expected["central"]["smoothed_rmse"], rel=1e-8)
