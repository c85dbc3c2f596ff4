"""Filters written as what one node does."""

import json
import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import programs
import pytest
import scipy.linalg
from cases import check_gradient, random_model, random_record, within_sampling_error
from programs import LINEAR, NAMES, every

import jdkf

KEY = jax.random.key(0)
EDGES = [(0, 1), (1, 2), (2, 3), (3, 1)]


@pytest.mark.parametrize(("name", "latency"), [*zip(NAMES, [1, 0, 1, 0, 1, 0], strict=True)])
def test_each_run_with_its_own_gaps_and_losses_against_a_plain_loop(name, latency):
    model, rng = random_model(0, steps=5), np.random.default_rng(1)
    network = jdkf.Network(4, EDGES, latency=latency, directed=name == "KCF")
    ys, links = random_record(0, model, 3, 5), rng.random((3, 5, len(network.links))) < 0.7
    estimate = jdkf.run(every(network)[name], model, ys, links=links)
    runs = [oracles.program(name, model, network, *run)[:2] for run in zip(ys, links, strict=True)]
    oracles.assert_matches(estimate, tuple(map(np.array, zip(*runs, strict=True))))


@pytest.mark.parametrize("name", ["diffusion", "triggered"])
def test_online_steps_and_shared_records_at_latency_1(name):
    model, network = random_model(0), jdkf.Network(4, EDGES, latency=1)
    filter_, ys = every(network)[name], random_record(0, model, 60, 3, gaps=0)
    links, state = np.random.default_rng(0).random((3, 8)) < 0.6, filter_.init(model)
    expected = oracles.program(name, model, network, ys[-1], links)
    for y, delivered, mean, cov in zip(ys[-1], links, *expected[:2], strict=True):
        state, estimate = filter_.step(model, state, y, links=delivered)
        oracles.assert_matches(estimate, (mean, cov))
    np.testing.assert_allclose(jdkf.run(filter_, model, ys, links=links).mean[-1], expected[0])


@pytest.mark.slow
def test_the_baselines_give_the_reference_values(shared):
    model, values = jdkf.load_scenario("path").model, shared("reference/baselines.json").read_text()
    for case, expected in list(json.loads(values).items())[1:]:
        network = jdkf.Network.path(9, latency=int(case[-1]))
        filter_ = {
            "kalman": jdkf.KalmanConsensusFilter(network),
            "diffus": jdkf.DiffusionFilter(network),
            "inform": jdkf.InformationWeightedFilter(network, rounds=5 if "5" in case else 1),
        }[case[:6]]
        np.testing.assert_allclose(jdkf.exact_error(filter_, model, 100).mse[-1], expected, 1e-8)


@pytest.mark.parametrize("changes", [{}, {"Q": [1, 0], "P0": [1, 0], "A": np.diag([0.9, 1])}])
def test_information_weighting_spans_consensus_and_the_central_filter(changes):
    model, network = random_model(0, R=[1, 2, 3, 4], **changes), jdkf.Network.path(4)
    ys, weighted = random_record(0, model, 5), jdkf.InformationWeightedFilter
    for filter_, same in [
        (weighted(network, scale=1), jdkf.ConsensusFilter(network)),
        (weighted(network, rounds=math.inf), jdkf.CentralFilter()),
    ]:
        found, expected = (jdkf.run(each, model, ys) for each in (filter_, same))
        oracles.assert_matches(
            found, jax.tree.leaves(jax.tree.map(lambda a, b: a + 0 * b, expected, found))
        )


def test_a_users_consensus_has_the_built_in_errors_and_bandwidth():
    model, network = random_model(0), jdkf.Network.path(4)
    both = [programs.Consensus(network, 3), jdkf.ConsensusFilter(network, rounds=3)]
    mine, built_in = jdkf.exact_error(both, model, 5)
    np.testing.assert_allclose(mine.cov, built_in.cov, rtol=1e-9)
    mine, built_in = jdkf.monte_carlo(both, model, 5, 10, KEY)
    np.testing.assert_allclose(mine.nees, built_in.nees, rtol=1e-9)
    assert mine.sent is None
    assert (
        jdkf.bandwidth(both, model) == [dict.fromkeys(map(tuple, network.links.tolist()), 18)] * 2
    )
    # A plain `rounds: int` is static under the caller's jit.
    traced = jax.jit(lambda filter_: jdkf.bandwidth(filter_, model)[0, 1])
    assert traced(both[0]) == 18


