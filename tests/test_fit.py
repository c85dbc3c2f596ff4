"""Fits against statsmodels, closed forms, and the gradient of the filter's own likelihood."""

import functools
import json
import re
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from cases import covariance, random_model
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel
from test_records import rmse, trolley

import jdkf
from jdkf.design.fitting import likelihood
from jdkf.model.timed import TimedModel

UPPER, FREE = np.triu_indices(2), ["A", "Q", "R", "d"]


def record(model, steps, seed=0, gaps=0.15):
    ys = np.array(jdkf.simulate(model, steps, jax.random.key(seed))[1])
    return np.where(np.random.default_rng(seed).random(ys.shape) < gaps, np.nan, ys)


def system(seed, **changes):
    return random_model(seed, sizes=(2, 1, 0, 1), **{"R": [0.3, 0.5, 0.4, 0.6]} | changes)


def rough(model):
    return model.replace(A=0.5 * np.eye(2), Q=[[9, 1], [1, 9]], R=[1e-3] * 4, d=np.zeros(4))


def flat(arrays):
    A, Q, R, d = (np.asarray(arrays[name]) for name in FREE)
    return np.concatenate([A.ravel(), Q[UPPER], R.diagonal(), d])


class Peer(MLEModel):
    def __init__(self, model, ys):
        super().__init__(ys, k_states=2, tolerance=0)
        self.b, self.x0, self.P0 = map(np.asarray, (model.b, model.x0, model.P0))
        self["design"], self["selection"] = np.asarray(model.C.stacked), np.eye(2)
        self["state_intercept"] = self.b

    def update(self, params, **options):
        params = super().update(params, **options)
        A, Q = params[:4].reshape(2, 2), params[[[4, 5], [5, 6]]]
        self["transition"], self["state_cov"] = A, Q
        self["obs_cov"], self["obs_intercept"] = np.diag(params[7:11]), params[11:]
        self.ssm.initialize_known(A @ self.x0 + self.b, A @ self.P0 @ A.T + Q)


@pytest.fixture(scope="module")
def case():
    with jax.enable_x64(True):
        true = system(0)
        ys = record(true, 700)
        return true, ys, jdkf.fit(rough(true), ys, FREE)


def test_the_maximum_and_its_errors_are_those_of_statsmodels(case):
    true, ys, fitted = case
    peer, start = Peer(true, ys), flat({"A": true.A, "Q": true.Q, "R": true.dense_R, "d": true.d})
    options = {"method": "bfgs", "optim_complex_step": True, "gtol": 1e-7, "maxiter": 300}
    expected = peer.fit(start, cov_type="approx", disp=False, **options)
    assert fitted.converged
    assert not fitted.undetermined
    assert fitted.information == "observed"
    assert fitted.log_likelihood == pytest.approx(expected.llf, abs=3e-6)
    assert_allclose((flat(fitted.estimates) - expected.params) / expected.bse, 0, atol=3e-3)
    assert_allclose(flat(fitted.standard_errors), expected.bse, rtol=1e-3)
    # statsmodels' expected information agrees with its own observed one only without gaps.
    whole = record(true, 700, gaps=0)
    quick = jdkf.fit(fitted.model, whole, FREE, information="expected")
    harvey = Peer(true, whole).smooth(flat(quick.estimates), cov_type="oim").bse
    assert_allclose(flat(quick.standard_errors), harvey, rtol=0.03)


def test_the_result_explains_itself(case):
    _, ys, fitted = case
    assert jdkf.log_likelihood(fitted.model, ys) == pytest.approx(fitted.log_likelihood, abs=1e-8)
    summary = json.loads(json.dumps(fitted.to_dict(), allow_nan=False))
    assert summary["readings"] == np.isfinite(ys).sum()
    assert len(summary["parameters"]) == 15
    value, error = re.search(r"Q\[0,1\] +(\S+) +(\S+)", str(fitted)).groups()
    assert float(value) == pytest.approx(float(fitted.model.Q[1, 0]), rel=1e-5)
    assert float(error) == pytest.approx(fitted.standard_errors["Q"][1, 0], rel=0.05)


def test_units_change_nothing(case):
    true, ys, fitted = case
    start, x, y = rough(true), np.array([1e6, 1e-5]), np.array([1e-4, 1, 1e5, 1e3])
    scaled = jdkf.Model(
        A=start.A * x[:, None] / x[None],
        Q=start.Q * np.outer(x, x),
        C=np.split(np.asarray(start.C.stacked) * y[:, None] / x, [2, 3, 3]),
        R=1e-3 * y**2,
        x0=start.x0 * x,
        P0=start.P0 * np.outer(x, x),
        b=start.b * x,
    )
    other = jdkf.fit(scaled, ys * y, FREE)
    assert other.steps == fitted.steps
    assert_allclose(other.estimates["Q"] / np.outer(x, x), fitted.estimates["Q"], rtol=1e-6)
    assert_allclose(other.standard_errors["d"] / y, fitted.standard_errors["d"], rtol=1e-3)


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_start_that_is_far_off_reaches_the_same_maximum(seed):
    true, rng = system(seed), np.random.default_rng(seed)
    ys, sizes = record(true, 700, seed)[:80], 10 ** rng.uniform(-4, 4, 5)
    start = rough(true).replace(Q=sizes[4] * covariance(rng, 2), R=sizes[:4])
    far, near = (jdkf.fit(model, ys, FREE, information="expected") for model in (start, true))
    assert far.converged
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-5)
    assert np.linalg.eigvalsh(far.model.Q).min() > 0


