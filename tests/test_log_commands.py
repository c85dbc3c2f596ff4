"""`jdkf run` and `jdkf fit`, from files to files."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jdkf
from jdkf.cli import main

ROOT = Path(__file__).parents[1]
MANUAL = (ROOT / "docs" / "logs.md").read_text(encoding="utf-8")
NAMES = ["=1+1", "Süd $^$"]
SCENARIO = f"""# Two thermometers in one room.
[model]
motion = "random_walk"
coordinates = ["@room"]
q = 0.5  # a guess
x0 = 20
P0 = 4

[network]
edges = [[0, 1]]

[[node]]
name = "{NAMES[0]}"
C = 1
R = 0.25

[[node]]
name = "{NAMES[1]}"
C = 1
R = 1
"""


def record(seed, steps=300):
    """Uneven times, the true state, and readings with gaps. Its q is 0.1."""
    random = np.random.default_rng(seed)
    lengths = np.r_[0, random.integers(2, 7, steps - 1) / 4]
    xs = 20 + np.cumsum(random.normal(0, np.sqrt(0.1 * lengths)))
    ys = xs[:, None] + random.normal(0, [0.5, 1], (steps, 2))
    ys[random.random(ys.shape) < 0.1] = np.nan
    return np.cumsum(lengths), xs, ys


def write(path, times, values, names=NAMES):
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(times, "s")
    pd.DataFrame(values, dates, names).to_csv(path)


def by_hand(times, ys, q=0.5):
    """The scalar filter's means and variances, the smoother's, and the log-likelihood."""
    mean, variance, filtered, total = 20, 4, [], 0
    for length, y in zip(np.diff(times, prepend=times[0]), ys, strict=True):
        variance += q * length
        for reading, noise in zip(y, (0.25, 1), strict=True):
            if not np.isnan(reading):
                spread = variance + noise
                total -= (np.log(2 * np.pi * spread) + (reading - mean) ** 2 / spread) / 2
                mean, variance = (
                    mean + variance / spread * (reading - mean),
                    variance * noise / spread,
                )
        filtered.append((mean, variance))
    smoothed = [filtered[-1]]
    for (mean, variance), length in zip(filtered[-2::-1], np.diff(times)[::-1], strict=True):
        ahead, (later, spread) = variance + q * length, smoothed[-1]
        gain = variance / ahead
        smoothed.append((mean + gain * (later - mean), variance + gain**2 * (spread - ahead)))
    return np.array(filtered), np.array(smoothed[::-1]), total


TIMES, XS, YS = record(0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("room.toml").write_text(SCENARIO, encoding="utf-8")
    write("log.csv", TIMES, YS)
    write("truth.csv", TIMES, XS, ["@ROOM"])


@pytest.fixture
def command(capsys):
    def command(*arguments):
        status = main([*map(str, arguments), "--json"])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out)

    return command


@pytest.fixture
def program():
    """As `command`, in a process that compiles as a user's does, which long logs need."""

    def program(*arguments):
        line = [sys.executable, "-m", "jdkf", *map(str, arguments), "--json"]
        environment = os.environ | {"XLA_FLAGS": "", "PYTHONPATH": str(ROOT)}
        return json.loads(subprocess.check_output(line, env=environment))

    return program


@pytest.mark.parametrize("smooth", [False, True])
def test_the_table_and_the_error_equal_a_filter_by_hand(command, smooth):
    options = ["--truth", "truth.csv", "-o", "out.csv", *["--smooth"] * smooth]
    summary = command("run", "room.toml", "log.csv", *options)
    (mean, variance), table = by_hand(TIMES, YS)[smooth].T, pd.read_csv("out.csv")
    assert list(table) == ["time", "node", "'@room", "'@room_std"]
    assert (
        pd.to_datetime(table.time) - pd.Timestamp("2024-03-01")
    ).dt.total_seconds().tolist() == [*TIMES]
    np.testing.assert_allclose(table.iloc[:, 2:].T, [mean, variance**0.5], rtol=1e-10)
    assert summary["rmse"] == pytest.approx(np.sqrt(np.mean((mean - XS) ** 2)))
    assert summary["coverage"] == pytest.approx(np.mean(abs(mean - XS) < 1.96 * variance**0.5))
    assert (summary["used"], summary["missing"]) == (np.isfinite(YS).sum(), np.isnan(YS).sum())