@pytest.mark.parametrize("name", ["quantised", "triggered"])
def test_a_program_that_is_not_linear_is_sampled_run_by_run(name):
    model, network, runs = random_model(2, (1, 1)), jdkf.Network.path(2), 1500
    filter_ = every(network)[name]
    states, ys = jax.vmap(lambda key: jdkf.simulate(model, 3, key))(jax.random.split(KEY, runs))
    plain = jax.device_get(model)
    means, covs, sends = map(
        np.array,
        zip(*(oracles.program(name, plain, network, y) for y in np.asarray(ys)), strict=True),
    )
    errors = means - np.asarray(states)[:, :, None]
    report = jdkf.compare(model, network, KEY, filters={name: filter_}, steps=3, runs=20 * runs)
    sampled, row = report.monte_carlo[name], report.to_dict()["filters"][0]
    nees = np.einsum("...a,...ab,...b", errors, np.linalg.inv(covs), errors)
    pairs = [(sampled.mse, (errors**2).sum(-1)), (sampled.nees, nees)]
    for found, samples in pairs + [(sampled.sent, 6 * sends)] * (name == "triggered"):
        assert (np.abs(found - samples.mean(0)) < 4 * samples.std(0) / runs**0.5).all()
    busiest = 6 * sends.mean((0, 1)).max() if name == "triggered" else 2
    assert row["bandwidth"] == pytest.approx(busiest, rel=0.06)
    with pytest.raises(ValueError, match=f"{type(filter_).__name__} is not, because of"):
        jdkf.exact_error(filter_, model, 3)


def test_sending_in_turns_is_still_linear():
    class Alternating(jdkf.AbstractNodeFilter):
        network: jdkf.Network

        def init_state(self, node, prior):
            return prior, node.index

        def report(self, node, state):
            return state[0]

        def advance(self, node, state, y):
            mine = node.update(node.predict(state[0]), y)
            theirs, arrived = node.exchange(mine, send=state[1] % 2 == 0)
            better = jax.tree.map(lambda a, b: jnp.where(arrived[0], a[0], b), theirs, mine)
            return better, state[1] + 1

    model, filter_ = random_model(0, (1, 1)), Alternating(jdkf.Network.path(2))
    sampled = jdkf.monte_carlo(filter_, model, 3, 3000, KEY)
    within_sampling_error(sampled, jdkf.exact_error(filter_, model, 3).mse, slice(None))
    np.testing.assert_allclose(sampled.sent, [[6, 0], [0, 6], [6, 0]])


class Alone(jdkf.AbstractNodeFilter):
    network: jdkf.Network
    limit: float | None = None

    def advance(self, node, estimate, y):
        mine = node.update(node.predict(estimate), y)
        return jdkf.Estimate(mine.mean.clip(None, self.limit), mine.cov)


@pytest.mark.float32
def test_an_unstable_state_spoils_no_linear_program_and_no_other_in_silence():
    model, network = jdkf.Model(A=1.5, Q=1, C=[1, None], R=1, x0=0, P0=1), jdkf.Network.path(2)
    predicted = scipy.linalg.solve_discrete_are(1.5, 1, 1, 1)[0, 0]
    mse = jdkf.exact_error(Alone(network), model, 150).mse[-1]
    np.testing.assert_allclose(mse, [predicted / (1 + predicted), np.inf], rtol=1e-5)
    with pytest.warns(UserWarning, match=r"by step 3\d is so large that float32"):
        jdkf.monte_carlo(Alone(network, 1e30), model, 50, 2, KEY)


def test_a_program_with_fixed_gains_is_the_weighted_filter():
    class Fixed(jdkf.AbstractNodeFilter):
        network: jdkf.Network

        def init_state(self, node, prior):
            return jdkf.Estimate(prior.mean)

        def report_early(self, node, state, y):
            p, C, d = node.predict(state).mean, node.share.C, node.share.d
            return jdkf.Estimate(p + 0.2 * C.T @ jnp.nan_to_num(y - d - C @ p))

        def advance(self, node, state, y):
            z = self.report_early(node, state, y).mean
            theirs, arrived = node.exchange(z)
            return jdkf.Estimate(z + 0.1 * (arrived * (1 + node.neighbours)) @ (theirs - z))

    model, network = random_model(0), jdkf.Network(4, EDGES, latency=1)
    weights = {(i, j): 0.1 * (1 + j) for j, i in network.links.tolist()}
    same = jdkf.WeightedFilter(network, [0.2 * np.asarray(C).T for C in model.C], weights)
    mine, built_in = jdkf.exact_error([Fixed(network), same], model, 4)
    np.testing.assert_allclose(mine.cov, built_in.cov, rtol=1e-9)


