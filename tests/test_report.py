"""`compare`, its plots, and the command."""

import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import oracles
import pytest
from cases import random_model

import jdkf
from jdkf.cli import main

NAMES = ["[red]$\\x$", "_<b>\x1b[2J"]


@pytest.fixture
def scenario_file(tmp_path):
    """The second sensor is poor and correlated with the first, so averaging them hurts."""
    model = jdkf.Model(A=0.5, Q=1, C=[1, 0.3], R=[[1, 0.9], [0.9, 1]], x0=0, P0=1)
    jdkf.save_scenario(
        tmp_path / "two.toml", jdkf.Scenario(model, jdkf.Network.path(2), NAMES, steps=30)
    )
    return tmp_path / "two.toml"


@pytest.mark.slow
def test_the_command_ranks_every_filter(scenario_file, capsys):
    plot = scenario_file.with_name("out.png")
    assert (
        main(["compare", str(scenario_file), "--runs", "2000", "--json", "--plot", str(plot)]) == 0
    )
    assert plot.read_bytes().startswith(b"\x89PNG")
    rows = {row["name"]: row for row in json.loads(capsys.readouterr().out)["filters"]}
    means = [row["mean_mse"] for row in rows.values()]
    assert len(rows) == 11
    assert means == sorted(means)
    for row in rows.values():
        sampled = row["monte_carlo"]
        assert abs(sampled["mean_mse"] - row["mean_mse"]) < 4 * sampled["mean_stderr"]
        assert row["bound_ratio"] > 1 - 1e-9
    assert rows["sharing"]["bound_ratio"] == pytest.approx(1)
    assert [rows[name]["covariance"] for name in ("BLUE", "fixed-gain BLUE")] == ["honest", None]
    assert [rows[name]["bandwidth"] for name in ("local", "consensus", "BLUE")] == [0, 2, 1]
    assert rows["consensus"]["worse_than_local_at"] == NAMES[:1]
    assert rows["sharing"]["worse_than_local_at"] == []


def test_names_stay_text(scenario_file, capsys):
    assert main(["compare", str(scenario_file), "--runs", "0"]) == 0
    text = capsys.readouterr().out
    assert "[red]$\\x$" in text
    assert "\x1b" not in text
    assert "Monte Carlo" not in text
    scenario, filters = jdkf.load_scenario(scenario_file), {NAMES[1]: jdkf.LocalFilter()}
    report = jdkf.compare(
        scenario.model, scenario.network, filters=filters, steps=30, runs=0, names=NAMES
    )
    assert "<b>" not in report._repr_html_()
    assert "&lt;b&gt;" in report._repr_html_()
    figure, axes = plt.subplots(1, 2)
    assert report.plot(axes) is figure
    figure.canvas.draw()
    assert axes[1].get_xticklabels()[0].get_text() == NAMES[0]
    assert axes[1].get_legend().get_texts()[0].get_text() == "_<b>\\x1b[2J"


def test_a_wrong_model_is_called_overconfident(scenario_file):
    scenario = jdkf.load_scenario(scenario_file)
    truth, filters = scenario.model.replace(Q=4), [jdkf.CentralFilter()]
    report = jdkf.compare(
        scenario.model, scenario.network, filters=filters, steps=30, runs=0, truth=truth
    )
    assert report.to_dict()["filters"][0]["covariance"] == "overconfident"


@pytest.mark.slow
def test_defaults_that_do_not_apply_are_skipped_with_the_reason():
    model = jdkf.Model(A=np.full((3, 1, 1), 0.5), Q=1, C=[1, 1], R=[0, 1], x0=0, P0=1)
    report = jdkf.compare(model, jdkf.Network.path(2, loss=0.5), jax.random.key(0), runs=50)
    assert list(report.filters) == ["central", "local"]
    assert "lossy" in report.skipped["BLUE"]
    assert "singular" in report.skipped["consensus"]
    assert "constant in time" in report.skipped["optimised WDKF"]
    json.dumps(report.to_dict(), allow_nan=False)


def test_design_writes_a_filter_with_the_error_that_it_prints(scenario_file, capsys):
    output = scenario_file.with_name("design.npz")
    assert main(["design", str(scenario_file), "-o", str(output), "--json"]) == 0
    (filter_, model), summary = (
        jdkf.load(output, with_model=True),
        json.loads(capsys.readouterr().out),
    )
    assert oracles.steady_mse(model, filter_).mean() == pytest.approx(summary["end"])
    assert summary["bound"]["mse"] <= summary["end"] + 1e-8 < summary["consensus"]["mse"]
    for trial, (loss, missing) in {"20% loss": (0.2, 0), "10% gaps": (0, 0.1)}.items():
        lossy = filter_.replace(network=filter_.network.replace(loss=loss))
        expected = oracles.steady_mse(model, lossy, missing).mean()
        assert summary["trials"][trial]["mse"] == pytest.approx(expected)


