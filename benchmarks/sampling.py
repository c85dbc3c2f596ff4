"""Contenders in Monte Carlo. Each answers with mean errors over the second half of the steps."""

import jax
import jax.numpy as jnp
import numpy as np

import jdkf
from benchmarks import simulation, textbook, tuning
from benchmarks.harness import Work
from jdkf.engine import chunks

STEPS, RUNS = 100, 10_000
KEY = jax.random.key(0)
MODEL, PATH = jdkf.load_scenario("path").model, jdkf.Network.path(9)


def levels(errors):
    return [np.asarray(getattr(e, "mse", e))[STEPS // 2 : STEPS].mean() for e in errors]


def six_filters():
    networked = (
        jdkf.ConsensusFilter,
        jdkf.IntersectionFilter,
        jdkf.MeasurementSharingFilter,
        jdkf.BlueFilter,
    )
    return [jdkf.CentralFilter(), jdkf.LocalFilter(), *(kind(PATH) for kind in networked)]


def six(runs=RUNS, steps=STEPS):
    filters, runs, steps = six_filters(), int(runs), int(steps)
    once = runs * steps > 10 * RUNS * STEPS
    return Work(lambda: jdkf.monte_carlo(filters, MODEL, steps, runs, KEY), levels, once=once)


def dynamax_parameters(model, C, R):
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    A, Q = model.A, model.Q
    return make_lgssm_params(A @ model.x0, A @ model.P0 @ A.T + Q, A, Q, C, R)


def dynamax(form):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, lgssm_joint_sample

    parameters = dynamax_parameters(MODEL, MODEL.C.stacked, MODEL.R)

    def one(key):
        states, ys = lgssm_joint_sample(parameters, key, STEPS)
        return ((lgssm_filter(parameters, ys).filtered_means - states) ** 2).sum(-1)

    def mse(runs):
        return lambda key: [jax.vmap(one)(jax.random.split(key, runs)).mean(0)]

    if form == "tuned":
        return Work(tuning.over_keys(mse(tuning.WIDE), RUNS // tuning.WIDE, KEY), levels)
    call = jax.jit(mse(RUNS))
    return Work(lambda: call(KEY), levels)


def _by_hand(model, network, *makers):
    m = textbook.plain(model, network, jnp)
    filters, (count, width) = [make(m) for make in makers], chunks.chunking(model, RUNS)
    plan = jax.jit(lambda: simulation.plans(m, filters, STEPS))

    def chunk(key, gains):
        first, rest = jax.random.split(key)
        inputs = (gains, *jax.random.split(rest, (2, STEPS)))
        return simulation.errors(m, filters, jax.random.normal, first, inputs, width)

    call = tuning.over_keys(chunk, count, KEY)
    return Work(lambda: call(plan()), levels)


def six_by_hand():
    return _by_hand(MODEL, PATH, *textbook.SIX)


def six_in_numpy():
    """One core's share of the runs. NumPy's own Philox is slower than this generator."""
    tuning.one_core()
    m, width = textbook.plain(MODEL, PATH, np), tuning.WIDE
    filters, count = [make(m) for make in textbook.SIX], -(-RUNS // (tuning.CORES * width))
    rng = np.random.Generator(np.random.SFC64(0))

    def normal(_, shape):
        return rng.standard_normal(shape, np.float32)

    def call():
        inputs = [(gains, None, None) for gains in simulation.plans(m, filters, STEPS)]
        return [simulation.errors(m, filters, normal, None, inputs, width) for _ in range(count)]

    def answer(results):
        each = [levels(zip(*steps, strict=True)) for steps in results]
        return np.mean(each, 0)

    return Work(call, answer)


def lossy():
    filters = [jdkf.ConsensusFilter(PATH.replace(loss=0.2))]
    return Work(lambda: jdkf.monte_carlo(filters, MODEL, STEPS, RUNS, KEY), levels)


def lossy_by_hand():
    return _by_hand(MODEL, PATH, lambda m: textbook.lossy_consensus(m, 0.2))


def private():
    ring = jdkf.load_scenario("privacy")
    filters = [jdkf.PrivateFilter(ring.network, noise_std=1)]
    return Work(lambda: jdkf.monte_carlo(filters, ring.model, STEPS, RUNS, KEY), levels)


def private_by_hand():
    ring = jdkf.load_scenario("privacy")
    return _by_hand(ring.model, ring.network, lambda m: textbook.private(m, 1.0, 10.0))