def test_a_key_is_fresh_for_each_node_step_and_run():
    model, filter_ = random_model(0, (1, 1), 1), programs.Noisy(jdkf.Network.path(2))
    draws = np.asarray(jdkf.run(filter_, model, np.zeros((2000, 2, 2)), key=KEY).mean)
    assert len(np.unique(draws)) == draws.size
    np.testing.assert_allclose(np.cov(draws.reshape(-1, 4).T), np.eye(4), atol=0.1)
    with pytest.raises(ValueError, match="key is missing"):
        jdkf.run(filter_, model, np.zeros((2, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("latency", [0, 1])
@pytest.mark.parametrize("name", NAMES)
def test_news_is_no_faster_than_the_exchanges_and_nothing_beats_the_bound(name, latency):
    edges = np.random.default_rng(latency).permuted([(i, i + 1) for i in range(6)], axis=1)
    network, sizes = jdkf.Network(7, [*edges, (0, 2)], latency=latency), (1, 2, 0, 1, 1, 0, 1)
    filter_, rounds = every(network)[name], 2 if name in ("own", "diffusion", "ICF") else 1
    for seed in range(3):
        model = random_model(seed, sizes)
        ys = np.tile(random_record(seed, model, 4, gaps=0), (7, 1, 1))
        ys[1:, 0] += 10 * np.eye(6)
        means = np.asarray(jdkf.run(filter_, model, ys).mean)
        moved = np.abs(means[1:] - means[0]).max(-1) > 1e-11
        delays = oracles.delays(network, rounds)[oracles.at(model, 0).owner]
        assert moved.any()
        assert not (moved & (np.arange(4)[:, None] < delays[:, None])).any()
        if name in LINEAR:
            bound = jdkf.cramer_rao_bound(model, network, 4, rounds)
            assert np.linalg.eigvalsh(jdkf.exact_error(filter_, model, 4).cov - bound).min() > -1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["KCF", "diffusion", "ICF"])
def test_a_baseline_is_tuned_and_saved(name, tmp_path):
    model = jdkf.Model(A=0.9, Q=1, C=[1, 1, 1], R=[1, 4, 9], x0=0, P0=1)
    design = jdkf.optimize(every(jdkf.Network.path(3))[name], model, max_steps=15)
    assert design.history[-1] < 0.999 * design.history[0]
    jdkf.save(tmp_path / "tuned.npz", design.filter)
    loaded = jdkf.load(tmp_path / "tuned.npz")
    assert eqx.tree_equal(loaded, design.filter)
    late = jdkf.exact_error(loaded, model, 80).mse[-1].mean()
    assert float(late) == pytest.approx(float(design.history[-1]))


@pytest.mark.slow
def test_gradients_pass_through_every_operation_of_a_node():
    model, network = random_model(0, (2, 1)), jdkf.Network.path(2, latency=1)
    ys = random_record(0, model, 2, 3)

    def total(point):
        estimate = jdkf.run(*point, ys)
        return estimate.mean.sum() + estimate.cov.sum()

    check_gradient(total, (jdkf.InformationWeightedFilter(network), model))


def test_a_users_arrays_are_restored_into_an_example(tmp_path):
    path, network = tmp_path / "mine.npz", jdkf.Network.path(3, loss=0.1, latency=1)
    plain, other = jdkf.Network.path(3), jdkf.Network.ring(3)
    for filter_, example in [
        (programs.Triggered(network, 0.7), programs.Triggered(plain)),
        (programs.Quantised(network, jnp.array(0.3)), programs.Quantised(plain, jnp.array(1.0))),
    ]:
        jdkf.save(path, filter_)
        assert eqx.tree_equal(jdkf.load(path, like=example), filter_)
    for like, message in [
        (None, "like=example"),
        (programs.Triggered(plain), "but like has {'class': 'Triggered'"),
        (programs.Quantised(plain, jnp.ones(2)), "shapes"),
        (programs.Quantised(other, jnp.array(1.0)), "other nodes or edges"),
    ]:
        with pytest.raises(ValueError, match=re.escape(message)):
            jdkf.load(path, like=like)
    jdkf.save(path, programs.Consensus(plain, 3))
    with pytest.raises(ValueError, match="'rounds': 3"):
        jdkf.load(path, like=programs.Consensus(plain))


@pytest.mark.parametrize("name", ["KCF", "diffusion", "ICF"])
def test_a_hub_costs_no_more_than_its_links(name):
    model = jdkf.Model(A=0.9, Q=1, C=np.ones((3000, 1, 1)), R=np.ones(3000), x0=0, P0=1)
    filter_ = every(jdkf.Network.star(3000))[name]
    text = str(jax.make_jaxpr(lambda ys: jdkf.run(filter_, model, ys))(jnp.zeros((2, 3000))))
    shapes = set(re.findall(r":\w+\[([\d,]+)\]", text))
    assert max(sum(int(size) >= 2999 for size in shape.split(",")) for shape in shapes) == 1


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda node, x, y: x.mean, "define init_state and report"),
        (lambda node, x, y: node.predict(x.mean), "takes an Estimate"),
        (lambda node, x, y: x if y[0] > 0 else node.predict(x), "jnp.where or send="),
        (lambda node, x, y: node.exchange(x, send=y > 0), "one truth value"),
        (lambda node, x, y: node.average(x, rounds=node.index), "static=True"),
        (lambda node, x, y: jax.lax.fori_loop(0, 2, lambda _, x: node.sum(x), x), "Python loop"),
        (lambda node, x, y: np.ones(4)[node.index], "Use jax.numpy"),
        (lambda node, x, y: node.update(jdkf.Estimate(x.mean, -x.cov), y), "negative variance"),
        (lambda node, x, y: jdkf.Estimate(x.mean + y, x.cov), "NaN entries of y"),
    ],
)
def test_a_mistake_in_a_program_gets_its_cure(step, message):
    class Faulty(jdkf.AbstractNodeFilter):
        network: jdkf.Network

        def advance(self, node, state, y):
            return step(node, state, y)

    with pytest.raises(ValueError, match=message):
        jdkf.run(Faulty(jdkf.Network.path(4)), random_model(0), np.zeros((2, 4)))
