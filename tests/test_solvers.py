import jax
import numpy as np
import precise
import pytest
import scipy.linalg
from cases import check_gradient, covariance

from jdkf.linalg import solve_discrete_are, solve_discrete_lyapunov


def problems(size, count=30):
    rng = np.random.default_rng(size)
    a = rng.normal(size=(count, size, size))
    a /= np.abs(np.linalg.eigvals(a)).max(1)[:, None, None]
    return (
        a,
        rng.normal(size=(count, size, 2)),
        covariance(rng, size, count),
        covariance(rng, 2, count),
    )


def assert_close(ours, theirs, tolerance=1e-9):
    theirs = np.array(list(theirs))
    assert (np.abs(ours - theirs).max((1, 2)) <= tolerance * np.abs(theirs).max((1, 2))).all()


@pytest.mark.parametrize("size", [3, 8])
def test_both_agree_with_scipy(size):
    a, b, q, r = problems(size)
    singular = np.diag(np.arange(size) > 0)
    for case in [
        (1.3 * a, b, q, r),
        (a @ singular, b, singular @ q @ singular, r),
        (0.9999 * a, 1e-2 * b, q, r),
        (1.3 * a, b, q, r * [[1, 0], [0, 0]]),
    ]:
        assert_close(solve_discrete_are(*case), map(scipy.linalg.solve_discrete_are, *case))
    for case in [(0.9 * a, q + a), (0.9999 * a, q), (0.3 * a @ singular, q @ singular)]:
        assert_close(
            solve_discrete_lyapunov(*case), map(scipy.linalg.solve_discrete_lyapunov, *case)
        )


@pytest.mark.float32
def test_float32():
    a, b, q, r = problems(3)
    x = solve_discrete_are(a, b, q, r)
    assert x.dtype == np.float32
    assert_close(x, map(scipy.linalg.solve_discrete_are, a, b, q, r), 1e-4)
    assert solve_discrete_lyapunov(0.9999, 1)[0, 0] == pytest.approx(5000.25, rel=2e-3)


def test_an_unstable_mode_that_q_does_not_see_is_stabilised():
    assert solve_discrete_are(2, 1, 0, 1)[0, 0] == pytest.approx(3)


@pytest.mark.parametrize("case", [(2, 0, 1, 1), (1, 1, 0, 1), (1, 0, 1, 1), (-1, 1, 0, 1)])
def test_no_stabilising_solution_is_never_a_finite_matrix(case):
    with pytest.raises(ValueError, match="No stabilising solution"):
        solve_discrete_are(*case)
    x, converged = solve_discrete_are(*case, full_output=True)
    assert np.isnan(x).all()
    assert not converged


def test_a_batch_names_its_bad_member():
    a = np.array([0.5, 1.0, 1.1]).reshape(3, 1, 1)
    with pytest.raises(ValueError, match=r"at index \[1\]"):
        solve_discrete_lyapunov(a, 1)
    np.testing.assert_allclose(
        jax.jit(solve_discrete_lyapunov)(a, 3.0).ravel(), [4, np.nan, np.nan]
    )
    with pytest.raises(ValueError, match="b has shape"):
        solve_discrete_are(np.eye(2), np.ones((3, 1)), np.eye(2), 1)


@pytest.mark.parametrize("solver", [solve_discrete_are, solve_discrete_lyapunov])
def test_derivatives_in_both_modes(solver):
    a, b, q, r = (array[0] for array in problems(3))
    point = (a, b, q, r) if solver is solve_discrete_are else (0.9 * a, q)

    def total(arguments):
        return (solver(*arguments) * a).sum()

    check_gradient(total, point)
    forward, reverse = jax.jit(jax.jacfwd(total))(point), jax.jit(jax.grad(total))(point)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-8), forward, reverse)


def test_the_descriptor_and_the_cross_term_are_scipys():
    a, b, q, r = problems(3)
    rng = np.random.default_rng(0)
    e = np.eye(3) + 0.3 * rng.normal(size=a.shape)
    s = 0.6 * np.linalg.cholesky(q)[..., :2] @ np.linalg.cholesky(r).swapaxes(1, 2)
    case = (1.3 * a, b, q, r, e, s)
    assert_close(solve_discrete_are(*case), map(scipy.linalg.solve_discrete_are, *case))
    expected = (
        scipy.linalg.solve_discrete_are(*one[:4], s=one[5]) for one in zip(*case, strict=True)
    )
    assert_close(solve_discrete_are(*case[:4], s=s), expected)
    check_gradient(lambda one: (solve_discrete_are(*one) * a[0]).sum(), [x[0] for x in case])


@pytest.mark.parametrize("dtype", [pytest.param(np.float32, marks=pytest.mark.float32), np.float64])
def test_hard_equations_in_any_units_are_solved_or_refused(dtype):
    rng = np.random.default_rng(20)
    a = np.array([a for _ in range(3) for a in precise.hard_matrices(rng).values()])
    units = 10 ** rng.uniform(-4, 4, (len(a), 6, 1))
    a, q = (a * units / units.mT).astype(dtype), (np.eye(6) * units**2).astype(dtype)
    b = (rng.normal(size=units.shape) / units).astype(dtype)
    r = 10 ** rng.uniform(-2, 6, (len(a), 1, 1)).astype(dtype)
    for solver, reference, case in [
        (solve_discrete_lyapunov, precise.lyapunov, (a, q)),
        (solve_discrete_are, precise.riccati, (a.mT, b, q, r)),
    ]:
        with jax.numpy_dtype_promotion("strict"):
            x, converged = map(np.asarray, solver(*case, full_output=True))
        assert converged.mean() >= (0.8 if dtype == np.float32 else 1)
        assert np.isnan(x[~converged]).all()
        for i in np.flatnonzero(converged):
            right = reference(*(matrix[i] for matrix in case))
            assert precise.error(x[i], right) < (1e-3 if dtype == np.float32 else 1e-7)


def test_the_derivative_of_a_refined_solution():
    a, q = scipy.linalg.companion(np.poly([0.9] * 6)), np.eye(6)
    slope = jax.grad(lambda a: solve_discrete_lyapunov(a, q)[0, 0])(a)[0, 0]
    step = 2.0**-40 * np.outer(q[0], q[0])
    expected = (precise.lyapunov(a + step, q) - precise.lyapunov(a - step, q))[0, 0] * 2.0**39
    assert slope == pytest.approx(expected, rel=1e-6)


@pytest.mark.float32
def test_a_refusal_names_a_cause_that_is_true():
    for solver, case, message in [
        (solve_discrete_lyapunov, (1.5, 1), "exists: a has an eigenvalue of modulus 1.5"),
        (solve_discrete_lyapunov, (1 - 1e-6, 1), "found in float32: .* 0.99999.* Try float64"),
        (solve_discrete_are, (2, 0, 1, 1), "exists: b cannot move a mode of modulus 2"),
        (solve_discrete_are, (1, 1, 0, 1), "exists: q does not see a mode on the unit circle"),
        (solve_discrete_are, (1, 1, 1e-14, 1), "found in float32: .* within rounding"),
        (solve_discrete_are, (1, 1, 1, 1, 0), "e must be invertible"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver(*case)
