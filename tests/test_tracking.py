"""Monte Carlo, the bound, comparison and design where runs can lose the track."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random_model
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm
from test_nonlinear import as_functions

import jdkf
from jdkf import motion, sensors

KEY, CENTRAL = jax.random.key(0), jdkf.CentralFilter()
SCALAR = jdkf.Model(A=0, Q=1, C=[1], R=1, x0=0, P0=1)


def field(reach=6):
    h = [sensors.RangeBearing(place, reach) for place in ([-4, 1], [0, -3], [5, 1])]
    f = motion.ConstantVelocity(2, 0.01, dt=0.5)
    return jdkf.NonlinearModel(
        f, None, h, [0.01, 0.001] * 3, [-3, -1, 1, 0], [0.05, 0.05, 0.01, 0.01]
    )


def test_functions_meet_the_same_noise_as_matrices():
    model, filter_ = random_model(0), jdkf.ConsensusFilter(jdkf.Network.path(4, loss=0.2))
    linear, curved = (
        jdkf.monte_carlo(filter_, each, 5, 64, KEY, missing=0.2)
        for each in (model, as_functions(model))
    )
    for name in ("mse", "mse_stderr", "nees", "bias", "mean_stderr"):
        assert_allclose(getattr(curved, name), getattr(linear, name), rtol=1e-8)
    assert linear.median is None
    assert not curved.lost.any()


def test_monte_carlo_agrees_with_simulated_records_of_limited_reach():
    model = field()
    states, ys = jax.vmap(lambda key: jdkf.simulate(model, 12, key))(jax.random.split(KEY, 2000))
    assert 0.2 < np.isnan(ys).mean() < 0.5
    means = np.asarray(jdkf.run(CENTRAL, model, ys).mean)[:, :, 0]
    squares, found = (
        ((means - states) ** 2).sum(-1),
        jdkf.monte_carlo(CENTRAL, model, 12, 2000, KEY),
    )
    assert (np.abs(found.mse[:, 0] - squares.mean(0)) < 6 * found.mse_stderr[:, 0]).all()
    assert_allclose(found.median[:, 0], np.median(squares, 0), rtol=0.15)


def outliers(key, q, r):
    return q, jnp.where(jax.random.bernoulli(key, 0.1, r.shape), 100, r)


def test_outliers_show_as_lost_runs_beside_a_calm_median():
    filters = {"plain": CENTRAL, "gated": jdkf.Gated(CENTRAL, 0.99), "same": jdkf.LocalFilter()}
    found = jdkf.monte_carlo(filters, SCALAR, 2, 40_000, KEY, noise=outliers)
    plain, gated = found["plain"], found["gated"]
    # The error is (r - x) / 2.
    assert_allclose(plain.mse, 0.9 * 0.5 + 0.1 * 10_001 / 4, rtol=0.06)
    assert_allclose(plain.lost, 0.1, rtol=0.06)
    assert_allclose(plain.median, 0.5 * chi2.ppf(0.5 / 0.9, 1), rtol=0.05)
    assert_allclose(gated.rejected, 0.1 + 0.9 * 0.01, rtol=0.06)
    assert (gated.mse < 0.7).all()
    assert_allclose(found["same"].mse, plain.mse, rtol=1e-9)
    assert_allclose(
        np.mean(np.array(jdkf.simulate(SCALAR, 4000, KEY, noise=outliers)[1]) > 50), 0.1, rtol=0.2
    )


def test_a_run_that_breaks_down_is_counted_and_spoils_no_other():
    model = jdkf.NonlinearModel(lambda x, u: 0 * jnp.log(x + 1), 1, [lambda x: x], 1, 0, 0)
    with pytest.warns(UserWarning, match="leave out"):
        found = jdkf.monte_carlo(CENTRAL, model, 2, 20_000, KEY, truth=SCALAR)
    # The first estimate has a variance of a half, and f has no value below -1.
    assert_allclose(found.lost.ravel(), [0, norm.cdf(-(2**0.5))], atol=0.008)
    assert_allclose(found.mse, 0.5, rtol=0.05)


def test_bad_noise_is_refused():
    with pytest.raises(ValueError, match=r"noise\(key, q, r\)"):
        jdkf.monte_carlo(CENTRAL, SCALAR, 2, 10, KEY, noise=lambda key, shape: 0)
    with pytest.raises(ValueError, match=r"must return \(q, r\)"):
        jdkf.monte_carlo(CENTRAL, SCALAR, 2, 10, KEY, noise=lambda key, q, r: r)
    for size in (None, 1):
        with pytest.raises(ValueError, match="drawn only once"):
            jdkf.simulate(
                SCALAR, 2, KEY, noise=lambda _, q, r, n=size: (q, r + np.random.random(n))
            )


@pytest.mark.parametrize("dense", [True, False])
def test_the_posterior_bound_of_a_linear_model_is_its_bound(dense):
    model, network = random_model(3, Q=np.ones((2, 2))), jdkf.Network.path(4, latency=1)
    model = model if dense else model.replace(R=[[[2, 1], [1, 2]], 1, None, 3])
    found = jdkf.cramer_rao_bound(as_functions(model), network, 6, key=KEY, runs=2)
    assert_allclose(found, jdkf.cramer_rao_bound(model, network, 6), rtol=1e-8)


def test_the_posterior_bound_inverts_the_information_of_the_whole_path():
    """Minus the mean Hessian of the log density of `x_0 ... x_3` and its measurements."""
    f, Q, h = (lambda x, u: x + jnp.sin(x)), (lambda x, u: 0.3 + 0.1 * x**2), (lambda x: x**2 / 2)
    rng, count = np.random.default_rng(0), 200_000
    path = [1 + 0.5**0.5 * rng.normal(size=count)]
    for _ in range(3):
        path.append(f(path[-1], None) + Q(path[-1], None) ** 0.5 * rng.normal(size=count))
    path = np.stack(path, 1)

    def surprise(x, y):
        variances = Q(x[:-1], None)
        steps = (x[1:] - f(x[:-1], None)) ** 2 / variances + jnp.log(variances)
        return ((x[0] - 1) ** 2 / 0.5 + steps.sum() + ((y - h(x[1:])) ** 2).sum() / 9) / 2

    ys = h(path[:, 1:]) + 3 * rng.normal(size=(count, 3))
    information = jax.jit(jax.vmap(jax.hessian(surprise)))(path, ys).mean(0)
    model = jdkf.NonlinearModel(f, Q, [h], 9, 1, 0.5)
    found = jdkf.cramer_rao_bound(model, jdkf.Network.path(1), 3, key=KEY, runs=count)
    assert_allclose(found[-1].item(), np.linalg.inv(information)[-1, -1], rtol=0.01)
    with pytest.raises(ValueError, match="does not exist from step 1"):
        jdkf.cramer_rao_bound(model.replace(Q=0), jdkf.Network.path(1), 3, key=KEY, runs=count)


@pytest.mark.slow
def test_compare_ranks_trackers_against_the_posterior_bound():
    report = jdkf.compare(field(), jdkf.Network.path(3), KEY, steps=12, runs=500)
    rows = {row["name"]: row for row in report.to_dict()["filters"]}
    assert (len(rows), report.skipped, next(iter(rows))) == (7, {}, "central")
    assert 0.85 < rows["central"]["bound_ratio"] < 1.3 < rows["local"]["bound_ratio"]
    assert all(0 < row["monte_carlo"]["median"] < row["mean_mse"] for row in rows.values())
    assert "median" in str(report)
    assert "lost" in str(report)


@pytest.mark.slow
def test_optimize_tunes_a_tracker():
    model, weights = field(), np.full(4, 0.01)
    start = jdkf.Gated(jdkf.ConsensusFilter(jdkf.Network.path(3), weights))
    design = jdkf.optimize(start, model, key=KEY, steps=12, max_steps=60)
    before, after = jdkf.monte_carlo([start, design.filter], model, 12, 1000, jax.random.key(1))
    assert after.mse.mean() < 0.9 * before.mse.mean()
    assert_allclose(design.history[-1], after.mse.mean(), rtol=0.2)