@pytest.mark.float32
def test_a_float32_model_stays_so(case):
    _, ys, expected = case
    fitted = jdkf.fit(rough(system(0)), ys, FREE, information="expected")
    assert {leaf.dtype for leaf in jax.tree.leaves(fitted.model)} == {np.dtype("float32")}
    assert_allclose(flat(fitted.estimates), flat(expected.estimates), atol=1e-4)


def test_blocks_and_several_records_give_the_sample_covariance():
    """With no state to speak of, the estimates are the sample's own moments."""
    pair = np.array([[2, 0.1], [0.1, 2]])
    R = scipy.linalg.block_diag(pair, 1, np.ones((2, 2)), 0)
    model = jdkf.Model(A=0, Q=0, C=[np.zeros((6, 1))], R=R, x0=0, P0=0)
    rng = np.random.default_rng(0)
    ys = rng.normal(size=(90, 4)) @ rng.normal(size=(4, 4))
    ys = np.column_stack([ys, ys[:, 3], np.zeros(90)])
    fitted = jdkf.fit(model, [ys[:20], ys[20:]], "R, d[:3]")
    centred = ys - np.where(np.arange(6) < 3, ys.mean(0), 0)
    moments = np.where(R != 0, centred.T @ centred / 90, 0)
    assert_allclose(fitted.model.R, moments, rtol=2e-3)
    assert_allclose(fitted.standard_errors["d"][:3] ** 2, moments.diagonal()[:3] / 90, rtol=1e-3)
    assert not fitted.model.d[3:].any()
    assert not fitted.standard_errors["d"][3:].any()


def level(**changes):
    fields = {"A": 1, "Q": 1, "C": [1, 1, 1], "R": [1, 1, 1], "x0": 0, "P0": 100}
    return jdkf.Model(**fields | changes)


def notes(fitted):
    return {row["name"]: row["note"] for row in fitted.to_dict()["parameters"] if row["note"]}


def test_what_the_data_cannot_determine_is_named():
    ys = record(level(), 300)
    ys[:, 2] = np.nan
    fitted = jdkf.fit(level(), ys, ["Q", "R", "d"])
    dead, offsets = "not determined", "set by the prior"
    assert notes(fitted) == {"R[2,2]": dead, "d[0]": offsets, "d[1]": offsets, "d[2]": dead}
    assert fitted.converged
    assert fitted.standard_errors["d"][2] == np.inf
    assert fitted.model.R[2] == 1
    # A white state and one sensor's noise show only in their sum.
    ys[:, 1] = np.nan
    assert {"Q", "R[0,0]"} < {*jdkf.fit(level(A=0), ys, ["Q", "R", "d"]).undetermined}


def test_the_scale_of_a_state_is_not_determined():
    model = level(A=0.8, P0=1)
    fitted = jdkf.fit(model, record(model, 300), ["Q", "C", "R"])
    assert fitted.converged
    assert fitted.undetermined == ("Q", "C[0,0]", "C[1,0]", "C[2,0]")


def test_a_variance_may_go_to_zero_but_not_without_end():
    ys = np.random.default_rng(0).normal(size=(301, 3))
    fitted = jdkf.fit(level(), np.diff(ys, axis=0), ["Q", "R", "d"])
    assert fitted.converged
    assert notes(fitted)["Q"] == "at zero"
    assert 0 < fitted.model.Q < 1e-8
    with pytest.warns(UserWarning, match="no maximum"):
        assert not jdkf.fit(level(), np.ones((30, 3)), ["Q", "R", "d"]).converged
    with pytest.warns(UserWarning, match="still climbing after 1 steps"):
        assert not jdkf.fit(level(), ys, ["Q", "R", "d"], max_steps=1).converged


@pytest.mark.float32
def test_a_sensor_without_noise_can_still_be_run_in_float32():
    ys = record(level(), 300, gaps=0)
    ys[:, 0] = ys[:, 1:].mean(1).cumsum() / 20
    ys[:, 1:] = ys[:, :1] + np.random.default_rng(0).normal(size=(300, 2))
    fitted = jdkf.fit(level(), ys, ["Q", "R", "d"])
    assert notes(fitted)["R[0,0]"] == "at zero"
    assert_allclose(jdkf.log_likelihood(fitted.model, ys), fitted.log_likelihood, rtol=1e-4)


