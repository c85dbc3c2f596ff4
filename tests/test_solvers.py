import jax
import numpy as np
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
