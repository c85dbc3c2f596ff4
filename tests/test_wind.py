"""The Irish wind record, against statsmodels and an independent implementation."""

import json

import jax
import numpy as np
import pytest
from cases import at_full_speed, make
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import jdkf


@pytest.mark.parametrize("tolerance", [1e-7, pytest.param(1e-3, marks=pytest.mark.float32)])
def test_every_filter_on_the_whole_record(wind_folder, tolerance):
    expected = json.loads((wind_folder / "expected.json").read_text())
    scenario = jdkf.load_scenario(wind_folder / "network.toml")
    model, ys = (
        scenario.model,
        np.sqrt(np.genfromtxt(wind_folder / "wind.data", skip_header=2)[:, 3:]),
    )
    central = jdkf.run(jdkf.CentralFilter(), model, ys).mean
    np.testing.assert_allclose(central[-1, 0], expected["central_last_mean"], rtol=tolerance)
    assert jdkf.log_likelihood(model, ys) == pytest.approx(
        expected["log_likelihood"], rel=tolerance
    )
    for key, (name, rounds) in {
        "local": ("local", 1),
        "measurement_sharing": ("sharing", 1),
        "blue": ("blue", 1),
        "consensus_metropolis": ("consensus", 1),
        "consensus_metropolis_30_rounds": ("consensus", 30),
        "intersection": ("intersection", 1),
    }.items():
        mean = at_full_speed(jdkf.run, make(name, scenario.network, rounds=rounds), model, ys).mean
        distance = (np.asarray(mean - central, float) ** 2).sum(-1).mean(0)
        np.testing.assert_allclose(distance, expected[key], rtol=tolerance)


@pytest.mark.slow
def test_a_long_record_and_its_gradient_against_statsmodels():
    """Long enough for the gains to be frozen between gaps."""
    fields = {
        "A": [[0.9, 0.2], [0, 0.8]],
        "Q": [1, 2],
        "C": [[1, 0], [1, 1]],
        "x0": [0, 0],
        "P0": [1, 1],
    }
    model = jdkf.Model(**fields, R=np.eye(2))
    ys = np.array(jdkf.simulate(model, 9000, jax.random.key(0))[1])
    ys[[5, 4000, 4001], 0] = ys[7000:7400, 1] = np.nan

    def peer(scale):
        A, Q = np.asarray(model.A), np.asarray(model.Q)
        kalman = KalmanFilter(2, 2, design=np.asarray(model.C.stacked), transition=A, tolerance=0)
        kalman["selection"], kalman["state_cov"], kalman["obs_cov"] = (
            np.eye(2),
            Q,
            scale * np.eye(2),
        )
        kalman.bind(ys.copy())
        kalman.initialize_known(np.zeros(2), A @ A.T + Q)
        return kalman.loglike()

    value, slope = jax.value_and_grad(
        lambda s: jdkf.log_likelihood(model.replace(R=s * np.eye(2)), ys)
    )(1.3)
    assert value == pytest.approx(peer(1.3), rel=1e-11)
    assert slope == pytest.approx((peer(1.3001) - peer(1.2999)) / 2e-4, rel=1e-6)