def assert_at_a_maximum(fitted, name, score, point):
    """`score` is the filter's own likelihood, of a model that is built from scratch."""
    score, errors = jax.jit(score), fitted.standard_errors[name]
    assert fitted.converged
    assert score(point) == pytest.approx(fitted.log_likelihood, abs=1e-7)
    for index in map(tuple, np.argwhere(errors > 0)):
        step = np.zeros_like(point)
        step[index] = 0.01 * errors[index]
        assert abs(score(point + step) - score(point - step)) / 0.02 < 0.02


def test_records_with_their_own_times_share_a_motion(monkeypatch):
    monkeypatch.setattr(likelihood, "TABLE", 1000)
    rng = np.random.default_rng(0)
    lengths = rng.exponential(size=600), rng.integers(1, 4, 600) / 2

    def models(F, q=(0, 1)):
        f = jdkf.motion.Linear(F, np.array(q, float))
        return [TimedModel(f, [[1, 0]], 0.1, [0, 0], [1, 1], u) for u in lengths]

    ys = [record(model, 600) for model in models([[0, 1], [-1, -0.5]])]
    fitted = jdkf.fit(models([[0, 1], [-2, -1]], (0, 3)), ys, ["F[1,:]", "q"])
    assert isinstance(fitted.model, TimedModel)
    assert fitted.model.f.q[0] == 0
    assert_allclose(fitted.model.A, models(fitted.model.f.F)[0].A, atol=1e-12)

    def score(F):
        return sum(map(jdkf.log_likelihood, models(F, fitted.estimates["q"]), ys))

    assert_at_a_maximum(fitted, "F", score, fitted.estimates["F"])


def test_sensors_and_bound_arrays_are_fitted_through_the_extended_filter():
    def drift(rate, x, u):
        return x + rate * jnp.stack([-x[1], x[0]]) - 0.01 * x * (x**2).sum()

    def model(position, rate=0.3):
        h = [jdkf.sensors.Range([0, 9]), None, jdkf.sensors.RangeBearing(position)]
        f = functools.partial(drift, rate)
        return jdkf.NonlinearModel(f, [0.02, 0.02], h, [0.01, 0.01, 1e-3], [2, 0], [0.1, 0.1])

    ys = record(model([9, 0]), 200)
    fitted = jdkf.fit(model([8.5, 0.5], 0.25), ys, ["position[2]", "rate"])
    found, rate = fitted.estimates["position"], fitted.estimates["rate"].item()
    assert np.isnan(found[1]).all()
    assert fitted.model.h[0].position.tolist() == [0, 9]
    assert_at_a_maximum(
        fitted, "position", lambda x: jdkf.log_likelihood(model(x[2], rate), ys), found
    )
    assert abs(rate - 0.3) < 4 * fitted.standard_errors["rate"]


@pytest.mark.parametrize(
    ("model", "ys", "free", "message"),
    [
        (level, np.ones((5, 3)), ["q"], "no q to fit. Did you mean Q"),
        (level, np.ones((5, 3)), [], "free is empty"),
        (level, np.ones((5, 3)), "d[3]", r"shape is \(3,\)"),
        (level, np.ones((5, 3)), "d[", "Write a name"),
        (lambda: level(Q=0), np.ones((5, 3)), "Q", "rough guess above zero"),
        (lambda: level(Q=np.ones((5, 1, 1))), np.ones((5, 3)), "Q", "varies in time"),
        (lambda: [level(), level()], [np.ones((5, 3))], "Q", "2 models"),
        (lambda: [level(), level()], [np.ones((5, 3)), np.ones((5, 2))], "Q", "Record 1: ys has"),
        (level, np.full((5, 3), np.nan), "Q,R,d", "every entry is missing"),
    ],
)
def test_bad_input_is_refused_with_its_cause(model, ys, free, message):
    with pytest.raises(ValueError, match=message):
        jdkf.fit(model(), ys, free)


@pytest.mark.slow
@pytest.mark.float32
def test_the_anchors_biases_are_found_without_any_truth(shared):
    folder = shared("data/uwb")
    fast, ys, truth, _ = trolley(folder)
    log, nodes = pd.read_csv(folder / "mid.csv", header=None), (folder / "network.toml").read_text()
    columns = [node["columns"][0] for node in tomllib.loads(nodes)["node"]]
    mid = fast.replace(u=pd.to_datetime(log[0]).diff().dt.total_seconds().fillna(0), d=np.zeros(8))
    fitted = jdkf.fit(mid, log[columns], ["q", "R", "d"])
    assert_allclose(fitted.model.d, fast.d, atol=0.02)
    assert rmse(jdkf.run(jdkf.CentralFilter(), fitted.model.replace(u=fast.u), ys), truth) < 0.062
