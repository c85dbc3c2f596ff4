"""Every filter against a textbook version, on time-varying models with relays and gaps."""

import math

import jax
import numpy as np
import oracles
import pytest
import scipy.stats
from cases import EVERY, NETWORKED, check_gradient, make, random_model, random_record

import jdkf
from jdkf.linalg import recursion

STEPS = 6
CASES = [("central", 0), ("local", 0)] + [(name, late) for name in NETWORKED for late in (0, 1)]


def setting(name, latency, seed=0):
    model, network = random_model(seed, steps=STEPS), jdkf.Network.path(4, latency=latency)
    rounds = 2 if latency and name not in ("blue", "weighted") else 1
    return make(name, network, model, rounds), model, network, rounds


@pytest.mark.parametrize(("name", "latency"), CASES)
def test_matches_the_textbook(name, latency):
    for seed in range(3):
        filter_, model, network, rounds = setting(name, latency, seed)
        ys = random_record(seed, model, STEPS)
        expected = oracles.textbook(name, filter_, model, network, ys, rounds)
        oracles.assert_matches(jdkf.run(filter_, model, ys), expected, 1e-7)


@pytest.mark.parametrize(("name", "latency"), CASES[2:])
def test_a_measurement_has_no_effect_before_its_delay(name, latency):
    filter_, model, network, rounds = setting(name, latency)
    ys = random_record(0, model, STEPS, gaps=0)
    ys[-1, 0] = np.nan
    before, delays = np.asarray(jdkf.run(filter_, model, ys).mean), oracles.delays(network, rounds)
    for step, row in np.ndindex(2, model.measurement_size):
        changed = ys.copy()
        changed[step, row] += 1
        moved = np.abs(jdkf.run(filter_, model, changed).mean - before).max(-1)
        arrival = step + delays[oracles.at(model, 0).owner[row]]
        assert (moved[np.arange(STEPS)[:, None] < arrival] == 0).all()
        assert (moved.max(0) > 0).all()


@pytest.mark.parametrize("name", ["central", "consensus", "sharing", "weighted"])
def test_online_steps_give_the_same_numbers(name):
    filter_, model, _, _ = setting(name, int(name != "central"))
    ys, state = random_record(0, model, STEPS), filter_.init(model)
    whole = jdkf.run(filter_, model, ys)
    for k, y in enumerate(ys):
        state, estimate = filter_.step(model, state, y)
        oracles.assert_matches(
            estimate, (whole.mean[k], None if whole.cov is None else whole.cov[k])
        )
    with pytest.raises(ValueError, match="covers 6 steps"):
        filter_.step(model, state, ys[0])


@pytest.mark.parametrize("seed", range(4))
def test_sharing_conditions_on_what_has_arrived_in_a_random_graph(seed):
    rng = np.random.default_rng(seed)
    network = jdkf.Network(5, rng.integers(5, size=(5, 2)), latency=seed % 2, directed=seed > 1)
    model, rounds = random_model(seed, tuple(rng.integers(3, size=5))), [1, 1, 2, math.inf][seed]
    if seed == 1:
        model = model.replace(R=[np.eye(size) + 0.5 for size in model.sizes])
    ys = random_record(seed, model, STEPS)
    estimate = jdkf.run(jdkf.MeasurementSharingFilter(network, rounds), model, ys)
    oracles.assert_matches(
        estimate, oracles.conditioned(model, ys, oracles.delays(network, rounds))
    )


@pytest.mark.parametrize("name", ["consensus", "intersection"])
def test_infinitely_many_rounds_average_each_part_by_itself(name):
    model, network = random_model(1, (1, 1, 2, 1, 1)), jdkf.Network(5, [(0, 1), (1, 2), (3, 4)])
    ys = random_record(1, model, 3)
    estimate = jdkf.run(make(name, network, rounds=math.inf), model, ys)
    oracles.assert_matches(estimate, oracles.textbook(name, None, model, network, ys, 300))


@pytest.mark.parametrize(
    ("rule", "weight"), [("uniform", 1 / 4), ("max_degree", 1 / 3), (None, 0.1)]
)
def test_weight_rules(rule, weight):
    _, model, network, _ = setting("consensus", 0)
    taken, ys = weight * oracles.adjacency(network), random_record(0, model, STEPS)
    filter_ = jdkf.ConsensusFilter(network, rule or taken + np.diag(1 - taken.sum(1)))
    oracles.assert_matches(
        jdkf.run(filter_, model, ys), oracles.averaging(model, network, ys, 1, taken)
    )


@pytest.mark.parametrize(
    ("name", "latency"), [("consensus", 1), ("intersection", 0), ("weighted", 0)]
)
def test_each_run_replays_its_own_gaps_and_lost_messages(name, latency):
    filter_, model, network, rounds = setting(name, latency)
    ys = random_record(2, model, 3, STEPS)
    links = np.random.default_rng(0).random((3, STEPS, len(network.links))) > 0.4
    batch = jdkf.run(filter_, model, ys, links=links)
    for run in range(3):
        expected = oracles.textbook(name, filter_, model, network, ys[run], rounds, links[run])
        oracles.assert_matches(jax.tree.map(lambda x, run=run: x[run], batch), expected)


