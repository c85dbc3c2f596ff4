"""Contenders in filtering recorded data."""

import jax
import jax.numpy as jnp
import numpy as np

import jdkf
from benchmarks.harness import Work
from benchmarks.sampling import KEY, MODEL, STEPS, dynamax_parameters

CENTRAL = jdkf.CentralFilter()


def data(runs, steps=STEPS, gaps=0.0):
    rng = np.random.default_rng(0)
    ys = rng.standard_normal((runs, steps, MODEL.measurement_size), np.float32)
    return np.where(rng.random(ys.shape, np.float32) < gaps, np.nan, ys) if gaps else ys


def sample(means):
    return np.asarray(means)[:3, -20:]


def means(runs, steps=STEPS):
    ys = jnp.asarray(data(int(runs), int(steps)))
    call = jax.jit(
        lambda model, ys: jdkf.run(CENTRAL, model, ys, has_gaps=False, covariances=False).mean
    )
    return Work(lambda: call(MODEL, ys), sample)


def own_gaps():
    ys = jnp.asarray(data(2000, gaps=0.1))
    return Work(lambda: jdkf.run(CENTRAL, MODEL, ys, covariances=False).mean, sample)


def dynamax(runs, steps=STEPS):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter

    ys, parameters = jnp.asarray(data(int(runs), int(steps))), dynamax_parameters(MODEL)
    call = jax.jit(jax.vmap(lambda p, ys: lgssm_filter(p, ys).filtered_means, (None, 0)))
    return Work(lambda: call(parameters, ys), sample)


def simdkalman():
    import simdkalman

    A, Q, C, R = map(np.asarray, (MODEL.A, MODEL.Q, MODEL.C.stacked, MODEL.R))
    kalman, ys = simdkalman.KalmanFilter(A, Q, C, R), data(1000)
    options = {"filtered": True, "smoothed": False, "covariances": False, "observations": False}
    options |= {"initial_value": np.zeros(3, np.float32), "initial_covariance": A @ A.T + Q}
    return Work(lambda: kalman.compute(ys, 0, **options).filtered.states.mean, sample, 10)


def cuthbert():
    import cuthbert
    from cuthbert.gaussian import kalman

    root_Q, root_R, root_P0 = map(jnp.linalg.cholesky, (MODEL.Q, MODEL.R, MODEL.P0))
    filter_ = kalman.build_filter(
        MODEL.x0,
        root_P0,
        lambda y: (MODEL.A, MODEL.b, root_Q),
        lambda y: (MODEL.C.stacked, MODEL.d, root_R, y),
    )
    call = jax.jit(jax.vmap(lambda ys: cuthbert.filter(filter_, ys, filter_.init_prepare()).mean))
    ys = jnp.asarray(data(2000, gaps=0.1))
    return Work(lambda: call(ys), sample)


def _statsmodels(ys):
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    A, Q, C, R = map(np.asarray, (MODEL.A, MODEL.Q, MODEL.C.stacked, MODEL.R))
    kalman = KalmanFilter(
        len(R), 3, dtype=np.float32, design=C, transition=A, state_cov=Q, obs_cov=R
    )
    kalman["selection"] = np.eye(3, dtype=np.float32)
    kalman.bind(ys)
    kalman.initialize_known(np.zeros(3, np.float32), A @ A.T + Q)
    return kalman


def statsmodels():
    kalman = _statsmodels(data(1, 100_000)[0])
    kalman.set_conserve_memory(
        memory_no_forecast_cov=True, memory_no_gain=True, memory_no_smoothing=True
    )
    return Work(lambda: kalman.filter().filtered_state.T[None], sample)


def gradient():
    ys = jnp.asarray(data(1, 100_000)[0])
    call = jax.jit(jax.grad(lambda model, ys: jdkf.log_likelihood(model, ys, has_gaps=False)))
    return Work(lambda: call(MODEL, ys), lambda slope: [slope.Q.trace(), slope.R.trace()])


def dynamax_gradient():
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter

    ys = jnp.asarray(data(1, 100_000)[0])
    call = jax.jit(
        jax.grad(lambda model, ys: lgssm_filter(dynamax_parameters(model), ys).marginal_loglik)
    )
    return Work(lambda: call(MODEL, ys), lambda slope: [slope.Q.trace(), slope.R.trace()])


def large_network(nodes):
    nodes, rng = int(nodes), np.random.default_rng(0)
    network = jdkf.Network.from_positions(rng.random((nodes, 2)), (6 / np.pi / nodes) ** 0.5)
    model = MODEL.replace(C=rng.normal(size=(nodes, 2, 3)), R=np.ones(2 * nodes), d=None)
    filter_, ys = jdkf.ConsensusFilter(network), jdkf.simulate(model, STEPS, KEY)[1]
    return Work(lambda: jdkf.run(filter_, model, ys), lambda _: [])


def _rod(segments):
    rod = jdkf.scenarios.rod(int(segments))
    return (
        jdkf.PartitionedFilter(rod.parts, fusion="bound"),
        rod.model,
        jdkf.simulate(rod.truth, 60, KEY)[1],
    )


def rod_fused(segments):
    filter_, model, ys = _rod(segments)
    return Work(lambda: filter_.fuse(model, ys), lambda _: [])


def rod_local(segments):
    filter_, model, ys = _rod(segments)
    return Work(lambda: filter_.local_estimates(model, ys), lambda _: [])
