"""Contenders in smoothing one long record, and in fitting a model to one."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.signal

import jdkf
from benchmarks import tuning
from benchmarks.harness import Work
from benchmarks.records import data
from benchmarks.sampling import MODEL

STEPS = 100_000


def record(gaps):
    return data(1, STEPS, float(gaps))[0].astype(float)


def last(means, covs):
    return np.concatenate([np.ravel(means[-40:]), np.ravel(covs[-40:])])


def smooth(gaps=0):
    """In float64, as its peer."""
    jax.config.update("jax_enable_x64", True)
    model, ys = MODEL.astype(np.float64), record(gaps)
    return Work(lambda: jdkf.smooth(model, ys), lambda result: last(result.mean, result.cov))


def smooth_by_statsmodels(gaps=0):
    """Without gaps, its univariate smoother on a collapsed record. It stores only the states."""
    from statsmodels.tsa.statespace import kalman_smoother

    A, Q, C, R = (np.asarray(x, float) for x in (MODEL.A, MODEL.Q, MODEL.C.stacked, MODEL.R))
    ys, eye = record(gaps), np.eye(3)
    tuning.one_core()

    def call():
        H, zs, noise = (C, ys, R) if float(gaps) else (*tuning.collapse(C, R, ys, np), eye)
        smoother = kalman_smoother.KalmanSmoother(
            len(H), 3, design=H, transition=A, selection=eye, state_cov=Q, obs_cov=noise
        )
        smoother.filter_univariate = not float(gaps)
        smoother.bind(zs)
        smoother.initialize_known(np.zeros(3), A @ A.T + Q)
        result = smoother.smooth(
            kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        )
        return result.smoothed_state.T, result.smoothed_state_cov.T

    return Work(call, lambda result: last(*result))


# Eight anchors round a room of 7 m by 6 m, and the fit's start.
ANCHORS = np.array([[3.5 * x, 3 * y, 0.07] for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y])
Q, NOISE, P0 = 0.1, 0.0049, np.array([4.0, 4, 1, 1])


def ranges():
    """Two minutes of biased ranges at about 100 Hz, with errors that are correlated in time."""
    rng = np.random.default_rng(0)
    lengths = np.append(0, rng.normal(0.01, 0.001, 12_999).round(4))
    times = lengths.cumsum()
    path = np.stack([2 * np.sin(0.21 * times), 1.5 * np.sin(0.34 * times), 0 * times], 1)
    errors = scipy.signal.lfilter([0.05], [1, -0.5], rng.normal(size=(len(times), 8)), 0)
    distances = np.linalg.norm(path[:, None] - ANCHORS, axis=2)
    return lengths, distances + errors + np.linspace(0.14, 0.3, 8)


def fit(source=ranges):
    """The whole wait for `q`, `R` and `d`, compilation and standard errors included."""
    lengths, ys = source()

    def call():
        f, h = jdkf.motion.ConstantVelocity(2, Q), list(map(jdkf.sensors.Range, ANCHORS))
        model = jdkf.NonlinearModel(f, None, h, np.full(8, NOISE), np.zeros(4), P0, lengths)
        return jdkf.fit(model, ys, ["q", "R", "d"]).estimates["d"]

    return Work(call, once=True)


def fit_by_hand(errors="", source=ranges):
    """An extended filter in a scan, its gradient, and L-BFGS. With `errors`, its Hessian too."""
    jax.config.update("jax_enable_x64", True)
    lengths, ys = source()

    def misfit(point):
        q, R, d = jnp.exp(point[0]), jnp.diag(jnp.exp(point[1:9])), point[9:] / 10

        def step(state, inputs):
            (x, P), (dt, y) = state, inputs
            A = jnp.eye(4) + dt * jnp.eye(4, k=2)
            noise = jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), jnp.eye(2))
            x, P = A @ x, A @ P @ A.T + q * noise
            offsets = jnp.append(x[:2], 0) - ANCHORS
            distances, seen = jnp.linalg.norm(offsets, axis=1), ~jnp.isnan(y)
            C = offsets[:, :2] / distances[:, None] * seen[:, None]
            error = jnp.where(seen, y - d - distances, 0)
            root = jnp.linalg.cholesky(C @ P[:2, :2] @ C.T + jnp.where(seen, R, jnp.eye(8)))
            both = jnp.column_stack([error, C @ P[:2]])
            both = jax.scipy.linalg.solve_triangular(root, both, lower=True)
            white, gain = both[:, 0], both[:, 1:].T
            cost = white @ white / 2 + jnp.log(root.diagonal()).sum()
            return (x + gain @ white, P - gain @ gain.T), cost

        return jax.lax.scan(step, (jnp.zeros(4), jnp.diag(P0)), (lengths, ys))[1].mean()

    def call():
        start = np.concatenate([np.log([Q, *[NOISE] * 8]), np.zeros(8)])
        both = jax.jit(jax.value_and_grad(misfit))
        point = scipy.optimize.minimize(both, start, jac=True, method="L-BFGS-B").x
        return point, np.linalg.inv(jax.jit(jax.hessian(misfit))(point)) if errors else None

    return Work(call, lambda result: result[0][9:] / 10, once=True)