def test_each_node_has_its_rows_and_names_stay_text(capsys):
    plots = ["--plot", "a.svg", "--plot-checks", "b.png"]
    assert (
        main(["run", "room.toml", "log.csv", "--filter", "Consensus", "-o", "o.xlsx", *plots]) == 0
    )
    assert "Filter: consensus." in capsys.readouterr().out
    rows = list(openpyxl.load_workbook("o.xlsx").active.iter_rows())
    assert [row[1].value for row in rows[1:]] == ["'=1+1", NAMES[1]] * len(TIMES)
    assert not any(cell.data_type == "f" for row in rows for cell in row)
    scenario = jdkf.load_scenario("room.toml")
    estimate = jdkf.run(jdkf.ConsensusFilter(scenario.network), scenario.model_at(TIMES), YS)
    np.testing.assert_allclose([row[2].value for row in rows[1:]], estimate.mean.ravel())
    assert NAMES[1] in Path("a.svg").read_text(encoding="utf-8")
    assert Path("b.png").read_bytes().startswith(b"\x89PNG")


def test_a_saved_design_runs(command):
    scenario = jdkf.load_scenario("room.toml")
    design = jdkf.WeightedFilter(scenario.network, [0.5, 0.3], {(1, 0): 0.25})
    jdkf.save("design.npz", design, names=NAMES)
    command("run", "room.toml", "log.csv", "--filter", "design.npz", "-o", "out.tsv")
    model, table = scenario.model_at(TIMES), pd.read_csv("out.tsv", sep="\t")
    np.testing.assert_allclose(table.iloc[:, 2], jdkf.run(design, model, YS).mean.ravel())
    exact = jdkf.exact_error(design, model, len(YS), observed=np.isfinite(YS))
    np.testing.assert_allclose(table.iloc[:, 3] ** 2, exact.mse.ravel())


@pytest.mark.parametrize("smooth", [False, True])
def test_a_gate_skips_outliers_and_says_how_many(command, smooth):
    ys, outliers = YS.copy(), [50, 120, 200]
    ys[outliers, 1] = 90
    write("log.csv", TIMES, ys)
    summary = command(
        "run", "room.toml", "log.csv", "--gate", 0.99999, "-o", "o.csv", *["--smooth"] * smooth
    )
    assert summary["rejection_rate"] == pytest.approx(3 / np.isfinite(ys).sum())
    assert summary["rejection_rate_by_node"][NAMES[0]] == 0
    ys[outliers, 1] = np.nan
    np.testing.assert_allclose(pd.read_csv("o.csv").iloc[:, 2], by_hand(TIMES, ys)[smooth][:, 0])


