"""The first gains of a weighted filter: stable wherever that is possible, or refused truly."""

import json

import jax
import numpy as np
import oracles
import pytest
from cases import hard_network, hard_problem, random_model

import jdkf

from_blue, from_consensus = jdkf.WeightedFilter.from_blue, jdkf.WeightedFilter.from_consensus


def in_float32(tree):
    return jax.tree.map(lambda array: array.astype(np.float32), tree)


@pytest.mark.parametrize("shape", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_random_hard_networks_get_stable_designs(shape):
    network, sizes, state = hard_network(shape)
    for seed in range(8):
        model = hard_problem(seed, network, sizes, state)
        start = from_blue(model, network)
        design = jdkf.optimize(start, model, max_steps=30)
        assert design.history[-1] <= design.history[0] < np.inf
        for filter_ in (start, design.filter, from_consensus(model, network)):
            assert oracles.radius(model, in_float32(filter_)) < 1


@pytest.mark.slow
def test_tracking_with_relays_comes_near_the_bound(shared):
    fields = json.loads(shared("reference/fields.json").read_text())
    field = fields["field_0"]
    sees = [node in field["seeing"] for node in range(20)]
    model = jdkf.Model(
        **{name: fields[name] for name in ("A", "Q", "P0")},
        C=[np.eye(2 * seeing, 4) for seeing in sees],
        R=np.full(2 * sum(sees), 4),
        x0=np.zeros(4),
    )
    design = jdkf.optimize(from_blue(model, jdkf.Network(20, field["edges"])), model, max_steps=40)
    assert field["bound"] < design.history[-1] < 1.02 * field["bound"]
    states, ys = jdkf.simulate(in_float32(model), 1000, jax.random.key(0))
    estimate = jdkf.run(in_float32(design.filter), in_float32(model), ys)
    misses = np.asarray(estimate.mean) - np.asarray(states)[:, None]
    assert (misses[100:] ** 2).sum(-1).mean() < 1.3 * field["bound"]


@pytest.mark.slow
def test_a_recursion_that_cycles_still_gives_a_start():
    places = [16, 15, 13, 15, -18, 13, 18, -10, -14, -17, 12, 18, 4, 5, 12, -20, 14, 17]
    C, noise = np.c_[np.ones(9), np.reshape(places, (9, 2))], [1e-2, 1e-5, 1e-5]
    model = jdkf.Model(np.eye(3), noise, list(C), [0.25] * 9, np.zeros(3), [25, 0.1, 0.1])
    network = jdkf.Network.grid(3, 3)
    cycling = np.asarray(jdkf.exact_error(jdkf.BlueFilter(network), model, 400).mse[-20:]).mean(1)
    assert np.ptp(cycling) > 1e-6
    assert oracles.steady_mse(model, from_blue(model, network)).mean() < 1.05 * cycling.mean()


def test_the_consensus_start_is_the_limit_of_consensus():
    model, network = random_model(0), jdkf.Network.path(4)
    late = jdkf.exact_error(jdkf.ConsensusFilter(network), model, 100).mse[-1]
    np.testing.assert_allclose(
        oracles.steady_mse(model, from_consensus(model, network)), late, 1e-7
    )


@pytest.mark.float32
def test_rounding_in_the_limit_of_consensus_is_not_growth():
    C, network = [[1, 0], None, None, [[1, 0.5]]], jdkf.Network.path(4)
    for rate in (1.8, 2, 2.5, 3):
        model = jdkf.Model([[rate, 0.1], [0, rate]], [0.01, 0.1], C, [1, 2], [0, 0], [1, 1])
        assert oracles.radius(model, from_consensus(model, network)) < 1


@pytest.mark.slow
def test_short_messages_are_low_rank_weights_and_are_counted():
    model, network = random_model(0, (1, 0, 1)), jdkf.Network.path(3)
    for start in (from_blue, from_consensus):
        filter_ = start(model, network, message_size=1)
        assert set(jdkf.bandwidth(filter_, model).values()) == {1}
        weights = np.asarray(filter_.weights)[network.links[:, 1], network.links[:, 0]]
        assert (np.linalg.matrix_rank(weights, 1e-12) <= 1).all()
        lossy = filter_.replace(network=network.replace(loss=0.3))
        expected = oracles.steady_mse(model, lossy)
        np.testing.assert_allclose(jdkf.steady_error(lossy, model).mse, expected, rtol=1e-9)
    with pytest.raises(ValueError, match="own nodes and edges"):
        filter_.replace(network=jdkf.Network.ring(3))


@pytest.mark.parametrize(
    ("A", "network", "options", "message"),
    [
        (1.0, {"edges": [(1, 0)], "directed": True}, {}, r"at nodes \[1\]: a mode .* = 1\)"),
        (1.0, {"loss": 1}, {}, r"at nodes \[1\]"),
        (1.0, {}, {"missing": [0, 1]}, r"at nodes \[0, 1\]"),
        (2.0, {"loss": 0.25}, {}, "hears nothing with probability 0.25"),
        (1.0, {}, {"message_size": 1}, "cannot see 2 independent modes"),
        (0.5, {}, {"message_size": 3}, "only 2 numbers"),
        (0.5, {}, {"message_size": 0}, "at least 1"),
    ],
)
def test_a_refusal_names_its_cause(A, network, options, message):
    model = jdkf.Model(A * np.eye(2), [1, 1], [np.eye(2), None], [1, 1], [0, 0], [1, 1])
    with pytest.raises(ValueError, match=message):
        from_blue(model, jdkf.Network(2, **{"edges": [(0, 1)]} | network), **options)


@pytest.mark.slow
def test_a_start_bears_the_loss_that_plain_blue_does_not():
    model = hard_problem(0, None, (1, 1, 1), 2)
    network, radii = jdkf.Network.path(3, loss=0.4), []
    for designed_for in (network.replace(loss=None), network):
        start = from_blue(model, designed_for).replace(network=network)
        radii.append(np.abs(np.linalg.eigvals(oracles.mean_square(model, start)[0])).max())
    assert radii[1] < 1 < radii[0]
