"""Motions, sensors, and the arguments of a nonlinear model."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from cases import covariance
from numpy.testing import assert_allclose

import jdkf
from jdkf import motion, sensors


def van_loan(F, q, dt):
    whole = scipy.linalg.expm(dt * np.block([[-F, q], [0 * F, F.T]]))
    A = whole[len(F) :, len(F) :].T
    return A, A @ whole[: len(F), len(F) :]


def test_any_linear_motion_is_discretised_exactly():
    lengths = np.array([0, 1e-6, 0.01, 0.7, 3])
    for seed in range(20):
        rng = np.random.default_rng(seed)
        F, q, units = rng.normal(size=(3, 3)), covariance(rng, 3), 10 ** rng.uniform(-2, 2, 3)
        A, Q = motion.Linear(units[:, None] * F / units, units[:, None] * q * units).discretize(
            lengths
        )
        for step, dt in enumerate(lengths):
            expected = van_loan(F, q, dt)
            assert_allclose(np.array(A[step]) * units / units[:, None], expected[0], 1e-8, 1e-12)
            assert_allclose(
                np.array(Q[step]) / units / units[:, None], expected[1], 1e-8, 1e-10 * dt
            )


def test_a_stable_motion_survives_a_long_outage_with_its_gradient():
    F, q = np.array([[-5.0, 1], [0, -0.1]]), np.eye(2)
    assert_allclose(motion.Linear(F, q).noise(1e7), scipy.linalg.solve_continuous_lyapunov(F, -q))
    assert_allclose(jax.grad(lambda rate: motion.Linear(-rate, 3).noise(1e7)[0, 0])(2.0), -3 / 8)


@pytest.mark.parametrize(
    "kind", [motion.RandomWalk, motion.ConstantVelocity, motion.ConstantAcceleration]
)
def test_the_integrators_have_their_closed_forms(kind):
    model = kind(2, [0.3, 2], dt=0.7)
    size = len(model.coordinates)
    expected = van_loan(np.eye(size, k=2), np.diag([0] * (size - 2) + [0.3, 2]), 0.7)
    assert_allclose(model.discretize(), expected, atol=1e-14)


@pytest.mark.parametrize("rate", [0, 1e-9, 0.3, -2])
def test_a_turn_follows_its_differential_equation(rate):
    def slope(_, x):
        return [x[2], x[3], -x[4] * x[3], x[4] * x[2], 0]

    def solved(rate):
        return scipy.integrate.solve_ivp(
            slope, (0, 1.5), [1, 2, 3, -1, rate], rtol=1e-12, atol=1e-12
        ).y[:, -1]

    turn, x = motion.CoordinatedTurn(1, 1, dt=1.5), jnp.array([1.0, 2, 3, -1, rate])
    assert_allclose(turn(x), solved(rate), atol=1e-9)
    change = (solved(rate + 1e-4) - solved(rate - 1e-4)) / 2e-4
    assert_allclose(jax.jacfwd(turn)(x)[:, 4], change, atol=1e-6)


def build(**changes):
    given = {"f": motion.ConstantVelocity(2, 1), "h": [sensors.Range([1, 0])] * 2, "R": [1, 1]}
    return jdkf.NonlinearModel(**given | {"x0": [0, 0, 1, 1], "P0": [1] * 4} | changes)


def test_a_third_entry_of_a_position_is_a_height_beside_a_motion_in_the_plane():
    model = build(h=[sensors.Range([3, 0, 4]), sensors.Range([3, 0], coordinates=[2, 3])])
    assert_allclose([h(jnp.array([0.0, 0, 3, 7]))[0] for h in model.h], [5, 7])


def test_the_numbers_of_motions_and_sensors_have_gradients():
    def score(q, east):
        h = [sensors.Range([east, 0.0]), sensors.Bearing([0, 3])]
        return jdkf.log_likelihood(build(f=motion.ConstantVelocity(2, q), h=h), [[2, -1], [1, 0]])

    slopes = jax.jit(jax.grad(score, (0, 1)))(0.5, 3.0)
    for slope, step in zip(slopes, 1e-5 * np.eye(2), strict=True):
        assert_allclose(
            slope, (score(*np.add([0.5, 3], step)) - score(*np.add([0.5, 3], -step))) / 2e-5, 1e-6
        )


def test_linearize_agrees_along_its_path():
    h = [sensors.RangeBearing([9, 9], reach=10), lambda x: x[0] * x[2]]
    model = build(f=motion.CoordinatedTurn(1, 1), h=h, R=[1] * 3, x0=[0, 0, 1, 1, 0.1], P0=[1] * 5)
    path = np.cumsum(np.random.default_rng(0).uniform(0, 1, (8, 5)), 0)
    linear, visible = model.linearize(path), 0
    for step, (before, x) in enumerate(zip([model.x0, *path], path, strict=False)):
        assert_allclose(linear.A[step] @ before + linear.b[step], model.f(before), atol=1e-12)
        expected = np.nan_to_num(np.append(h[0](x), h[1](x)))
        assert_allclose(linear.C.stacked[step] @ x + linear.d[step], expected, atol=1e-12)
        visible += bool(linear.C[0][step].any())
    assert 0 < visible < 8
    assert model.linearize(path[-1]).steps is None


RANGE = sensors.Range([1, 0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"h": [RANGE, lambda x: np.sin(x[0])]},
            r"h\[1\]\(x\) gives the state to NumPy.*jax.numpy",
        ),
        ({"h": [RANGE, lambda x: math.sin(x[0])]}, r"h\[1\].*Python numbers.*jnp.where"),
        ({"h": [lambda x: x[0] if x[0] > 0 else 0, RANGE]}, r"h\[0\].*`if`"),
        ({"h": [RANGE, lambda x: x[:2, None]]}, r"h\[1\]\(x\) has shape \(2, 1\).*jnp.ravel"),
        ({"h": [RANGE, lambda x: x[:2]]}, r"R\[1\].*h\[1\] has 2 rows"),
        ({"h": [RANGE, lambda x: x[4]]}, r"h\[1\]\(x\) fails where x has shape \(4,\).*bounds"),
        ({"h": [RANGE, lambda x, u: x[0]]}, r"h\[1\] is called as h\[1\]\(x\)"),
        ({"h": [RANGE, sensors.Linear([1, 0])]}, r"h\[1\].*C has 2 columns"),
        ({"h": [RANGE, sensors.Range([1])]}, r"h\[1\].*motion has 2 dimensions"),
        ({"h": [RANGE, np.eye(1, 4)]}, r"h\[1\] must be a function"),
        ({"h": [RANGE, sensors.Range]}, r"h\[1\] is the class Range"),
        ({"h": RANGE}, "h must be a list"),
        ({"h": [None, None]}, "nothing to measure"),
        ({"f": lambda x: x, "Q": [1] * 4}, r"f is called as f\(x, u\)"),
        ({"f": lambda x, u: x[:2], "Q": [1] * 4}, r"f\(x, u\) has shape \(2,\).*Return \(4,\)"),
        ({"f": lambda x, u: np.roll(x, 1), "Q": [1] * 4}, r"f\(x, u\) gives the state to NumPy"),
        ({"f": lambda x, u: x + u, "Q": [1] * 4}, "u is None because the model has none"),
        ({"f": lambda x, u: x}, "needs Q"),
        ({"Q": lambda x, u: -jnp.eye(4)}, r"Q\(x, u\) is not positive semidefinite"),
        ({"Q": lambda x, u: jnp.eye(3)}, r"Q\(x, u\) has shape \(3, 3\)"),
        ({"u": [0.1, -0.1]}, r"u\[1\] is negative"),
        ({"u": [0.1, 0.1], "d": np.zeros((3, 2))}, "d has a time axis of 3 steps, but u has 2"),
        ({"angles": [2]}, "angles names row 2"),
        ({"x0": [0, 0]}, "x0 has 2 entries, but the motion has x, y, vx, vy"),
    ],
)
def test_a_bad_function_is_named_with_its_cure(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**changes)


PAIR = jdkf.Network.path(2)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: jdkf.run(jdkf.BlueFilter(PAIR), m, [[1, 1]]),
        lambda m: jdkf.run(jdkf.Unscented(jdkf.MeasurementSharingFilter(PAIR)), m, [[1, 1]]),
        lambda m: jdkf.PrivateFilter(PAIR, noise_std=1).init(m),
        lambda m: jdkf.PartitionedFilter([[0, 2], [1, 3]]).fuse(m, [[1, 1]]),
        lambda m: jdkf.WeightedFilter.from_blue(m, PAIR),
        lambda m: jdkf.WeightedFilter.from_consensus(m, PAIR),
        lambda m: jdkf.exact_error(jdkf.CentralFilter(), m, 3),
        lambda m: jdkf.exact_error(jdkf.CentralFilter(), m.linearize(m.x0), 3, truth=m),
        lambda m: jdkf.steady_error(jdkf.CentralFilter(), m),
        lambda m: jdkf.optimize(jdkf.ConsensusFilter(PAIR), m),
        lambda m: jdkf.compare(m, PAIR, runs=0),
    ],
)
def test_what_needs_a_linear_model_points_to_linearize(call):
    with pytest.raises(ValueError, match="linearize"):
        call(build())


def test_wrappers_refuse_what_they_cannot_do():
    central, model = jdkf.CentralFilter(), jdkf.Model(A=1, Q=1, C=[1, 1], R=[1, 1], x0=0, P0=1)
    with pytest.raises(ValueError, match=r"such as 0\.999"):
        jdkf.Gated(central, 0.001)
    with pytest.raises(ValueError, match="negative variance"):
        jdkf.run(jdkf.Unscented(central, beta=0, kappa=-1), build(), [[1, 1]])
    with pytest.raises(ValueError, match="WeightedFilter reports none"):
        jdkf.run(jdkf.Gated(jdkf.WeightedFilter(PAIR, [0.5, 0.5], {})), model, [[1, 1]])
    with pytest.raises(ValueError, match=r"`Gated`.*monte_carlo"):
        jdkf.exact_error(jdkf.Gated(central), model, 3)


def test_bearings_in_degrees_get_a_warning():
    with pytest.warns(UserWarning, match="radians"):
        jdkf.run(jdkf.CentralFilter(), build(h=[RANGE, sensors.Bearing([0, 1])]), [[1, 45]])
