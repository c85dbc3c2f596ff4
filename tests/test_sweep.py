"""`sweep`, and `jdkf compare --sweep`."""

import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jdkf
from jdkf.cli import main
from jdkf.report.variations import random_edges

KEY, KF = jax.random.key(0), {"=KF": jdkf.CentralFilter()}


def constant(R):
    """After `n` readings the variance is `1 / (1 + n / R)`."""
    return jdkf.Model(A=1, Q=0, C=[1], R=R, x0=0, P0=1)


def test_a_sweep_is_exact_where_it_can_be_and_sampled_elsewhere():
    chances = np.array([0, 0.3, 0.6])
    options = {"label": "$gap$", "steps": 2, "runs": 4000, "average": True, "rmse": True}
    result = jdkf.sweep(KF, constant(1), chances, KEY, missing=lambda p: p, **options)
    p, q = chances, 1 - chances
    expected = np.sqrt((p + q / 2 + p**2 + p * q + q**2 / 3) / 2)
    mean, stderr = result.mean["=KF"], result.stderr["=KF"]
    assert (abs(mean - expected) <= 4 * stderr + 1e-12).all()
    assert stderr[0] == 0 < stderr[1] < 0.01
    assert result.to_frame().loc["=KF", 0.3].tolist() == [mean[1], stderr[1]]
    assert result.to_csv().splitlines()[1].startswith("'=KF,0.0,0.645")
    figure = result.plot()
    figure.canvas.draw()
    bars = np.array(figure.axes[0].collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(bars, np.c_[mean - 2 * stderr, mean + 2 * stderr][1:])
    plt.close(figure)


def test_repeats_give_the_standard_error_over_the_cases():
    result = jdkf.sweep(KF, lambda R, seed: constant(R + seed), [1, 5], repeats=3, steps=2)
    each = 1 / (1 + 2 / np.add.outer([1, 5], np.arange(3)))
    np.testing.assert_allclose(result.mean["=KF"], each.mean(1))
    np.testing.assert_allclose(result.stderr["=KF"], each.std(1, ddof=1) / 3**0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": []}, "values must be a list"),
        ({"values": [constant]}, "numbers or words"),
        ({"values": [1, -1]}, "At value = -1: R"),
        ({"missing": 0.5}, "give it runs and key="),
        ({"filters": lambda R: {str(R): KF["=KF"]}}, r"At value = 2: The filters are \['2'\]"),
        ({"repeats": 1}, "repeats must be"),
        ({"coordinates": "y"}, "no coordinate 'y'"),
    ],
)
def test_a_bad_sweep_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        jdkf.sweep(**{"filters": KF, "model": constant, "values": [1, 2], "steps": 2} | changes)


@pytest.mark.parametrize("count", [7, 12, 28])
def test_a_random_graph_is_connected_and_has_its_edges(count):
    draws = [jdkf.Network(8, random_edges(8, count, np.random.default_rng(i))) for i in range(9)]
    assert all(len(n.edges) == count and not n.graph.components.any() for n in draws)
    assert len({n.graph for n in draws}) == (1 if count == 28 else 9)


with jax.enable_x64(True):
    MODEL = jdkf.Model(A=0.9, Q=1, C=[1, 2, 1], R=[1, 1, 3], x0=0, P0=1)
PATH, FULL = jdkf.Network.path(3), jdkf.Network.complete(3)


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jdkf.save_scenario("s.toml", jdkf.Scenario(MODEL, PATH, steps=5, positions=[[0], [1], [2]]))
    return "s.toml"


@pytest.mark.parametrize(
    ("swept", "network", "rounds", "R"),
    [
        ("rounds=2..2", PATH, 2, 1),
        ("noise=4", PATH, 1, 4),
        ("radius=2", FULL, 1, 1),
        ("edges=3 --graphs 2", FULL, 1, 1),
    ],
)
def test_the_command_varies_what_it_says(source, capsys, swept, network, rounds, R):
    assert main(f"compare {source} --filter consensus --json --sweep {swept}".split()) == 0
    model = MODEL.replace(R=R * np.array([1, 1, 3]))
    error = jdkf.exact_error(jdkf.ConsensusFilter(network, rounds=rounds), model, 5)
    (row,) = json.loads(capsys.readouterr().out)["filters"]
    assert (row["mean"], row["stderr"]) == (pytest.approx([float(error.mse[-1].mean())]), [0])


@pytest.mark.slow
def test_with_all_messages_lost_consensus_is_local(source, capsys):
    chosen = "--filter consensus --filter local --runs 4000 --html r.html"
    assert main(f"compare {source} {chosen} --json --sweep loss=1".split()) == 0
    consensus, local = json.loads(capsys.readouterr().out)["filters"]
    assert abs(consensus["mean"][0] - local["mean"][0]) < 4 * consensus["stderr"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--sweep round=1", "Did you mean 'rounds'"),
        ("--sweep rounds", "needs numbers"),
        ("--sweep noise=nan", "needs numbers"),
        ("--sweep rounds=1..99999999999", "at most 1,000"),
        ("--sweep rounds=1.5", "rounds must be"),
        ("--sweep loss=0,2", "At loss = 2"),
        ("--sweep missing=0,2", "At chance of a gap = 2"),
        ("--sweep loss=0.1 --link-loss 0.2", "leave out"),
        ("--sweep loss=0.1 --filter sharing", "lossy"),
        ("--sweep radius=1", "needs a position"),
        ("--sweep edges=7", "8 to 36 edges"),
        ("--sweep rounds=1 --graphs 3", "only to --sweep edges"),
        ("--sweep rounds=1 --plot-network n.png", "cannot go with"),
        ("--filter consensis", "Did you mean 'consensus'"),
        ("--coordinates x", "no coordinate 'x'"),
        ("--average 101", "there are 100"),
        ("-o t.doc", "must end in .csv"),
        ("--html s.toml", "must end in .html"),
        ("--plot a.png --plot-network a.png", "another output"),
    ],
)
def test_a_mistake_gets_one_line_and_no_file(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert main(["compare", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())
