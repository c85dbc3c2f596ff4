"""Exact, steady and sampled errors, the bound and bandwidth."""

import chex
import jax
import numpy as np
import oracles
import pytest
import scipy.linalg
from cases import PATH_MSE, make, random_model, random_weighted, within_sampling_error

import jdkf

KEY = jax.random.key(0)
NAMES = {"measurement_sharing": "sharing", "consensus_metropolis": "consensus"}


class Shrinker(jdkf.AbstractFilter):
    """A user's own filter, and a biased one: half of the first measurement."""

    def plan(self, model, memory, observed, links):
        return memory, None, None

    def apply(self, model, gains, means, b, y, noise):
        return means, y[None, :1] / 2


def path_filters():
    filters = {}
    for key in PATH_MSE:
        name, _, latency = key.partition("/latency_")
        network, rounds = jdkf.Network.path(9, latency=int(latency or 0)), 30 if "30" in name else 1
        name = name.removesuffix("_30_rounds")
        filters[key] = make(NAMES.get(name, name), network, rounds=rounds)
    return filters


def test_exact_and_sampled_errors_give_the_reference_values():
    model, filters = jdkf.load_scenario("path").model, path_filters()
    exact = jdkf.exact_error(filters, model, 100)
    sampled = jdkf.monte_carlo(filters, model, 100, 1500, KEY)
    for key, expected in PATH_MSE.items():
        np.testing.assert_allclose(np.broadcast_to(exact[key].mse[-1], 9), expected, rtol=1e-8)
        within_sampling_error(sampled[key], np.array(expected)[: sampled[key].mse.shape[1]])
    for latency, bound in enumerate([0.4031, 0.7026]):
        cov = jdkf.cramer_rao_bound(model, jdkf.Network.path(9, latency=latency), 100)
        assert np.einsum("nii->n", cov[-1]).mean() == pytest.approx(bound, abs=5e-5)
    np.testing.assert_allclose(sampled["blue/latency_1"].nees[-1], 3, atol=0.3)
    again = jdkf.monte_carlo(filters, model, 100, 1500, KEY)
    assert all((again[key].mse == sampled[key].mse).all() for key in filters)


def test_example_1_of_greiff_and_berntorp():
    c1, c2, own, cross, T = 1.0, 0.3, 1.0, 0.8, 5
    truth = jdkf.Model(A=1, Q=0, C=[c1, c2], R=[[own, cross], [cross, own]], x0=0, P0=1e12)
    naive, norm = truth.replace(R=own * np.eye(2)), c1**2 + c2**2
    for filter_, model, variance in [
        (jdkf.LocalFilter(), truth, own / c1**2),
        (jdkf.CentralFilter(), naive, (own * norm + 2 * cross * c1 * c2) / norm**2),
        (jdkf.CentralFilter(), truth, (own**2 - cross**2) / (own * norm - 2 * cross * c1 * c2)),
    ]:
        mse = jdkf.exact_error(filter_, model, T, truth=truth).mse[-1, 0]
        assert mse == pytest.approx(variance / T, rel=1e-8)


def test_a_mismatched_model_against_the_impulse_response():
    model, truth, network = random_model(0, steps=4), random_model(1, steps=4), jdkf.Network.path(4)
    filter_ = jdkf.ConsensusFilter(network)
    x, X, y, Y, noise = oracles.joint_gaussian(truth, 4)

    def filtered(ys):
        return oracles.textbook("consensus", filter_, model, network, ys)[0]

    spread = (
        np.stack([filtered(y + Y[..., s]) - filtered(y) for s in range(len(noise))], -1)
        - X[:, None]
    )
    exact = jdkf.exact_error(filter_, model, 4, truth=truth)
    np.testing.assert_allclose(exact.bias, filtered(y) - x[:, None], atol=1e-10)
    np.testing.assert_allclose(exact.cov, spread @ noise @ spread.swapaxes(-1, -2), atol=1e-9)
    sampled = jdkf.monte_carlo(filter_, model, 4, 4000, KEY, truth=truth)
    within_sampling_error(sampled, exact.mse, slice(None))
    np.testing.assert_allclose(sampled.bias, exact.bias, atol=0.2)