@pytest.mark.slow
def test_both_commands_design_for_loss_gaps_and_short_messages(tmp_path, capsys):
    scenario = jdkf.Scenario(random_model(0, (1, 0, 1)), jdkf.Network.path(3), steps=60)
    jdkf.save_scenario(source := tmp_path / "three.toml", scenario)
    options = [str(source), "--link-loss", "0.3", "--missing", "0.2", "--message-size", "1"]
    assert main(["design", *options, "-o", str(tmp_path / "short.npz")]) == 0
    mse = oracles.steady_mse(scenario.model, jdkf.load(tmp_path / "short.npz"), 0.2).mean()
    assert f"{mse:#.4g}  sends 1; exact route" in capsys.readouterr().out
    assert main(["compare", *options, "--runs", "4000", "--json"]) == 0
    rows = {row["name"]: row for row in json.loads(capsys.readouterr().out)["filters"]}
    short, whole = rows["WDKF sending 1"], rows["optimised WDKF"]
    assert (np.mean(short["exact"]["mse"]), short["bandwidth"]) == (pytest.approx(mse), 1)
    assert abs(short["monte_carlo"]["mean_mse"] - mse) < 4 * short["monte_carlo"]["mean_stderr"]
    assert whole["mean_mse"] < min(mse, rows["fixed-gain BLUE"]["mean_mse"])
    assert rows["consensus"]["exact"] is None


def test_schedules_set_the_steps_and_every_filter_is_on_the_plot_of_bandwidth():
    model, network = random_model(0, (1, 1), 1), jdkf.Network.path(2)
    filters = {"consensus": jdkf.ConsensusFilter(network), NAMES[1]: jdkf.LocalFilter()}
    schedules = {"observed": [[1, 0], [0, 1], [1, 1]], "links": [[0], [1], [0]]}
    report = jdkf.compare(model, network, filters=filters, runs=0, **schedules)
    assert "step 3: 2 nodes, latency 0, scheduled sensors, scheduled links" in str(report)
    expected = jdkf.exact_error(filters, model, 3, **schedules)
    points = sorted(line.get_xydata().tolist()[0] for line in report.plot_bandwidth().axes[0].lines)
    means = [expected[name].mse[-1].mean() for name in (NAMES[1], "consensus")]
    np.testing.assert_allclose(points, np.c_[[0, 2], means])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare gird", "Did you mean 'grid'"),
        ("compare nothing.toml", "no such file"),
        ("compare .", "directory"),
        ("compare --runs -1", "runs must be"),
        ("compare --steps 0", "steps must be"),
        ("compare --steps 1000000000", "the limit is 10,000,000"),
        ("compare rod --segments 20 --steps 10000000 --runs 0", "GB of memory"),
        ("compare --runs 1000000000", "steps in all"),
        ("compare --runs 1000000000000", "the limit is 1,000,000,000"),
        ("design -o out.npz --max-steps 1000000000", "the limit is 1,000,000"),
        ("design -o out.npz --link-loss 20", "between 0 and 1"),
        ("design -o out.npz --missing nan", "must be finite"),
        ("design -o out.npz --message-size 4", "only 3 numbers"),
        ("compare --segments 5", "only to the scenario rod"),
        ("compare --plot nowhere/out.png", "does not exist"),
        ("compare --plot out.doc", "must end in"),
        ("design -o .", "directory"),
        ("design two.toml -o two.toml", "it is the scenario"),
        ("design -o out.npz rod --segments 0", "segments must be"),
    ],
)
def test_a_mistake_gets_one_line_and_no_file(
    scenario_file, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(scenario_file.parent)
    assert main(arguments.split()) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert list(scenario_file.parent.iterdir()) == [scenario_file]


def test_an_ellipse_holds_its_probability():
    estimate = jdkf.Estimate([5, 1, 2], [[9, 0, 0], [0, 2, 1], [0, 1, 3]])
    figure = jdkf.plot_ellipses([estimate], coordinates=(2, 1), probability=0.9)
    offsets = figure.axes[0].lines[0].get_xydata() - [2, 1]
    distances = np.einsum("ki,ij,kj->k", offsets, np.linalg.inv([[3, 1], [1, 2]]), offsets)
    np.testing.assert_allclose(distances, 4.605170186)