def test_the_truth_is_interpolated_where_it_reaches(command):
    write("truth.csv", [10, 110], [0, 100], ["@room"])
    inside = abs(TIMES - 60) <= 50
    errors = by_hand(TIMES, YS)[0][inside, 0] - (TIMES[inside] - 10)
    summary = command("run", "room.toml", "log.csv", "--truth", "truth.csv")
    assert summary["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_fit_takes_several_logs_and_keeps_the_rest_of_the_file(command):
    times, _, ys = record(1, 200)
    write("more.csv", times, ys)
    summary = command("fit", "room.toml", "log.csv", "more.csv", "--free", "q", "-o", "fitted.toml")
    q = float(jdkf.load_scenario("fitted.toml").model.f.q)
    fitted = Path("fitted.toml").read_text(encoding="utf-8")
    assert fitted == SCENARIO.replace("q = 0.5", f"q = {q}")
    less, best, more = (
        by_hand(TIMES, YS, q * f)[2] + by_hand(times, ys, q * f)[2] for f in (0.99, 1, 1.01)
    )
    assert less < best > more
    assert summary["log_likelihood"] == pytest.approx(best)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run room.toml log.csv -o ./log.csv", "it is the log"),
        ("run room.toml log.csv --truth truth.csv -o truth.csv", "it is the truth"),
        ("run room.toml log.csv --plot a.png --plot-checks a.png", "another output"),
        ("run room.toml log.csv -o out.doc", "must end in .csv"),
        ("run room.toml log.csv --plot out.doc", "must end in .png"),
        ("run room.toml log.csv --filter concensus", "Did you mean 'consensus'"),
        ("run room.toml log.csv --filter gone.npz", "no such file"),
        ("run room.toml log.csv --filter local --smooth", "only with --filter central"),
        ("run room.toml log.csv --gate 99", "such as 0.999, not 99"),
        ("run room.toml log.csv --truth log.csv", "columns named like coordinates: '@room'"),
        ("run room.toml log.csv --truth late.csv", "no value at any time of the log"),
        ("run room.toml truth.csv", "has no column '=1+1'"),
        ("fit room.toml log.csv --free q -o room.toml", "it is the scenario"),
        ("fit room.toml log.csv --free q -o out.npz", "Use .toml"),
        ("fit room.toml log.csv --free z -o out.toml", "no z to fit"),
    ],
)
def test_mistakes_are_refused_and_nothing_is_written(capsys, line, message):
    write("late.csv", TIMES + 1e6, XS, ["@room"])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
def test_the_trolley_is_tracked_with_biases_fitted_to_another_run(program, shared):
    uwb = shared("data/uwb")
    Path("blind.toml").write_text(re.sub(r"(?m)^d = .*\n", "", (uwb / "network.toml").read_text()))
    program("fit", "blind.toml", uwb / "mid.csv", "--free", "q,R,d", "-o", "fitted.toml")
    surveyed, fitted = (
        jdkf.load_scenario(f).model.d for f in (uwb / "network.toml", "fitted.toml")
    )
    np.testing.assert_allclose(fitted, surveyed, atol=0.02)
    fast = [uwb / "fast.csv", "--truth", uwb / "fast_truth.csv"]
    assert program("run", "blind.toml", *fast)["rmse"] == pytest.approx(0.172, abs=0.001)
    assert program("run", "fitted.toml", *fast, "--plot", "track.png")["rmse"] <= 0.062


@pytest.mark.slow
def test_a_thermometers_lost_day_is_filled_in_from_its_neighbour(program, shared):
    readings = pd.read_csv(shared("data/smart-home") / "temperatures.csv")
    day = (readings.unix_s - readings.unix_s.min()) // 86400
    lost = (readings.sensor == "kitchen") & (day == 14)
    readings.assign(celsius=readings.celsius.mask(lost)).to_csv("home.csv", index=False)
    Path("home.toml").write_text(re.findall(r"(?ms)^```toml\n(.*?)^```", MANUAL)[0])
    assert program("fit", "home.toml", "home.csv", "--free", "q", "-o", "fitted.toml")["converged"]
    program("run", "fitted.toml", "home.csv", "--smooth", "-o", "out.csv", "--plot", "home.png")
    held, kept = readings[lost], readings[~lost & (readings.sensor == "kitchen")]
    table = pd.read_csv("out.csv").groupby("time").last().loc[held.unix_s]
    errors = table.air.to_numpy() - held.celsius
    straight = np.interp(held.unix_s, kept.unix_s, kept.celsius) - held.celsius
    covered = np.mean(abs(errors) < 1.96 * np.sqrt(table.air_std.to_numpy() ** 2 + 0.002))
    rmse = [np.sqrt(np.mean(each**2)) for each in (errors, straight)]
    print(f"{len(held)} readings: RMSE {rmse[0]:.3f}, interpolated {rmse[1]:.3f}, {covered=:.3f}")
    assert rmse[0] < rmse[1] / 2
    assert covered > 0.9
