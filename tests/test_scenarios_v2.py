"""Scenario files with motions, sensors and logs."""

import warnings

import jax
import numpy as np
import pytest
import scipy.linalg
from cases import DATA

import jdkf
from jdkf import motion, sensors
from jdkf.model.functions import Affine
from jdkf.model.timed import TimedModel
from jdkf.scenarios.files import save_changes

TEXT = (DATA / "scenario_v2.toml").read_text(encoding="utf-8")
PRIOR = {"x0": [1, 2, 0, 0], "P0": [4, 4, 1, 1]}
PAIR = jdkf.Network.path(2)


def assert_same(a, b):
    plain = ("names", "steps", "coordinates", "positions", "columns", "log")
    assert [getattr(a, key) for key in plain] == [getattr(b, key) for key in plain]
    trees = [(each.model, each.network, each.truth) for each in (a, b)]
    assert all(jax.tree.leaves(jax.tree.map(np.array_equal, *trees)))


def stored():
    radar = sensors.RangeBearing([8, -2], 30, [1, 0])
    model = jdkf.NonlinearModel(
        motion.ConstantVelocity(2, [0.25, 0.5], 0.5),
        h=[sensors.Range([0, 0, 2.5]), None, radar, sensors.Linear([0, 0, 1, 0])],
        R=[0.125, None, [0.5, 0.0625], 2],
        d=[0.25, 0, 0, 0],
        **PRIOR,
    )
    return jdkf.Scenario(
        model,
        jdkf.Network.path(4),
        ["Zürich", "relay", "radar", "=speed"],
        truth=model.replace(f=motion.ConstantVelocity(2, 1, 0.5)),
        steps=7,
        coordinates=["east", "north", "v east", "v north"],
        positions=[None, [3, 1], None, None],
        columns=["distance", None, [2, 3], None],
        log={"time": "stamp", "unit": "ms", "day_first": True, "missing": ["ERR", -999]},
    )


def timed(f, **options):
    state = len(f.coordinates)
    return TimedModel(f, [np.eye(1, state)] * 2, [1, 2], np.zeros(state), np.eye(state), **options)


def ranged(f=None, h=None, **options):
    h = h or [sensors.Range([0, 0]), sensors.Bearing([5, 0], 9)]
    return jdkf.NonlinearModel(f or motion.ConstantVelocity(2, 1), h=h, R=[1, 2], **PRIOR | options)


def test_version_2_files_still_open():
    scenario = jdkf.load_scenario(DATA / "scenario_v2.toml")
    assert_same(scenario, stored())
    assert scenario.positions == ((0, 0, 2.5), (3, 1), (8, -2), None)


def test_saving_loses_nothing(tmp_path):
    walk, drift = timed(motion.RandomWalk(2, 3)), motion.Linear([[0, 1], [-1, -1]], np.ones((2, 2)))
    compass = [sensors.Linear([1, 0, 0, 0], [0, 0], 5), sensors.Linear([0, 1, 0, 0])]
    models = [
        (walk, walk.replace(b=[1, 0])),
        (walk, timed(drift)),
        (walk.replace(A=np.eye(2)), walk),
        (timed(motion.ConstantAcceleration(1, 2), u=[0, 0.5, 2]), None),
        (ranged(motion.CoordinatedTurn(1, 0.1), x0=np.ones(5), P0=np.ones(5)), None),
        (ranged(Affine(np.eye(4), np.ones(4)), Q=np.ones(4)), ranged()),
        (ranged(), ranged(h=[sensors.Range([0, 0.5]), sensors.Bearing([5, 0], 9)])),
        (ranged(h=compass, angles=[1]), None),
    ]
    cases = [jdkf.Scenario(model, PAIR, truth=truth) for model, truth in models]
    for scenario in (stored(), jdkf.load_scenario("tracking"), *cases):
        jdkf.save_scenario(tmp_path / "case.toml", scenario)
        assert_same(jdkf.load_scenario(tmp_path / "case.toml"), scenario)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_arrays_refuse_what_they_cannot_hold(tmp_path, suffix):
    plain = timed(motion.RandomWalk(1, 1)).replace(A=1)
    for scenario in (stored(), jdkf.Scenario(plain, PAIR, coordinates=["level"])):
        with pytest.raises(ValueError, match=r"no place for .* Use \.toml"):
            jdkf.save_scenario(tmp_path / f"case.{suffix}", scenario)
    assert not list(tmp_path.iterdir())