@pytest.mark.parametrize("name", ["consensus", "weighted", "private"])
def test_filters_that_share_their_products_give_what_each_gives_alone(name):
    model, truth = (random_model(seed, steps=4, R=np.eye(4)) for seed in (0, 1))
    networks = [jdkf.Network.from_edges(4, [(0, 1), (1, 2), (last, 3)]) for last in (1, 2)]
    filters = [make(name, network, model) for network in networks]
    together = jdkf.monte_carlo(filters, model, 4, 10, KEY, truth=truth)
    alone = [jdkf.monte_carlo(filter_, model, 4, 10, KEY, truth=truth) for filter_ in filters]
    chex.assert_trees_all_close(together, alone, rtol=1e-9)
    assert not np.allclose(together[0].mse, together[1].mse)


def test_reports_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"shape \(nodes, state, runs\)"):
        jdkf.exact_error(Shrinker(), random_model(0), 2)


def test_a_users_own_biased_filter():
    model = jdkf.Model(A=0.5, Q=3, C=[1], R=2, x0=4, P0=4, b=2)
    expected = (4 + 2) / 4 + (4 / 2) ** 2
    np.testing.assert_allclose(jdkf.exact_error(Shrinker(), model, 3).mse, expected)
    assert jdkf.steady_error(Shrinker(), model).mse[0] == pytest.approx(expected)
    sampled = jdkf.monte_carlo([Shrinker()], model, 3, 5000, KEY)[0]
    within_sampling_error(sampled, expected)
    # The error is N(-2, 1.5), so its square has the variance 2 * 1.5^2 + 4 * 4 * 1.5.
    np.testing.assert_allclose(sampled.mse_stderr, (28.5 / 5000) ** 0.5, rtol=0.08)
    np.testing.assert_allclose(sampled.mean_stderr, sampled.mse_stderr[:, 0])


@pytest.mark.parametrize("latency", [0, 1])
def test_sharing_attains_the_bound_and_nothing_beats_it(latency):
    edges = np.random.default_rng(latency).integers(4, size=(5, 2))
    network = jdkf.Network(4, edges, latency=latency)
    for seed in range(5):
        model = random_model(seed)
        bound = np.asarray(jdkf.cramer_rao_bound(model, network, 5))
        expected = oracles.conditioned(model, np.zeros((5, 4)), oracles.delays(network))[1]
        np.testing.assert_allclose(bound, expected, atol=1e-9)
        names = ("sharing", "blue", "weighted", "intersection" if latency else "consensus")
        filters = [make(name, network, model) for name in names]
        best, *others = jdkf.exact_error(filters, model, 5, truth=model)
        np.testing.assert_allclose(jdkf.exact_error(filters[0], model, 5).cov, best.cov, atol=1e-9)
        np.testing.assert_allclose(best.cov, bound, atol=1e-9)
        assert all(np.linalg.eigvalsh(other.cov - bound).min() > -1e-9 for other in others)


@pytest.mark.parametrize("name", ["intersection", "sharing", "blue", "weighted"])
def test_the_steady_error_is_the_limit_of_the_exact_one(name):
    model = random_model(2, (1, 1, 0))
    filter_ = make(name, jdkf.Network.path(3, latency=1), model)
    truth = random_model(3, (1, 1, 0)) if name == "weighted" else None
    steady = jdkf.steady_error(filter_, model, truth=truth)
    exact = jdkf.exact_error(filter_, model, 300, truth=truth)
    assert steady.converged
    np.testing.assert_allclose(steady.cov, exact.cov[-1], atol=1e-8)
    np.testing.assert_allclose(steady.bias, exact.bias[-1], atol=1e-8)


@pytest.mark.parametrize("rate", [1.0, 1.5])
def test_only_the_blind_node_diverges_under_an_unstable_state(rate):
    model = jdkf.Model(A=rate, Q=1, C=[1, None], R=1, x0=1, P0=1)
    predicted = scipy.linalg.solve_discrete_are([[rate]], [[1]], [[1]], [[1]])[0, 0]
    steady = jdkf.steady_error(jdkf.LocalFilter(), model, max_steps=2000)
    np.testing.assert_allclose(steady.mse, [predicted / (1 + predicted), np.inf])
    assert not steady.converged
    exact = jdkf.exact_error(jdkf.LocalFilter(), model, 2000)
    np.testing.assert_allclose(exact.mse[-1], [steady.mse[0], 2001 if rate == 1 else np.inf])
    sampled = jdkf.monte_carlo(jdkf.LocalFilter(), model, 2000, 50, KEY)
    assert np.isinf(sampled.mse[-1]).tolist() == [False, rate > 1]


