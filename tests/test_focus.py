"""Monte Carlo of some coordinates, and of a time average."""

import jax
import numpy as np
import pytest

import jdkf

STEPS, RUNS, A = 12, 20_000, np.array([0.9, 0.5])
# No sensor sees anything, so each coordinate's error is a stationary autoregression of variance 1.
BLIND = jdkf.Model(A=np.diag(A), Q=1 - A**2, C=[[[0, 0]]] * 2, R=[1, 1], x0=[0, 0], P0=[1, 1])


@pytest.mark.parametrize("missing", [None, 0.3])
def test_a_time_average_has_the_standard_error_of_correlated_steps(missing):
    filters, window = [jdkf.LocalFilter(), jdkf.LocalFilter(), jdkf.CentralFilter()], 8
    options = {"missing": missing, "coordinates": [0], "average": window}
    lags = abs(np.arange(window)[:, None] - np.arange(window))
    expected = np.sqrt(np.mean(2 * A[0] ** (2 * lags)) / RUNS)
    for error in jdkf.monte_carlo(filters, BLIND, STEPS, RUNS, jax.random.key(0), **options):
        assert error.average_stderr.shape == error.mse.shape[1:]
        np.testing.assert_allclose(error.average_stderr, expected, rtol=0.05)
        np.testing.assert_allclose(error.mean_average_stderr, expected, rtol=0.05)
        np.testing.assert_allclose(error.mse[-window:].mean(0), 1, atol=4 * expected)
        np.testing.assert_allclose(error.nees, 2, rtol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coordinates": [2]}, "numbers 0 to 1"),
        ({"coordinates": []}, "numbers 0 to 1"),
        ({"coordinates": [True, False]}, "numbers 0 to 1"),
        ({"coordinates": [1, 1]}, "twice"),
        ({"average": 13}, "there are 12"),
        ({"average": 0}, "average must be"),
    ],
)
def test_a_bad_focus_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jdkf.monte_carlo(jdkf.LocalFilter(), BLIND, STEPS, 10, jax.random.key(0), **options)
