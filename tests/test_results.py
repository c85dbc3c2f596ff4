"""The measure of a comparison, its forms on paper, and its pictures."""

import base64
import csv
import html.parser
import io
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jdkf
from jdkf import cli
from jdkf.report import advice, placement
from jdkf.scenarios.files import BUILT_IN

STEPS, KEY = 8, jax.random.key(0)
with jax.enable_x64(True):
    MODEL = jdkf.Model(
        A=[[0.9, 0.3], [0, 0.7]],
        Q=[1, 2],
        C=[[[1, 0]], None, [[0, 1]]],
        R=[1, 2],
        x0=[0, 0],
        P0=[5, 5],
    )
PATH = jdkf.Network.path(3)
NAMES = ["=1+1", "$x_1$ | <b>&", "\\bad{%}\n[é]"]
FILTERS = {
    "central": jdkf.CentralFilter(),
    "*<script>_a": jdkf.ConsensusFilter(PATH),
    "@local$": jdkf.LocalFilter(),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def compare(key=None, **options):
    options = {"filters": FILTERS, "steps": STEPS, "runs": 0, "names": NAMES} | options
    return jdkf.compare(MODEL, PATH, key, **options)


def riccati():
    """The central filter's covariances, from the textbook."""
    A, P = np.asarray(MODEL.A), 5 * np.eye(2)
    for _ in range(STEPS):
        P = np.linalg.inv(np.linalg.inv(A @ P @ A.T + np.diag([1, 2])) + np.diag([1, 0.5]))
        yield P


def test_error_bound_and_monte_carlo_are_on_one_measure():
    report = compare(KEY, runs=4000, coordinates="x1", average=5, rmse=True)
    frame, expected = report.to_frame(), np.sqrt(np.mean([P[1, 1] for P in riccati()][-5:]))
    assert frame.loc["central", ["mean", "bound"]].tolist() == pytest.approx([expected] * 2)
    assert (abs(frame.monte_carlo - frame["mean"]) < 4 * frame.monte_carlo_stderr).all()
    assert (frame.monte_carlo_stderr < 0.01 * frame["mean"]).all()
    bound = np.array(jdkf.cramer_rao_bound(MODEL, PATH, STEPS))[-5:, :, 1, 1].mean() ** 0.5
    assert frame.bound_ratio["@local$"] == pytest.approx(frame["mean"]["@local$"] / bound)
    assert report.to_dict()["filters"][0]["mean_mse"] == pytest.approx(expected**2)
    assert str(report).startswith("RMSE of x1 over steps 4 to 8")


@pytest.mark.slow
def test_honest_needs_enough_runs():
    central = {"central": FILTERS["central"]}
    few, many = (compare(KEY, filters=central, runs=n, missing=0.2) for n in (50, 4000))
    assert [each.to_frame().covariance.item() for each in (few, many)] == ["undecided", "honest"]
    assert "too few runs" in str(few)


def test_the_verdict_shows_the_figure_that_it_rests_on():
    # The first node's noise is understated, and the last one's overstated by more.
    report = compare(filters={"local": jdkf.LocalFilter()}, truth=MODEL.replace(R=[1.5, 0.01]))
    row = report.to_frame().loc["local"]
    assert row.nees < 1 < row.nees_max
    assert f"{row.nees_min:.3f} to {row.nees_max:.2f}  overconfident" in str(report)


def test_names_stay_text_in_each_table(tmp_path):
    report = compare()
    rows = list(csv.DictReader(io.StringIO(report.to_csv())))
    assert [row["filter"] for row in rows] == ["central", "*<script>_a", "'@local$"]
    assert float(rows[0]["mean"]) == pytest.approx(np.trace([*riccati()][-1]))
    assert rows[0]["measure"].startswith("MSE at step")
    report.to_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text("utf-8-sig") == report.to_csv()

    markdown = pytest.importorskip("markdown_it").MarkdownIt().enable("table")
    page = ElementTree.fromstring(f"<p>{markdown.render(report.to_markdown())}</p>")
    cells = [cell.text for cell in page.iter("td")]
    assert {"@local$", NAMES[1]} <= set(cells)
    assert any(cell.startswith("*<script>_a") for cell in cells)
    assert not any(len(cell) for cell in page.iter("td"))
    assert r"{*}\textless{}script\textgreater{}\_a" in report.to_latex()
    assert r"\$x\_1\$ \textbar{} \textless{}b\textgreater{}\&" in report.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles(tmp_path):
    compare(names=[NAMES[2], NAMES[2] + "#~^", "[x]"]).to_latex(tmp_path / "table.tex")
    paper = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{table}"
    (tmp_path / "paper.tex").write_text(paper + r"\end{document}")
    words = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout


def test_the_page_stands_alone_and_names_stay_text():
    tags, words, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = words.append
    parser.feed(compare().to_html())
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in tags}
    assert re.search(r"Take “\*<script>_a”: its MSE is .* sends 6 numbers", "".join(words))
    sources = [each["src"].split(",") for _, each in tags if "src" in each]
    assert [kind for kind, _ in sources] == ["data:image/svg+xml;base64"] * 2
    assert all(ElementTree.fromstring(base64.b64decode(x)).tag.endswith("svg") for _, x in sources)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("errors", "expected"),
    [((1, 1.05, 9), "thrifty"), ((1, 1.2, 9), "lavish"), ((1, 1.01, 1.02), "silent")],
)
def test_the_advice_trades_a_little_error_for_shorter_messages(errors, expected):
    loads = {"central": 1, "lavish": 12, "thrifty": 3, "silent": 0}
    records = [
        {"filter": name, "sent": sent, "mean": mean, "covariance": None}
        for (name, sent), mean in zip(loads.items(), (0.1, *errors), strict=True)
    ]
    assert advice.choose(records, ["central"])["filter"] == expected