@pytest.mark.parametrize("name", [name for name in EVERY if name not in ("local", "intersection")])
def test_a_large_batch_with_shared_gaps(name):
    filter_, model, network, _ = setting(name, 0)
    ys = random_record(3, model, 100, STEPS, gaps=0) + 0 * random_record(3, model, STEPS)
    batch = jdkf.run(filter_, model, ys, covariances=False)
    expected = oracles.textbook(name, filter_, model, network, ys[7])[0]
    assert batch.cov is None
    np.testing.assert_allclose(batch.mean[7], expected, atol=1e-7)


@pytest.mark.parametrize(("name", "latency"), [("central", 0), ("consensus", 1), ("sharing", 1)])
def test_every_run_of_a_batch_that_is_taken_in_groups(name, latency, monkeypatch):
    monkeypatch.setattr(recursion, "GROUP_NUMBERS", 0)
    filter_, model, network, rounds = setting(name, latency)
    ys = random_record(5, model, 601, STEPS, gaps=0) + 0 * random_record(5, model, STEPS)
    size = recursion.group_size(len(ys), ys[0].size)
    assert len(ys) > 2 * size
    assert len(ys) % size
    batch = jdkf.run(filter_, model, ys)
    alone = jax.vmap(lambda ys: jdkf.run(filter_, model, ys).mean)(ys)
    np.testing.assert_allclose(batch.mean, alone, atol=1e-9)
    expected = oracles.textbook(name, filter_, model, network, ys[-1], rounds)
    oracles.assert_matches(jdkf.Estimate(batch.mean[-1], batch.cov[-1]), expected, 1e-7)


def test_the_gradient_of_a_large_batch_with_a_prime_number_of_steps():
    model = random_model(6)
    ys = random_record(6, model, 50, 11, gaps=0)

    def power(model):
        return (jdkf.run(jdkf.CentralFilter(), model, ys).mean ** 2).sum()

    check_gradient(power, model)


@pytest.mark.slow
def test_a_large_batch_with_gaps_of_its_own():
    """Enough runs and sensors for the groups, the threads and the unrolled factorisation."""
    model = random_model(0, (4, 3))
    ys = random_record(0, model, 601, 3)
    batch = jdkf.run(jdkf.CentralFilter(), model, ys)
    for run in (0, 127, 128, 300, 301, 600):
        expected = oracles.conditioned(model, ys[run], np.zeros((2, 1)))
        oracles.assert_matches(jdkf.Estimate(batch.mean[run], batch.cov[run]), expected)


def test_a_hub_among_many_leaves():
    model, network = random_model(0, (1,) * 12, state=1), jdkf.Network.star(12)
    ys = random_record(0, model, 3)
    estimate = jdkf.run(jdkf.ConsensusFilter(network), model, ys)
    oracles.assert_matches(estimate, oracles.textbook("consensus", None, model, network, ys))


def test_a_state_too_large_to_unroll():
    model, network = random_model(0, (7, 2), state=8), jdkf.Network.path(2)
    ys = random_record(0, model, 3)
    estimate = jdkf.run(jdkf.ConsensusFilter(network), model, ys)
    oracles.assert_matches(estimate, oracles.textbook("consensus", None, model, network, ys))


def test_log_likelihood_is_the_joint_density_of_what_was_seen():
    model = random_model(4, steps=STEPS)
    ys = random_record(4, model, 3, STEPS)
    _, _, y, Y, noise = oracles.joint_gaussian(model, STEPS)
    for record, value in zip(ys, jdkf.log_likelihood(model, ys), strict=True):
        seen = ~np.isnan(record)
        density = scipy.stats.multivariate_normal(y[seen], Y[seen] @ noise @ Y[seen].T)
        assert value == pytest.approx(density.logpdf(record[seen]), rel=1e-10)


def test_simulate_draws_from_the_joint_gaussian():
    model, runs = random_model(5, steps=2), 20_000
    ys = jax.vmap(lambda key: jdkf.simulate(model, 2, key)[1])(
        jax.random.split(jax.random.key(0), runs)
    )
    _, _, y, Y, noise = oracles.joint_gaussian(model, 2)
    factor = np.linalg.cholesky(Y.reshape(8, -1) @ noise @ Y.reshape(8, -1).T)
    white = np.linalg.solve(factor, np.subtract(ys, y).reshape(runs, 8).T)
    np.testing.assert_allclose(white.mean(1), 0, atol=4 / runs**0.5)
    np.testing.assert_allclose(np.cov(white), np.eye(8), atol=6 / runs**0.5)
