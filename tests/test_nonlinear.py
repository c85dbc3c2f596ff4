"""Filters on nonlinear models, against the textbook, dynamax and their linear selves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import textbook
from cases import covariance, random_model, random_record
from numpy.testing import assert_allclose, assert_array_equal

import jdkf
from jdkf import motion, sensors

STEPS, PATH = 8, jdkf.Network.path(4)
POINTS = (0.8, 2.0, 1.0)
TRACKERS = {
    "central": lambda _: jdkf.CentralFilter(),
    "local": lambda _: jdkf.LocalFilter(),
    "consensus": jdkf.ConsensusFilter,
    "intersection": jdkf.IntersectionFilter,
    "kcf": jdkf.KalmanConsensusFilter,
    "diffusion": jdkf.DiffusionFilter,
    "icf": jdkf.InformationWeightedFilter,
}


def robot(xp, x, u):
    return x + u[0] * xp.stack([xp.cos(x[2]), xp.sin(x[2]), u[1]])


def slip(xp, x, u):
    along = xp.stack([xp.cos(x[2]), xp.sin(x[2]), 0 * x[2]])
    return 0.05 * u[0] * xp.outer(along, along) + 0.01 * xp.eye(3)


def polar(xp, position, x):
    east, north = x[0] - position[0], x[1] - position[1]
    return xp.stack([xp.sqrt(east**2 + north**2), xp.arctan2(north, east)])


def product(x):
    return x[:1] * x[1] / 4


MOVE, SLIP = functools.partial(robot, jnp), functools.partial(slip, jnp)


def random_case(seed):
    """A robot with odometry, whose bearing from node 0 lies at the cut. Node 2 is a relay."""
    rng = np.random.default_rng(seed)
    u = np.stack([rng.uniform(0.1, 0.4, STEPS), rng.normal(0, 0.2, STEPS)], 1)
    places, x0 = [[5, 0], rng.normal(size=2) + 4], rng.normal(0, 0.05, 3)
    R, P0 = [0.02 * covariance(rng, rows) for rows in (2, 1, 0, 1)], 0.1 * covariance(rng, 3)
    h = [sensors.RangeBearing(places[0]), sensors.Range(places[1]), None, product]
    nodes = [
        (functools.partial(polar, np, places[0]), R[0], np.array([False, True])),
        (lambda x: polar(np, places[1], x)[:1], R[1], np.array([False])),
        None,
        (product, R[3], np.array([False])),
    ]
    case = textbook.Case(
        lambda x, k: robot(np, x, u[k]), lambda x, k: slip(np, x, u[k]), nodes, x0, P0
    )
    model = jdkf.NonlinearModel(MOVE, SLIP, h, R, x0, P0, u)
    ys = np.array(jdkf.simulate(model, STEPS, jax.random.key(seed))[1])
    ys[rng.random(ys.shape) < 0.15] = np.nan
    ys[4, 2] = 30
    return model, case, ys


def dressed(filter_, points, gate):
    filter_ = jdkf.Unscented(filter_, *points) if points else filter_
    return jdkf.Gated(filter_, gate) if gate else filter_


def metropolis(delivered):
    weights = np.zeros((len(delivered), 4, 4))
    weights[:, PATH.links[:, 1], PATH.links[:, 0]] = delivered / 3
    return weights + np.eye(4) * (1 - weights.sum(-1))[..., None]


@pytest.mark.parametrize(("points", "gate"), [(None, None), (POINTS, 0.99)])
def test_the_central_filter_is_the_textbooks(points, gate):
    crossings = 0
    for seed in range(12):
        model, case, ys = random_case(seed)
        mean, cov, rejected, likelihood = case.central(ys, points, gate)
        found = jdkf.run(dressed(jdkf.CentralFilter(), points, gate), model, ys)
        assert_allclose(found.mean[:, 0], mean, atol=1e-6)
        assert_allclose(found.cov[:, 0], cov, atol=1e-7)
        if gate:
            assert_array_equal(found.rejected, rejected)
            assert found.rejection_rate[1] == rejected[:, 1].sum() / (~np.isnan(ys[:, 2])).sum() > 0
        else:
            assert_allclose(jdkf.log_likelihood(model, ys), likelihood, rtol=1e-6)
        crossings += np.nanmin(ys[:, 1]) < -3 and np.nanmax(ys[:, 1]) > 3
    assert crossings > 3


def test_sensors_may_be_correlated():
    model, case, ys = random_case(0)
    R = 0.02 * covariance(np.random.default_rng(0), 4)
    found = jdkf.run(jdkf.Unscented(jdkf.CentralFilter(), *POINTS), model.replace(R=R), ys)
    assert_allclose(found.mean[:, 0], case.central(ys, POINTS, R=R)[0], atol=1e-8)


@pytest.mark.parametrize(("points", "gate", "latency"), [(None, None, 0), (POINTS, 0.99, 1)])
@pytest.mark.parametrize("kind", ["kernel", "program"])
def test_consensus_is_the_textbooks_under_loss(kind, points, gate, latency):
    network = PATH.replace(latency=latency)
    program = jdkf.InformationWeightedFilter(network, scale=1)
    filter_ = dressed(jdkf.ConsensusFilter(network) if kind == "kernel" else program, points, gate)
    for seed in range(6):
        (model, case, ys), links = random_case(seed), np.random.default_rng(seed).random((STEPS, 6))
        mean, cov, rejected = case.consensus(ys, metropolis(links > 0.3), points, gate, latency)
        found = jdkf.run(filter_, model, ys, links=links > 0.3)
        assert_allclose(found.mean, mean, atol=1e-6)
        assert_allclose(found.cov, cov, atol=1e-7)
        assert not gate or (found.rejected == rejected).all()


def affine(matrix, offset, x, u=None):
    return matrix @ x + offset


def as_functions(model):
    C = [functools.partial(affine, C, 0.0) if len(C) else None for C in model.C]
    f = functools.partial(affine, model.A, model.b)
    return jdkf.NonlinearModel(f, model.Q, C, model.R, model.x0, model.P0, d=model.d)


@pytest.mark.parametrize("name", TRACKERS)
def test_a_linear_model_as_functions_changes_nothing(name):
    latency = len(name) % 2
    filter_, model = TRACKERS[name](PATH.replace(latency=latency)), random_model(1)
    ys = random_record(1, model, 5)
    linear = jdkf.run(filter_, model, ys)
    curved = jdkf.Unscented(filter_) if name in ("local", "intersection", "kcf") else filter_
    found = jdkf.run(curved, as_functions(model), ys)
    assert_allclose(found.mean, linear.mean, atol=1e-9)
    assert_allclose(found.cov, linear.cov, atol=1e-9)


@pytest.mark.parametrize(
    "filter_",
    [jdkf.CentralFilter(), jdkf.DiffusionFilter(PATH), jdkf.BlueFilter(PATH)],
    ids=["central", "program", "blue"],
)
def test_a_gate_on_a_linear_model_makes_gaps(filter_):
    model = random_model(2)
    ys = np.array(jdkf.simulate(model, 12, jax.random.key(0))[1])
    ys[5, 0] += 100
    found = jdkf.run(jdkf.Gated(filter_, 1 - 1e-7), model, ys)
    assert np.argwhere(found.rejected).tolist() == [[5, 0]]
    ys[5, :2] = np.nan
    assert_allclose(found.mean, jdkf.run(filter_, model, ys).mean, atol=1e-9)


def test_online_steps_batches_and_deployed_nodes_agree_with_run():
    (model, _, ys), filter_ = random_case(3), dressed(jdkf.ConsensusFilter(PATH), POINTS, 0.99)
    whole = jdkf.run(filter_, model, np.stack([ys, ys + 0.1]))
    state, sent = filter_.init(model), {}
    for step, y in enumerate(ys):
        state, estimate = filter_.step(model, state, y)
        assert_allclose(estimate.mean, whole.mean[0, step], atol=1e-10)
        assert_array_equal(estimate.rejected, whole.rejected[0, step])

    class Heard(Exception):
        pass

    def exchange(node, message):
        if node not in sent:
            sent[node] = message
            raise Heard
        return {other: sent[other] for other in (node - 1, node + 1) if other in sent}

    nodes = [jdkf.deploy(filter_, model, i, functools.partial(exchange, i)) for i in range(4)]
    for step, y in enumerate(ys):
        parts = np.split(y, [2, 3, 3])
        sent.clear()
        for node, part in zip(nodes, parts, strict=True):
            with pytest.raises(Heard):
                node.step(part)
        found = [node.step(part) for node, part in zip(nodes, parts, strict=True)]
        assert_allclose([each.mean for each in found], whole.mean[0, step], atol=1e-9)
        assert_array_equal([each.rejected for each in found], whole.rejected[0, step])


class ByHand(jdkf.AbstractNodeFilter):
    network: jdkf.Network

    def advance(self, node, estimate, y):
        A, Q, b, C, R, d = node.share
        seen = ~jnp.isnan(y)
        C, R = jnp.where(seen[:, None], C, 0), jnp.where(seen[:, None] & seen, R, jnp.eye(len(y)))
        mean, P = A @ estimate.mean + b, A @ estimate.cov @ A.T + Q
        K = P @ C.T @ jnp.linalg.inv(C @ P @ C.T + R)
        return jdkf.Estimate(mean + K @ jnp.where(seen, y - d - C @ mean, 0), P - K @ C @ P)


def test_a_program_that_takes_the_matrices_gets_them_linearised():
    model, case, ys = random_case(4)
    expected = case.consensus(ys, [np.eye(4)] * STEPS)[0]
    assert_allclose(jdkf.run(ByHand(PATH), model, ys).mean, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("points", [None, (3**0.5, 2.0, 1.0)])
def test_the_central_filters_equal_dynamaxs(points):
    ssm = pytest.importorskip("dynamax.nonlinear_gaussian_ssm")
    places = np.array([[4.0, 0], [0, 5], [-3, -3]])
    turn, x0 = motion.CoordinatedTurn(0.1, 0.01, dt=0.2), np.array([0, 0, 1, 0, 0.3])
    model = jdkf.NonlinearModel(
        turn, None, list(map(sensors.Range, places)), [0.1] * 3, x0, [0.2] * 5
    )
    ys = jdkf.simulate(model, 40, jax.random.key(0))[1]
    filter_ = dressed(jdkf.CentralFilter(), points, None)
    # dynamax begins with an update, so its prior is our first prediction.
    first = jdkf.run(filter_, model, np.full((1, 3), np.nan))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        ranges = lambda x: jnp.linalg.norm(x[:2] - places, axis=1)  # noqa: E731
        prior = first.mean[0, 0], first.cov[0, 0]
        params = ssm.ParamsNLGSSM(*prior, lambda x: turn(x), turn.noise(), ranges, model.dense_R)
        if points:
            theirs = ssm.unscented_kalman_filter(params, ys, ssm.UKFHyperParams(*points))
        else:
            theirs = ssm.extended_kalman_filter(params, ys)
    ours = jdkf.run(filter_, model, ys)
    assert_allclose(ours.mean[:, 0], theirs.filtered_means, atol=1e-6)
    assert_allclose(ours.cov[:, 0], theirs.filtered_covariances, atol=1e-6)


@pytest.mark.float32
@pytest.mark.parametrize("points", [None, POINTS])
def test_a_target_right_over_a_sensor_has_finite_results_and_gradients(points):
    ys = np.array([[0, 1, 5, np.arctan2(-4, -3)]] * 3, np.float32)

    def error(position):
        h = [sensors.RangeBearing(position), sensors.RangeBearing([3, 4])]
        model = jdkf.NonlinearModel(
            motion.RandomWalk(2, 1e-4), None, h, [1] * 4, [0, 0], [1e-4] * 2
        )
        estimate = jdkf.run(dressed(jdkf.CentralFilter(), points, None), model, ys)
        return (estimate.mean**2).sum() + estimate.cov.sum()

    measure = jax.jit(jax.value_and_grad(error))
    for distance in (0, 1e-30, 1e-12, 1e-6):
        value, slope = measure(jnp.array([distance, 0], jnp.float32))
        assert 0 < value < 1e-2
        assert np.isfinite(slope).all()


def test_reach_limits_the_truth_and_not_the_filter():
    def blind(x):
        return jnp.where(x[0] < 2, x[0], jnp.nan)

    h = [sensors.Range([0], reach=2), blind]
    model = jdkf.NonlinearModel(lambda x, u: x + 1, 0, h, [1e-6, 1e-6], 0.5, 0)
    ys = jdkf.simulate(model, 3, jax.random.key(0))[1]
    assert_array_equal(np.isnan(ys), [[False] * 2, [True] * 2, [True] * 2])
    far = jdkf.run(jdkf.LocalFilter(), model.replace(x0=5, P0=1), [[1.5, 1.5]])
    assert_allclose(far.mean.ravel(), [1.5, 6], atol=1e-4)


def test_the_program_does_not_grow_with_the_sensors():
    def size(count):
        places = np.random.default_rng(0).normal(size=(count, 2))
        h = [
            functools.partial(polar, jnp, p) if i % 2 else sensors.Range(p)
            for i, p in enumerate(places)
        ]
        ones = np.ones(count + count // 2)
        model = jdkf.NonlinearModel(motion.RandomWalk(2, 1), None, h, ones, [0, 0], [1, 1])
        traced = jax.jit(lambda m, ys: jdkf.run(jdkf.CentralFilter(), m, ys)).trace(
            model, ones[None]
        )
        return str(traced.jaxpr).count("\n")

    assert size(400) < 1.3 * size(20)