def test_baselines_do_not_squeeze_the_filters_that_compete():
    rivals = {"consensus": FILTERS["*<script>_a"], "sharing": jdkf.MeasurementSharingFilter(PATH)}
    report = compare(filters=rivals | {"local": jdkf.LocalFilter()})
    means, per_node = report.to_frame()["mean"], report.plot().axes[1]
    low, high = report.plot_ranking().axes[0].get_xlim()
    assert low < means["sharing"] < means["consensus"] < high < means["local"]
    assert means["consensus"] - means["sharing"] > (high - low) / 3
    assert (
        per_node.get_legend().get_texts()[-1].get_text()
        == f"local (off scale: {means['local']:.3g})"
    )
    assert {line.get_linestyle() for line in per_node.lines} == {"None"}


def test_the_network_shows_each_nodes_error_at_its_place():
    positions, name = np.array([[0, 0], [3, 1], [4, 5]]), "*<script>_a"
    report = compare(positions=positions)
    figure = report.plot_network(name)
    figure.canvas.draw()
    links, seeing, blind = figure.axes[0].collections
    mse = np.asarray(report.exact[name].mse[-1])
    np.testing.assert_allclose(links.get_segments(), [positions[:2], positions[1:]])
    for dots, nodes in ((seeing, [0, 2]), (blind, [1])):
        np.testing.assert_allclose(dots.get_offsets(), positions[nodes])
        np.testing.assert_allclose(dots.get_array(), mse[nodes])
    with pytest.raises(ValueError, match="Did you mean 'central'"):
        report.plot_network("centrl")


def test_a_central_filter_is_drawn_with_its_sink():
    ax = compare(positions=[[0, 0], [3, 1], [4, 5]]).plot_network("central").axes[0]
    senders, sinks = np.transpose(ax.collections[0].get_segments(), (1, 0, 2))
    np.testing.assert_allclose(senders, [[0, 0], [4, 5]])
    np.testing.assert_allclose(sinks[0], sinks[1])


@pytest.mark.slow
def test_a_target_gets_its_path_and_ellipses():
    sensors = [jdkf.sensors.RangeBearing(place, reach=30) for place in ([0, 0], [9, 0], [90, 0])]
    motion = jdkf.motion.ConstantVelocity(dimensions=2, q=0.01)
    model = jdkf.NonlinearModel(
        motion, h=sensors, R=[[0.01, 1e-4]] * 3, x0=[0, 9, 2, 0], P0=[0.1] * 4
    )
    options = {"filters": [jdkf.CentralFilter()], "coordinates": ["x", "y"], "average": True}
    report = jdkf.compare(model, PATH, KEY, steps=STEPS, runs=200, **options)
    assert 0.9 < report.to_frame().bound_ratio.item() < 1.3
    field, close = report.plot_network().axes[:2]
    np.testing.assert_allclose(field.collections[-1].get_offsets(), [[90, 0]])
    truth = close.lines[0].get_xydata()
    inside = [e.get_path().contains_point(x) for e, x in zip(close.patches, truth, strict=True)]
    assert sum(inside) >= STEPS - 2
    assert max(np.ptp(ellipse.get_xy(), axis=0).max() for ellipse in close.patches) < 1


@pytest.mark.parametrize(
    "network", [jdkf.Network.grid(3, 5), jdkf.Network.star(9), jdkf.Network(4, [(0, 1)])]
)
def test_a_layout_keeps_nodes_apart_and_links_alike(network):
    points = placement.places(network.graph, None)
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    assert distances[np.triu_indices(len(points), 1)].min() > 0.7
    assert distances[*network.edges.T].max() < 1.4


@pytest.mark.parametrize("flag", ["--help", "--version", "compare --help"])
def test_help_does_not_import_jax(flag):
    words = [sys.executable, "-X", "importtime", "-m", "jdkf", *flag.split()]
    done = subprocess.run(words, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert (done.returncode, "jdkf" in done.stdout) == (0, True)
    assert not re.search(r"\| +(jax|numpy)$", done.stderr, re.MULTILINE)


def test_help_lists_the_built_in_scenarios():
    assert tuple(BUILT_IN) == cli.BUILT_IN


@pytest.mark.parametrize(("flags", "cache"), [([], True), (["--no-cache"], False)])
def test_the_entry_point_hears_whether_to_cache(flags, cache):
    heard = []
    assert cli.main(["compare", "nothing.toml", *flags], heard.append) == 1
    assert heard == [cache]


def test_the_command_writes_every_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jdkf.save_scenario("s.toml", jdkf.Scenario(MODEL, PATH, steps=STEPS, coordinates=["p", "v"]))
    files = "-o t.csv -o t.md -o t.tex --plot-network n.pdf --html r.html"
    chosen = "--filter Central --filter consensus --coordinates v --average --runs 0"
    assert cli.main(f"compare s.toml {chosen} {files}".split()) == 0
    assert capsys.readouterr().out.startswith("MSE of v over steps 1 to 8")
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert [row["filter"] for row in rows] == ["central", "consensus"]
    assert float(rows[0]["mean"]) == pytest.approx(np.mean([P[1, 1] for P in riccati()]))
    for name in ("t.md", "t.tex", "r.html"):
        assert f"{float(rows[1]['mean']):#.4g}" in Path(name).read_text("utf-8")
    assert Path("n.pdf").read_bytes().startswith(b"%PDF")
