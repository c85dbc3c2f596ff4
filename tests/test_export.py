"""Exported headers, built by a real compiler."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import jdkf
from jdkf import cli

DATA = Path(__file__).parent / "data"
WARNINGS = "-Wall -Wextra -Werror -pedantic -Wdouble-promotion -Wconversion -Wshadow -Wvla"
STANDARDS = {"cc": "-std=c99", "c++": "-std=c++11 -x c++"}
TYPES = {"float": np.float32, "double": np.float64}
SIZES, STATE, STEPS = (2, 0, 1, 3, 1), 3, 12
# Out of order. Node 1 is a relay and node 4 is alone. If directed, 3 only sends and 2 only hears.
EDGES = [(3, 1), (1, 2), (3, 0), (0, 2), (0, 1)]

NETWORK = """
#include <stdio.h>
#define EACH(DO) DO(0) DO(1) DO(2) DO(3) DO(4)
#define N(i, name) jdkf_node##i##_##name
#define START(i) N(i, node) node##i; N(i, init)(&node##i);
#define SEND(i) \\
    N(i, update)(&node##i, N(i, ROWS) ? y : NULL); \\
    y += N(i, ROWS); \\
    for (int l = 0; N(i, receiver)(l) >= 0; l++) \\
        if (!N(i, message)(&node##i, l, air[i][N(i, receiver)(l)])) return 1;
#define FUSE(i) { \\
    const real *inbox[5] = {NULL}; \\
    for (int l = 0; l < N(i, LINKS_IN); l++) { \\
        const long j = N(i, sender)(l); \\
        const real *fate = &y[2 * (5 * j + i)]; \\
        if (fate[0] > 1) air[j][i][N(i, MESSAGE) - 1] = fate[1]; \\
        if (fate[0] > 0) inbox[l] = air[j][i]; \\
    } \\
    const real arrived = (real)N(i, fuse)(&node##i, inbox); \\
    fwrite(N(i, estimate)(&node##i), sizeof(real), N(i, STATE), stdout); \\
    fwrite(&arrived, sizeof(real), 1, stdout); }
typedef jdkf_node0_real real;
int main(void) {
    real step[7 + 50], air[5][5][3] = {{{0}}};
    EACH(START)
    while (fread(step, sizeof step, 1, stdin)) {
        const real *y = step;
        EACH(SEND)
        EACH(FUSE)
    }
    return 0;
}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export(design, node, output, *options):
    return cli.main(["export", str(design), f"--node={node}", "-o", output, *options])


def build(source, headers=(), flags="", compiler="cc"):
    if shutil.which(compiler) is None:
        pytest.skip(f"there is no compiler named {compiler} on the PATH")
    Path("main.c").write_text("".join(f'#include "{name}"\n' for name in headers) + source)
    options = f"{STANDARDS[compiler]} {WARNINGS} {flags} main.c -o main".split()
    return subprocess.run([compiler, *options], capture_output=True, text=True)


def output_of(*program, given=b"", **options):
    built = build(*program, **options)
    assert built.returncode == 0, built.stderr
    return subprocess.run(["./main"], input=given, capture_output=True, check=True).stdout


def save_network(latency=0, directed=False, size=None, names=None):
    normal = np.random.default_rng(0).normal
    model = jdkf.Model(
        A=0.4 * normal(size=(STATE, STATE)),
        Q=np.eye(STATE),
        C=[normal(size=(rows, STATE)) for rows in SIZES],
        R=np.eye(sum(SIZES)),
        x0=normal(size=STATE),
        P0=np.eye(STATE),
        b=normal(size=STATE),
        d=normal(size=sum(SIZES)),
    )
    network = jdkf.Network(len(SIZES), EDGES, latency=latency, directed=directed)
    receive = 0.2 * normal(size=(len(network.links), STATE, size or STATE))
    send = 0.5 * normal(size=(len(network.links), size or STATE, STATE))
    weights = {(i, j): W for (j, i), W in zip(network.links.tolist(), receive @ send, strict=True)}
    gains = [0.2 * normal(size=(STATE, rows)) for rows in SIZES]
    jdkf.save("design.npz", jdkf.WeightedFilter(network, gains, weights), model=model, names=names)
    if size:
        np.savez("design.npz", **np.load("design.npz"), send=send, receive=receive)


def save_single(x0):
    n = len(x0)
    model = jdkf.Model(np.eye(n), np.eye(n), [np.ones((1, n))], 1.0, x0, np.eye(n))
    filter_ = jdkf.WeightedFilter(jdkf.Network(1, []), [np.ones((n, 1))], {})
    jdkf.save("design.npz", filter_, model=model)


@pytest.mark.parametrize(
    ("latency", "directed", "size"),
    [(0, False, None), (1, True, None), (0, True, 1), (1, False, 2)],
)
def test_the_nodes_give_runs_numbers_with_gaps_and_lost_messages(latency, directed, size):
    save_network(latency, directed, size)
    filter_, model = jdkf.load("design.npz", with_model=True)
    random = np.random.default_rng(1)
    ys = random.normal(size=(STEPS, sum(SIZES)))
    ys[random.random(ys.shape) < 0.3] = np.nan
    # A message is dropped (0), delivered (1), or delivered with poison in its last number (2).
    fates = random.choice([0, 1, 1, 1, 2], (STEPS, 5, 5))
    poison = random.choice([np.nan, np.inf, -np.inf], fates.shape)
    senders, receivers = np.asarray(filter_.network.links).T
    delivered = fates[:, senders, receivers] == 1
    expected = jdkf.run(filter_, model, ys, links=delivered).mean
    given = np.hstack([ys, np.stack([fates, poison], -1).reshape(STEPS, -1)])
    headers = [f"node{i}.h" for i in range(5)]
    builds = [("double", "-O2", 1e-12), ("float", "-O0", 1e-5)]
    if latency:
        builds = [("double", "-O1 -ffast-math", 1e-12), ("float", "-O2 -ffast-math", 1e-5)]
    for real, flags, tolerance in builds:
        for i, name in enumerate(headers):
            assert export("design.npz", i, name, "--type", real) == 0
        raw = output_of(NETWORK, headers, flags, given=given.astype(TYPES[real]).tobytes())
        found = np.frombuffer(raw, TYPES[real]).reshape(STEPS, 5, STATE + 1)
        np.testing.assert_allclose(found[..., :-1], expected, atol=tolerance, rtol=0)
        np.testing.assert_array_equal(found[..., -1], delivered @ np.eye(5)[receivers])


@pytest.mark.parametrize("compiler", STANDARDS)
def test_links_ascend_and_unused_functions_are_quiet(compiler):
    save_network(directed=True, size=2)
    headers = [f"node{i}.h" for i in range(5)]
    for i, name in enumerate(headers):
        assert export("design.npz", i, name, "--type", "float" if i % 2 else "double") == 0
    source = """#include <stdio.h>
    int main(void) {
        jdkf_node3_node node;
        jdkf_node3_init(&node);
        jdkf_node3_update(&node, NULL);
        for (int l = -1; l < 3; l++)
            printf("%ld %ld ", jdkf_node1_sender(l), jdkf_node3_receiver(l));
        return jdkf_node3_message(&node, 2, NULL) + jdkf_node3_fuse(&node, NULL);
    }\n"""
    assert output_of(source, headers * 2, compiler=compiler) == b"-1 -1 0 0 3 1 -1 -1 "


@pytest.mark.parametrize("real", TYPES)
def test_numbers_read_back_exactly(real):
    limits = np.finfo(TYPES[real])
    edges = [limits.max, limits.tiny, limits.smallest_subnormal, 1e-60, -0.0, 1 / 3, 1e22, 100.0]
    x0 = np.r_[edges, np.random.default_rng(0).normal(size=20) * 10.0 ** np.arange(-10, 10)]
    save_single(x0)
    assert export("design.npz", 0, "node.h", "--type", real, "--prefix", "a") == 0
    source = (
        "#include <stdio.h>\nint main(void) { return !fwrite(a_x0, sizeof a_x0, 1, stdout); }\n"
    )
    assert output_of(source, ["node.h"]) == x0.astype(TYPES[real]).tobytes()


def test_a_far_origin_gets_a_warning_in_float(capsys):
    save_single([1e9 + 20])
    for real, warned in [("double", False), ("float", True)]:
        assert export("design.npz", 0, "node.h", "--type", real) == 0
        assert ("x0 loses up to 20 as a float" in capsys.readouterr().err) == warned


def test_two_versions_of_a_node_clash_instead_of_hiding_one():
    for real in TYPES:
        assert export(DATA / "design_v2.npz", 0, f"{real}.h", "--type", real) == 0
    built = build("int main(void) { return 0; }\n", ["float.h", "double.h"])
    assert built.returncode != 0
    assert "jdkf_node0_real" in built.stderr


def test_names_stay_inside_the_comment():
    names = ["*/ oops /*/", "Zürich ${p} ???/", "*\\\n/ oops \\", "\u202e\x1b\0\r\u2028\ud800", '"']
    save_network(names=names)
    assert export("design.npz", names[0], "node.h") == 0
    comment, rest = Path("node.h").read_text(encoding="utf-8").split("*/", 1)
    assert "oops" not in rest
    assert "Zürich ${p}" in comment
    assert comment.replace("\n", "").isprintable()
    assert output_of("int main(void) { return jdkf_node0_INDEX; }\n", ["node.h"]) == b""


def test_a_name_comes_before_a_number(capsys):
    save_network(names=["1", "2", "3", "é", "e"])
    for node, index, warned in [("1", 0, True), ("4", 4, False), ("e\u0301", 3, False)]:
        assert export("design.npz", node, "node.h") == 0
        assert f"_INDEX {index}\n" in Path("node.h").read_text(encoding="utf-8")
        assert ("as the name of node" in capsys.readouterr().err) == warned


def test_a_scenario_supplies_a_missing_model():
    filter_, model = (
        jdkf.load(DATA / "design_v1.npz"),
        jdkf.load(DATA / "design_v2.npz", with_model=True)[1],
    )
    jdkf.save_scenario("case.toml", jdkf.Scenario(model, filter_.network, ["a", "b"]))
    jdkf.save("whole.npz", filter_, model=model, names=["a", "b"])
    assert export(DATA / "design_v1.npz", "b", "old.h", "--scenario", "case.toml") == 0
    assert export("whole.npz", 1, "new.h") == 0
    assert Path("old.h").read_text() == Path("new.h").read_text()


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (DATA / "design_v1.npz", "", "holds no model. Give it with --scenario"),
        (DATA / "design_v1.npz", "--scenario grid", "The scenario does not fit"),
        (DATA / "scenario_v1.npz", "", "format"),
        ("consensus.npz", "", "of the kind .consensus.*jdkf design"),
        ("absent.npz", "", "no such file"),
        ("design.npz", "--scenario grid", "its own model"),
        ("design.npz", "--node 1", "no node '1'.*from 0 to 0"),
        ("design.npz", "--node -1", "no node '-1'"),
        ("design.npz", "--prefix a-b", "prefix 'a-b' must"),
        ("design.npz", "--type float", r"x0 holds 1e\+39, which overflows a float"),
        ("design.npz", "-o design.npz", "it is the design"),
        ("design.npz", "-o link.npz", "it is the design"),
        ("design.npz", "-o node.h --scenario node.h", "it is the scenario"),
        ("design.npz", "-o absent/node.h", "directory does not exist"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(design, options, message, capsys):
    save_single([1e39])
    jdkf.save("consensus.npz", jdkf.ConsensusFilter(jdkf.Network.path(2)))
    os.symlink("design.npz", "link.npz")
    Path("node.h").write_text("old")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert export(design, 0, "node.h", *options.split()) == 1
    assert re.fullmatch(f"jdkf: error: .*{message}.*\n", capsys.readouterr().err)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_example_in_the_manual():
    page = (Path(__file__).parents[1] / "docs" / "export.md").read_text(encoding="utf-8")
    blocks = dict(re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page))
    exec(blocks["python"], {})
    for line in blocks["sh"].splitlines()[:-1]:
        assert cli.main(shlex.split(line)[1:]) == 0
    assert output_of(blocks["c"]).decode() == blocks["text"]
