"""Real records of a trolley and of a robot, against independent implementations."""

import functools
import json
import tomllib

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jdkf

RING = jdkf.Network.ring(8)
FILTERS = {
    "central": jdkf.CentralFilter,
    "central_gated_0.999": lambda: jdkf.Gated(jdkf.CentralFilter(), 0.999),
    "consensus": lambda: jdkf.ConsensusFilter(RING),
    "information_weighted": lambda: jdkf.InformationWeightedFilter(RING),
    "diffusion": lambda: jdkf.DiffusionFilter(RING),
    "kalman_consensus": lambda: jdkf.KalmanConsensusFilter(RING),
}


def trolley(folder):
    """The model, the ranges, the true positions and the expected figures."""
    nodes = tomllib.loads((folder / "network.toml").read_text())["node"]
    log = pd.read_csv(folder / "fast.csv", header=None)
    times = pd.to_datetime(log[0])
    model = jdkf.NonlinearModel(
        jdkf.motion.ConstantVelocity(2, q=0.1),
        h=[jdkf.sensors.Range(node["position"]) for node in nodes],
        R=[node["R"] for node in nodes],
        d=[node["d"] for node in nodes],
        x0=[0, 0, 0, 0],
        P0=[4, 4, 1, 1],
        u=times.diff().dt.total_seconds().fillna(0),
    )
    ys = log[[node["columns"][0] for node in nodes]].to_numpy()
    truth = pd.read_csv(folder / "fast_truth.csv")[["x", "y"]].to_numpy()
    return model, ys, truth, json.loads((folder / "expected.json").read_text())


def rmse(estimate, truth):
    return np.sqrt(((np.asarray(estimate.mean)[..., :2] - truth[:, None]) ** 2).sum(-1).mean())


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_the_trolley_is_tracked_as_expected(shared, name):
    model, ys, truth, expected = trolley(shared("data/uwb"))
    estimate, figures = jdkf.run(FILTERS[name](), model, ys), expected[name]
    assert_allclose(rmse(estimate, truth), figures["rmse"], rtol=1e-6)
    last = figures.get("last_mean") or figures["last_mean_of_node_0"]
    assert_allclose(estimate.mean[-1, 0], last, atol=1e-6)
    if "log_likelihood" in figures:
        assert_allclose(jdkf.log_likelihood(model, ys), figures["log_likelihood"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.parametrize("name", FILTERS)
def test_the_trolley_is_tracked_in_float32(shared, name):
    model, ys, truth, expected = trolley(shared("data/uwb"))
    estimate = jdkf.run(FILTERS[name](), model, ys, covariances=False)
    assert estimate.mean.dtype == np.float32
    assert_allclose(rmse(estimate, truth), expected[name]["rmse"], rtol=0.01)


def drive(x, u):
    return x + u[2] * jnp.stack([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])


def slip(variances, x, u):
    cos, sin = jnp.cos(x[2]), jnp.sin(x[2])
    turned = u[2] * jnp.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    return turned * variances @ turned.T


def laser(landmark, ahead, x):
    east, north = landmark - x[:2] - ahead * jnp.stack([jnp.cos(x[2]), jnp.sin(x[2])])
    return jnp.stack([jnp.sqrt(east**2 + north**2), jnp.arctan2(north, east) - x[2]])


@pytest.mark.slow
@pytest.mark.parametrize(("sideways", "expected"), [(0, 0.0637), (1, 0.0276)])
def test_the_robot_is_found_in_the_woods(shared, sideways, expected):
    data = scipy.io.loadmat(shared("data/woods") / "dataset2.mat", squeeze_me=True)
    truth = np.stack([data[f"{name}_true"] for name in ("x", "y", "th")], 1)
    ys = np.where(data["r"][..., None] > 0, np.stack([data["r"], data["b"]], -1), np.nan)
    variances = np.array([data["v_var"], sideways * data["v_var"], data["om_var"]])
    model = jdkf.NonlinearModel(
        f=drive,
        Q=functools.partial(slip, variances),
        h=[functools.partial(laser, landmark, data["d"]) for landmark in data["l"]],
        R=[data["r_var"], data["b_var"]] * 17,
        x0=truth[0],
        P0=[1, 1, 0.1],
        u=np.stack([data["v"], data["om"], 0.1 * (np.arange(len(ys)) > 0)], 1),
        angles=range(1, 34, 2),
    )
    estimate = jdkf.run(jdkf.CentralFilter(), model, ys.reshape(-1, 34))
    valid = data["true_valid"] == 1
    found = rmse(jdkf.Estimate(estimate.mean[valid]), truth[valid, :2])
    assert found == pytest.approx(expected, abs=5e-5)
