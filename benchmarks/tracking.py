"""Contenders in tracking: 2,000 records of eight ranges to a target with four coordinates."""

import jax
import jax.numpy as jnp
import numpy as np

import jdkf
from benchmarks import tuning
from benchmarks.harness import Work
from jdkf.engine import passes

RECORDS, STEPS, NOISE = 2000, 100, 0.01
MOTION = jdkf.motion.ConstantVelocity(2, q=0.1, dt=0.05)
POINTS = (3**0.5, 2.0, 1.0)


def anchors(count):
    angles = 2 * np.pi * np.arange(count) / count
    return 30 * np.stack([np.cos(angles), np.sin(angles)], 1).astype(np.float32)


def model(count=8):
    h = list(map(jdkf.sensors.Range, anchors(count)))
    return jdkf.NonlinearModel(MOTION, None, h, np.full(count, NOISE), np.zeros(4), np.ones(4))


def data():
    system, keys = model(), jax.random.split(jax.random.key(0), RECORDS)
    return jax.vmap(lambda key: jdkf.simulate(system, STEPS, key)[1])(keys)


def sample(means):
    return np.asarray(means)[:3, -20:]


def ours(kind):
    filter_ = {
        "extended": jdkf.CentralFilter(),
        "unscented": jdkf.Unscented(jdkf.CentralFilter(), *POINTS),
        "consensus": jdkf.ConsensusFilter(jdkf.Network.ring(8)),
    }[kind]
    system, ys = model(), data()
    return Work(lambda: jdkf.run(filter_, system, ys, covariances=False).mean, sample)


def first_call(count):
    """One short record, so the time is that of building the model, tracing and compiling."""
    ys, network = np.full((2, int(count)), 30, np.float32), jdkf.Network.ring(int(count))
    filter_ = jdkf.ConsensusFilter(network)
    return Work(lambda: jdkf.run(filter_, model(int(count)), ys).mean, lambda _: [], once=True)


def dynamax(kind):
    from dynamax import nonlinear_gaussian_ssm as ssm

    (A, Q), places = MOTION.discretize(), anchors(8)
    # It begins with an update, so its prior is our first prediction.
    params = ssm.ParamsNLGSSM(
        jnp.zeros(4),
        A @ A.T + Q,
        lambda x: A @ x,
        Q,
        lambda x: jnp.linalg.norm(x[:2] - places, axis=1),
        NOISE * jnp.eye(8),
    )

    def means(ys):
        wanted = {"output_fields": ["filtered_means"]}
        if kind == "extended":
            return ssm.extended_kalman_filter(params, ys, **wanted).filtered_means
        points = ssm.UKFHyperParams(*POINTS)
        return ssm.unscented_kalman_filter(params, ys, points, **wanted).filtered_means

    call = tuning.over_records(means, np.asarray(data()), passes.GROUP_RUNS)
    return Work(call, lambda shares: sample(shares[0]))


def consensus_by_vmap():
    (A, Q), places = MOTION.discretize(), anchors(8)

    def local(mean, cov, place, y):
        mean, information = A @ mean, jnp.linalg.inv(A @ cov @ A.T + Q)
        distance, row = jax.value_and_grad(lambda x: jnp.linalg.norm(x[:2] - place))(mean)
        vector = information @ mean + row * (y - distance + row @ mean) / NOISE
        return vector, information + jnp.outer(row, row) / NOISE

    def average(values):
        return (values + jnp.roll(values, 1, 0) + jnp.roll(values, -1, 0)) / 3

    def step(estimates, y):
        vectors, matrices = map(average, jax.vmap(local)(*estimates, places, y))
        covs = jnp.linalg.inv(matrices)
        means = jnp.einsum("nij,nj->ni", covs, vectors)
        return (means, covs), means

    start = jnp.zeros((8, 4)), jnp.tile(jnp.eye(4), (8, 1, 1))
    call = tuning.over_records(
        lambda ys: jax.lax.scan(step, start, ys)[1], np.asarray(data()), passes.GROUP_RUNS
    )
    return Work(call, lambda shares: sample(shares[0]))
