"""Limits of slow, marginal, non-normal and badly scaled systems, against extended precision."""

import jax
import numpy as np
import precise
import pytest
import scipy.linalg
import scipy.signal

import jdkf
from jdkf._compile import compiled
from jdkf.engine import settle
from jdkf.linalg import stationary

DTYPES = [pytest.param(np.float32, marks=pytest.mark.float32), np.float64]


@jax.jit
def moments(F, G, drift, H, root):
    """Every output is a block of its own."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return stationary.moments((F, G, drift), (H, 0 * G, None), root, 0 * drift, 1)


@pytest.mark.parametrize("dtype", DTYPES)
def test_hard_stable_systems_in_any_units_are_right_or_not_settled(dtype):
    rng, settled = np.random.default_rng(30), []
    for name, F in [case for _ in range(4) for case in precise.hard_matrices(rng).items()]:
        units = 10 ** rng.uniform(-6, 6, (6, 1))
        F, G = (F * units / units.T).astype(dtype), (units * rng.normal(size=(6, 6))).astype(dtype)
        if (right := precise.lyapunov(F, root=G)) is None:
            continue
        found = jax.device_get(moments(F, G, 0 * G[:, :1], np.eye(6, dtype=dtype), G))
        assert not found.diverged.any(), name
        errors = abs(found.cov[:, 0, 0] / np.diag(right) - 1)[found.settled]
        assert (errors < (1e-3 if dtype == np.float32 else 1e-7)).all(), name
        settled.append(found.settled.all())
    assert np.mean(settled) >= (0.7 if dtype == np.float32 else 1)


SPIN = [[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]]
# Two coordinates' `F`, noise and drift, and their mean squares. `None` is bounded with no limit.
MARGINAL = {
    "a random walk": (np.diag([1, 0.5]), [1, 1], [0, 0], [np.inf, 4 / 3]),
    "a faint random walk": (np.diag([1, 0.5]), [2e-3, 1], [0, 0], [np.inf, 4 / 3]),
    "a constant": (np.diag([1, 0.5]), [0, 1], [0, 0], [4, 4 / 3]),
    "a constant and a walk": (np.eye(2), [0, 1], [0, 0], [4, np.inf]),
    "a drift": (np.diag([1, 0.5]), [0, 1], [1, 1], [np.inf, 4 + 4 / 3]),
    "slow growth": (np.diag([1.02, 0.5]), [1, 1], [0, 0], [np.inf, 4 / 3]),
    "slow decay": (np.diag([1 - 2.0**-13, 0.5]), [2.0**-6, 1], [0, 0], [1, 4 / 3]),
    "a noisy rotation": (SPIN, [1, 0], [0, 0], [np.inf, np.inf]),
    "a rotation": (SPIN, [0, 0], [0, 0], [None, None]),
    "a swap": ([[0, 1], [1, 0]], [0, 0], [0, 0], [None, None]),
}
# In any other basis, rounding would split its double pole.
VELOCITY = {"a velocity": ([[1, 1], [0, 1]], [0, 0], [0, 0], [np.inf, 1])}


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
def test_only_what_grows_is_said_to_diverge(dtype, turned):
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0] if turned else np.eye(6)
    for name, (F, noise, drift, expected) in (MARGINAL | ({} if turned else VELOCITY)).items():
        F, G = scipy.linalg.block_diag(F, 0.5 * np.eye(4)), np.diag([*noise, 1, 1, 1, 1])
        system = (T @ F @ T.T, T @ G, T[:, :2] @ np.c_[drift], T.T, T * [2, 1, 1, 1, 1, 1])
        found = jax.device_get(moments(*(x.astype(dtype) for x in system)))
        squares = found.cov[:, 0, 0] + found.bias[:, 0] ** 2
        for i, right in enumerate([*expected, 4 / 3]):
            assert found.diverged[i] == (right == np.inf), name
            assert found.settled[i] == (right not in (None, np.inf)), name
            assert not found.settled[i] or squares[i] == pytest.approx(right, rel=5e-3), name


def test_a_batch_of_an_easy_and_a_hard_system_has_derivatives_in_both_modes():
    one = np.eye(6)
    Fs = np.array([scipy.linalg.companion(np.poly([pole] * 6)) for pole in (0.1, 0.9)])

    def variance(F):
        return moments(F, one, 0 * one[:, :1], one, one).cov[0, 0, 0]

    def slope(F):
        after, before = (precise.lyapunov(F + h * corner, one)[0, 0] for h in (2**-36, -(2**-36)))
        return (after - before) * 2**35

    corner = np.diag(one[0])
    np.testing.assert_allclose(
        jax.vmap(jax.grad(variance))(Fs)[:, 0, 0], list(map(slope, Fs)), 1e-4
    )
    assert jax.jvp(variance, (Fs[1],), (corner,))[1] == pytest.approx(slope(Fs[1]), rel=1e-4)


def low_pass(cutoff):
    """Two sensors and a relay, on a process of unit variance in companion form."""
    A = scipy.linalg.companion(scipy.signal.butter(4, cutoff)[1]).astype(np.float32)
    one = np.eye(4)
    Q = np.diag(one[0]) / precise.lyapunov(A, np.diag(one[0]))[0, 0]
    return jdkf.Model(A=A, Q=Q, C=[one[:1], one[3:], None], R=one[:2, :2], x0=0 * one[0], P0=one)


def best_mse(model, rows):
    A, Q, C = (np.asarray(x, float) for x in (model.A, model.Q, model.C.stacked[rows]))
    P = precise.riccati(A.T, C.T, Q, np.eye(len(C)))
    return np.trace(P - P @ C.T @ np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P))


@pytest.mark.float32
@pytest.mark.parametrize("cutoff", [0.05, 0.03])
def test_filters_of_a_process_in_companion_form(cutoff):
    model, sharing = low_pass(cutoff), jdkf.MeasurementSharingFilter(jdkf.Network.complete(3))
    local, shared = jdkf.steady_error([jdkf.LocalFilter(), sharing], model)
    expected = [best_mse(model, slice(0, 1)), best_mse(model, slice(1, 2)), 4]
    np.testing.assert_allclose(local.mse, expected, rtol=1e-3)
    np.testing.assert_allclose(shared.mse, best_mse(model, slice(0, 2)), rtol=1e-3)


@pytest.mark.float32
def test_a_huge_stable_variance_is_not_divergence():
    A = (0.99 * np.eye(4) + np.eye(4, k=1) * 3).astype(np.float32)
    steady = jdkf.steady_error(jdkf.LocalFilter(), low_pass(0.05).replace(A=A, Q=np.ones(4)))
    right = np.trace(precise.lyapunov(A, np.eye(4)))
    assert right > 1e15
    assert steady.mse[2] == pytest.approx(right, rel=1e-3)


@pytest.mark.float32
def test_a_constant_sensor_bias_is_slow_but_finite():
    model = jdkf.Model(A=np.diag([0.9, 1]), Q=[1, 0], C=[[1, 1]], R=1, x0=[0, 0], P0=[1, 1])
    predicted = scipy.linalg.solve_discrete_are(0.9, 1, 1, 1)[0, 0]
    steady = jdkf.steady_error(jdkf.CentralFilter(), model)
    assert steady.mse[0] == pytest.approx(predicted / (predicted + 1), rel=2e-3)
    assert not steady.converged


def test_an_impatient_search_leaves_a_cycle_but_follows_a_slow_limit():
    @compiled
    def search(model, most=3000):
        return settle.settle(jdkf.CentralFilter(), model, most, patient=False)

    def rotating(radius, angle):
        A = radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return jdkf.Model(A=A, Q=[1e-4, 1e-4], C=[[1e-9, 0]], R=1, x0=[0, 0], P0=[100, 1])

    assert search(rotating(0.99, 0)).settled.all()
    cycling = rotating(1, 1)
    left = search(cycling)
    assert not left.settled.any()
    early = compiled(settle.settle)(jdkf.CentralFilter(), cycling, 128)
    assert np.asarray(left.gains) == pytest.approx(np.asarray(early.gains), rel=1e-9, abs=0)


def test_second_derivatives():
    def variance(pole):
        one = np.eye(6)
        return moments(pole * one, one, 0 * one[:, :1], one, one).cov[0, 0, 0]

    # The variance is 1 / (1 - pole^2).
    assert jax.jit(jax.hessian(variance))(0.5) == pytest.approx(2 / 0.75**2 + 2 / 0.75**3)