def test_what_no_file_holds_is_refused(tmp_path):
    other = ranged(h=[sensors.Range([0, 0]), sensors.Range([5, 0], 9)])
    for model, truth, message in [
        (ranged(lambda x, u: x, Q=np.ones(4)), None, "f is a function of your own"),
        (ranged(h=[sensors.Range([0, 0]), lambda x: x[0]]), None, r"h\[1\] is a function"),
        (ranged(Q=np.ones(4)), None, "Q must be None"),
        (ranged(), other, "cannot differ from the model in sensor"),
    ]:
        with pytest.raises(ValueError, match=message):
            jdkf.save_scenario(tmp_path / "case.toml", jdkf.Scenario(model, PAIR, truth=truth))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("constant_velocity", "constant velocity", "Did you mean 'constant_velocity'"),
        ('"range"', '"os.system"', "Node 'Zürich': There is no sensor 'os.system'"),
        ("q = [0.25, 0.5]", "Q = [1, 1, 1, 1]", "takes dimensions, q, dt, and not Q"),
        ("q = [0.25, 0.5]", "", "needs q"),
        ('motion = "constant_velocity"', "", "has no A. Give A and Q, or a motion"),
        ("dimensions = 2", "dimensions = 3000000000", "x0 has only 4 entries"),
        ("position = [0, 0, 2.5]", "", "Node 'Zürich': .* needs a position"),
        ("position = [0, 0, 2.5]", "position = [0]", "position has 1 entries"),
        ("reach = 30", "reach = -1", "Node 'radar': reach must be positive"),
        ("R = 0.125", "", "Node 'Zürich' has no R"),
        ("columns = [2, 3]", "columns = [2]", "Node 'radar' has 1 columns, but it measures 2"),
        ("columns = [2, 3]", "columns = [2, -1]", "headers or positions from 0"),
        ('"v east"', '"east"', "3 different names among 4"),
        ('unit = "ms"', 'unit = "weeks"', r"unit in \[log\] must be one of"),
        ('unit = "ms"', 'units = "ms"', "Did you mean 'unit'"),
        ('unit = "ms"', 'values = ["v"]', "also needs sensor"),
        ("q = 1", "q = -1", "In the truth: q .* cannot be negative"),
    ],
    ids=lambda text: text[:14],
)
def test_mistakes_name_the_cause(tmp_path, old, new, message):
    (tmp_path / "case.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        jdkf.load_scenario(tmp_path / "case.toml")


@pytest.mark.parametrize("joined", [False, True])
def test_changes_keep_the_comments_and_the_truth(tmp_path, joined):
    text = TEXT.replace("d = 0.25\n", "").replace("dt =", "d = [0.25, 0, 0, 0]\ndt =")
    source, target = str(tmp_path / "old.toml"), tmp_path / "new.toml"
    (tmp_path / "old.toml").write_text(text if joined else TEXT, encoding="utf-16")
    old = jdkf.load_scenario(source)
    f, R = motion.ConstantVelocity(2, [3, 4], 0.5), [9, None, [0.5, 0.0625], 2]
    new = jdkf.Scenario(**vars(old) | {"model": old.model.replace(f=f, R=R, d=[0.25, 0, 0, 1])})
    save_changes(str(target), new, source, old)
    assert_same(jdkf.load_scenario(target), new)
    for kept in ("q = [3.0, 4.0]  # east, north", "R = 9.0  # from the data sheet", "reach = 30\n"):
        assert kept in target.read_text(encoding="utf-8")


@pytest.mark.float32
def test_steps_between_unix_stamps_stay_exact_in_float32():
    F, lengths = np.array([[0, 1], [-2, -0.5]]), [0, 1 / 128, 0, 3]
    model = jdkf.Scenario(timed(motion.Linear(F, 1)), PAIR).model_at(1.7e9 + np.cumsum(lengths))
    assert (model.u.tolist(), model.dtype) == (lengths, np.float32)
    np.testing.assert_allclose(model.A, [scipy.linalg.expm(F * dt) for dt in lengths], atol=1e-5)


def test_a_model_without_a_clock_warns_of_uneven_times():
    scenario = jdkf.Scenario(timed(motion.RandomWalk(1, 1)).replace(A=1), PAIR)
    with warnings.catch_warnings(action="error"):
        assert scenario.model_at([0, 1.01, 2]) is scenario.model
    with pytest.warns(UserWarning, match="from 1 to 3 s, but the model has no clock"):
        scenario.model_at([0, 1, 2, 5])
    with pytest.raises(ValueError, match=r"times\[2\] is before"):
        scenario.model_at([0, 2, 1])


def test_times_that_float32_has_spoilt_are_pointed_out():
    with pytest.warns(UserWarning, match="rounded it to 128 s"):
        jdkf.Scenario(timed(motion.RandomWalk(1, 1)), PAIR).model_at(
            np.float32(1.7e9 + np.arange(9))
        )


def test_the_target_of_tracking_stays_in_sight():
    scenario = jdkf.load_scenario("tracking")
    keys = jax.random.split(jax.random.key(0), 200)
    xs, ys = jax.vmap(lambda key: jdkf.simulate(scenario.model, scenario.steps, key))(keys)
    assert (abs(xs[..., :2] - 50) < 50).all()
    seeing = np.isfinite(ys[..., ::2]).sum(-1)
    assert 1 <= seeing.min() <= seeing.max() < 10
    hops = np.eye(20)
    hops[tuple(scenario.network.links.T)] = 1
    assert np.linalg.matrix_power(hops, 19).all()
