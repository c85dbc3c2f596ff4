"""Contenders in filtering recorded data."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np

import jdkf
from benchmarks import tuning
from benchmarks.harness import Work
from benchmarks.sampling import KEY, MODEL, STEPS, dynamax_parameters
from jdkf._compile import compiled_wide
from jdkf.engine import passes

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


def _collapsed(model, ys):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter

    C, ys = tuning.collapse(model.C.stacked, model.R, ys)
    return lgssm_filter(dynamax_parameters(model, C, jnp.eye(len(C))), ys), ys


def dynamax(runs, steps=STEPS):
    importlib.import_module("dynamax.linear_gaussian_ssm")
    ys = data(int(runs), int(steps))
    if len(ys) > 1:
        call = tuning.over_records(
            lambda y: _collapsed(MODEL, y)[0].filtered_means, ys, tuning.WIDE
        )
        return Work(call, lambda shares: sample(shares[0]))
    call, y = (
        compiled_wide(lambda y: _collapsed(MODEL, y)[0].filtered_means[None]),
        jnp.asarray(ys[0]),
    )
    return Work(lambda: call(y), sample)


def simdkalman():
    """Its primitives broadcast, so one core's share of the records can share one covariance."""
    from simdkalman.primitives import predict, update

    A, Q, C, R, P0 = map(np.asarray, (MODEL.A, MODEL.Q, MODEL.C.stacked, MODEL.R, MODEL.P0))
    ys = data(10_000 // tuning.CORES)
    tuning.one_core()

    def call():
        H, zs = tuning.collapse(C, R, ys.reshape(-1, len(R)), np)
        x, P, means = np.zeros((1, 3, 1), np.float32), P0[None], []
        for z in zs.reshape(len(ys), STEPS, 3).swapaxes(0, 1):
            x, P = update(*predict(x, P, A, Q), H, np.eye(3, dtype=np.float32), z[..., None])
            means.append(x[..., 0])
        return np.stack(means, 1)

    return Work(call, sample)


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
    call = tuning.over_records(
        lambda ys: cuthbert.filter(filter_, ys, filter_.init_prepare()).mean,
        data(2000, gaps=0.1),
        passes.GROUP_RUNS,
    )
    return Work(call, lambda shares: sample(shares[0]))


def statsmodels():
    """In float64, which is faster for it than float32."""
    from statsmodels.tsa.statespace import kalman_filter

    A, Q, C, R = (np.asarray(x, float) for x in (MODEL.A, MODEL.Q, MODEL.C.stacked, MODEL.R))
    ys, eye = data(1, 100_000)[0].astype(float), np.eye(3)
    tuning.one_core()

    def call():
        H, zs = tuning.collapse(C, R, ys, np)
        kalman = kalman_filter.KalmanFilter(
            3, 3, design=H, transition=A, selection=eye, state_cov=Q, obs_cov=eye
        )
        kalman.filter_univariate = True
        kalman.bind(zs)
        kalman.initialize_known(np.zeros(3), A @ A.T + Q)
        kalman.set_conserve_memory(
            kalman_filter.MEMORY_CONSERVE & ~kalman_filter.MEMORY_NO_FILTERED_MEAN
        )
        return kalman.filter().filtered_state.T[None]

    return Work(call, sample)


def gradient():
    ys = jnp.asarray(data(1, 100_000)[0])
    call = jax.jit(jax.grad(lambda model, ys: jdkf.log_likelihood(model, ys, has_gaps=False)))
    return Work(lambda: call(MODEL, ys), lambda slope: [slope.Q.trace(), slope.R.trace()])


def dynamax_gradient():
    importlib.import_module("dynamax.linear_gaussian_ssm")

    def log_likelihood(model, ys):
        # What the collapsed measurements leave out is white noise, up to a constant.
        posterior, kept = _collapsed(model, ys)
        left_out = jnp.linalg.solve(model.R, ys.T @ ys).trace() - (kept**2).sum()
        return posterior.marginal_loglik - (left_out + len(ys) * jnp.linalg.slogdet(model.R)[1]) / 2

    ys, call = jnp.asarray(data(1, 100_000)[0]), compiled_wide(jax.grad(log_likelihood))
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