def test_unstable_gains_are_reported_as_diverging():
    model = jdkf.Model(A=0.9, Q=1, C=[1], R=1, x0=0, P0=1)
    steady = jdkf.steady_error(jdkf.WeightedFilter(jdkf.Network.path(1), [3.0], {}), model)
    assert steady.mse[0] == np.inf
    assert not steady.converged


@pytest.mark.parametrize("name", ["consensus", "weighted"])
def test_random_loss_and_gaps_against_the_textbook(name):
    model, network = random_model(6, (1, 1, 1), state=1), jdkf.Network.path(3, loss=[0.2, 0.7])
    filter_, rng, runs = make(name, network, model), np.random.default_rng(0), 4000
    sampled = jdkf.monte_carlo(filter_, model, 3, 8000, KEY, missing=0.3)
    states, ys = jax.vmap(lambda key: jdkf.simulate(model, 3, key))(jax.random.split(KEY, runs))
    ys = np.where(rng.random(ys.shape) < 0.3, np.nan, ys)
    links = rng.random((runs, 3, 4)) >= [0.2, 0.7, 0.2, 0.7]
    squares = ((jdkf.run(filter_, model, ys, links=links).mean - states[:, :, None]) ** 2).sum(-1)
    stderr = np.hypot(sampled.mse_stderr, squares.std(0) / runs**0.5)
    assert (np.abs(sampled.mse - squares.mean(0)) < 4 * stderr).all()


def test_missing_measurements_in_closed_form():
    model = jdkf.Model(A=0, Q=1, C=[1], R=1, x0=0, P0=1)
    sharing = jdkf.MeasurementSharingFilter(jdkf.Network.path(1))
    for result in jdkf.monte_carlo(
        [jdkf.CentralFilter(), sharing], model, 2, 8000, KEY, missing=0.4
    ):
        within_sampling_error(result, 0.4 * 1 + 0.6 * 0.5)
        np.testing.assert_allclose(result.nees, 1, atol=0.07)


def test_what_does_not_support_loss_says_so():
    model, network = random_model(0), jdkf.Network.path(4, loss=0.1)
    for name in ("sharing", "blue", "private"):
        with pytest.raises(ValueError, match="does not support lossy"):
            jdkf.monte_carlo(make(name, network), model, 2, 10, KEY)
    for call in (lambda f, m: jdkf.exact_error(f, m, 2), jdkf.steady_error, jdkf.optimize):
        with pytest.raises(ValueError, match="does not support lossy"):
            call(jdkf.ConsensusFilter(network), model)
    with pytest.raises(ValueError, match="key is missing"):
        jdkf.run(jdkf.ConsensusFilter(network), model, np.zeros((2, 4)))


@pytest.mark.parametrize("seed", range(6))
def test_the_forwarding_rule_sends_what_bandwidth_counts_and_delivers_on_time(seed):
    edges = np.random.default_rng(seed).integers(7, size=(9, 2))
    network = jdkf.Network(7, edges, latency=1, directed=seed > 3)
    model, links = (
        random_model(seed, (1, 2, 0, 3, 1, 1, 2)),
        [tuple(link) for link in network.links.tolist()],
    )
    newest, sent = [{} for _ in range(7)], {link: set() for link in links}
    for step in range(20):
        for (_, receiver), items in sent.items():
            for source, time in items:
                newest[receiver][source] = max(time, newest[receiver].get(source, -1))
        for node in range(7):
            newest[node][node] = step
        sent = {(i, j): set(newest[i].items()) - sent.get((j, i), set()) for i, j in links}
    ages = [[19 - newest[i].get(j, -np.inf) for i in range(7)] for j in range(7)]
    np.testing.assert_array_equal(ages, oracles.delays(network))
    counted = {
        link: sum(model.sizes[source] for source, _ in items) for link, items in sent.items()
    }
    assert jdkf.bandwidth(jdkf.MeasurementSharingFilter(network), model) == counted


def test_bandwidth_follows_table_2_of_greiff_and_berntorp():
    model, network = jdkf.load_scenario("path").model, jdkf.Network.path(9)
    filters = [
        make("consensus", network),
        make("intersection", network, rounds=20),
        random_weighted(network, model),
    ]
    assert [set(counts.values()) for counts in jdkf.bandwidth(filters, model)] == [{12}, {240}, {3}]
