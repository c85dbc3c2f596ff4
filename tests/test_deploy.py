"""Single nodes, each with only its own measurements."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import oracles
import programs
import pytest
from cases import make, random_model, random_record

import jdkf

KEY, EDGES = jax.random.key(0), [(2, 3), (0, 1), (1, 2), (3, 1)]


def play(filter_, model, network, ys, links, whole=True):
    """Each node in a thread of its own. Returns the estimates, and the numbers that were sent."""
    count, barrier, air, sent = (
        model.num_nodes,
        threading.Barrier(model.num_nodes, timeout=60),
        {},
        {},
    )
    steps, rows = [0] * count, oracles.at(model, 0).owner

    def exchange(index, message):
        air[index], size = message, getattr(filter_, "message_size", 0)
        barrier.wait()
        heard = {
            j: air[j]
            for (j, i), up in zip(network.links.tolist(), links[steps[index]], strict=True)
            if i == index and up
        }
        if not whole:
            heard = {
                j: x.reshape(-1, size)[nodes[j].receivers.index(index)] for j, x in heard.items()
            }
        sent[index] = sent.get(index, 0) + len(message)
        barrier.wait()
        return heard

    def live(index):
        with jax.enable_x64(True):
            for steps[index], y in enumerate(ys):
                yield nodes[index].step(y[rows == index])

    nodes = [
        jdkf.deploy(filter_, model, i, lambda message, i=i: exchange(i, message), key=KEY)
        for i in range(count)
    ]
    with ThreadPoolExecutor(count) as pool:
        estimates = list(
            pool.map(lambda i: jax.tree.map(lambda *x: np.stack(x), *live(i)), range(count))
        )
    return jax.tree.map(lambda *x: np.stack(x, 1), *estimates), sent


@pytest.mark.parametrize(
    ("name", "latency"),
    [
        *[("local", 0), ("consensus", 1), ("intersection", 0), ("weighted", 1), ("triggered", 0)],
        *(pytest.param(name, 0, marks=pytest.mark.slow) for name in (*programs.LINEAR, "weighted")),
        pytest.param("noisy", 0, marks=pytest.mark.slow),
    ],
)
def test_deployed_nodes_give_the_numbers_of_run(name, latency):
    model = random_model(0, steps=5)
    network = jdkf.Network(4, EDGES, latency=latency, directed=name in ("weighted", "KCF"))
    own = programs.every(network) | {"noisy": programs.Noisy(network)}
    filter_, ys = own.get(name) or make(name, network, model, 2), random_record(0, model, 5)
    lossy = name not in ("local", "intersection")
    links = np.random.default_rng(0).random((5, len(network.links))) >= 0.3 * lossy
    found, sent = play(filter_, model, network, ys, links)
    expected = jdkf.run(filter_, model, ys, key=KEY, links=links if lossy else None)
    oracles.assert_matches(found, (expected.mean, expected.cov))
    most = 5 * jdkf.bandwidth(filter_, model).get((0, 1), 0)
    assert 0 < sent[0] < most if name == "triggered" else sent.get(0, 0) == most


@pytest.mark.parametrize("whole", [True, False])
def test_a_short_message_may_arrive_alone_or_among_the_others(whole):
    model, network = random_model(0), jdkf.Network(4, EDGES)
    filter_ = jdkf.WeightedFilter.from_consensus(model, network, message_size=1)
    ys, links = random_record(0, model, 5), np.random.default_rng(0).random((5, 8)) < 0.7
    found, sent = play(filter_, model, network, ys, links, whole)
    np.testing.assert_allclose(found.mean, jdkf.run(filter_, model, ys, links=links).mean)
    assert sent == {0: 5, 1: 15, 2: 10, 3: 10}


@pytest.mark.slow
def test_intersection_under_loss_stays_near_run():
    model, network = random_model(0), jdkf.Network(4, EDGES)
    filter_, ys = jdkf.IntersectionFilter(network), random_record(0, model, 40, gaps=0)
    links = np.random.default_rng(0).random((40, 8)) < 0.8
    expected = jdkf.run(filter_, model, ys, links=links)
    misses = play(filter_, model, network, ys, links)[0].mean - np.asarray(expected.mean)
    assert 0 < (misses**2).sum(-1).mean() < 1e-3 * np.einsum("knii->kn", expected.cov).mean()


def relay(exchange):
    model = jdkf.Model(A=1, Q=0, C=[1, None], R=1, x0=7, P0=1)
    return jdkf.deploy(
        jdkf.WeightedFilter(jdkf.Network.path(2), [0.5, None], {(1, 0): 0.5}), model, 1, exchange
    )


@pytest.mark.parametrize(
    ("received", "cause"),
    [
        ({0: [np.nan]}, "holds nan"),
        ({0: [1, 2]}, r"shape \(2,\)"),
        ({0: b"\x00" * 8}, "must hold numbers"),
        ({0: [[1], [2, 3]]}, "rectangular"),
        ({"\x1b[2J": [1]}, r"'\\x1b\[2J' as lost: it hears only \(0,\)"),
    ],
)
def test_a_bad_message_is_lost_with_a_warning(received, cause):
    with pytest.warns(UserWarning, match=cause):
        assert relay(lambda _: received).step([]).mean.tolist() == [7]


def test_a_step_that_fails_changes_nothing():
    answers = iter([OSError("down"), [1.0], {0: [1.0]}])

    def exchange(_):
        if isinstance(answer := next(answers), Exception):
            raise answer
        return answer

    node = relay(exchange)
    for y, error, message in [
        ([1], ValueError, "0 rows"),
        ([], OSError, "down"),
        ([], TypeError, "dict"),
    ]:
        with pytest.raises(error, match=message):
            node.step(y)
    assert node.step(None).mean.tolist() == [4]


def test_what_cannot_be_deployed_says_why():
    model, network = random_model(0), jdkf.Network.path(4)
    causes = {
        "central": "one sink",
        "blue": "joint covariance",
        "sharing": "other nodes' measurements",
        "private": "all nodes together",
        "partitioned": "at a sink",
    }
    for name, cause in causes.items():
        with pytest.raises(TypeError, match=cause):
            jdkf.deploy(make(name, network, model), model, 0, dict)
    for name in ("consensus", "intersection"):
        with pytest.raises(ValueError, match="infinitely many"):
            jdkf.deploy(make(name, network, rounds=math.inf), model, 0, dict)
    with pytest.raises(ValueError, match="nodes are 0 to 3"):
        jdkf.deploy(jdkf.LocalFilter(), model, 4, dict)
