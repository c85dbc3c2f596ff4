"""Small inputs that stand for gigabytes. They are read under a cap on memory."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")

CHILD = """
import json, pathlib, resource, sys
sys.path.insert(0, sys.argv[1])
import numpy as np, scipy.sparse, jdkf

def model(**changes):
    return jdkf.Model(**dict(A=1, Q=1, C=[1], R=1, x0=0, P0=1) | changes)

model()
pages = int(pathlib.Path("/proc/self/statm").read_text().split()[5])
cap = pages * resource.getpagesize() + 600 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
results = {}
for name, call in json.loads(sys.stdin.read()).items():
    try:
        results[name] = f"gives {eval(call)}"
    except (ValueError, MemoryError) as error:
        results[name] = f"{type(error).__name__}: {error}"
print(json.dumps(results))
"""
BASE = {"A": 1, "Q": 1, "C": 1, "R": 1, "x0": 0, "P0": 1, "edges": []}
TALL = np.ones((40_000, 1))
GROWS = "ValueError: .*would grow to .* the limit"


def toml(*nodes, top="", model=""):
    tables = "".join(f"[[node]]\n{node}\n" for node in nodes)
    return f"{top}\n[model]\nA=1\nQ=1\nx0=0\nP0=1\n{model}\n[network]\nedges=[]\n{tables}"


def rows(count):
    return f"C = {[[1]] * count}\nR = {[1] * count}"


def cells(item, count):
    array = np.empty(count, object)
    array.fill(item)
    return array


def sparse(*shape):
    return scipy.sparse.csc_array(shape)


FILES = {
    "rows.toml": (lambda: toml(rows(40_000)), GROWS),
    "variances.toml": (lambda: toml(f"C = {[[1]] * 40_000}", model=f"R = {[1] * 40_000}"), GROWS),
    "many_tall.toml": (lambda: toml(*[rows(3000)] * 30), GROWS),
    "one_tall.toml": (lambda: toml(rows(1000), *[rows(1)] * 1000), "gives 2000$"),
    "repeated.toml": (
        lambda: toml(f"C = {[[[1]]] * 40_000}", f"C = {[[1]] * 40_000}", model="R = 1"),
        GROWS,
    ),
    "steps.toml": (lambda: toml(rows(1), top="steps = 1000000000"), "the limit is 10,000,000"),
    "dots.toml": (lambda: "a." * 40_000 + "a = 1", "nested too deeply"),
    "sparse_cells.mat": (lambda: {"C": cells(sparse(30_000_000, 1), 60)}, GROWS),
    "sparse.mat": (lambda: {"A": sparse(5000, 5000), "Q": np.ones(5000)}, GROWS),
    "adjacency.mat": (lambda: {"adjacency": sparse(2 * 10**9, 1)}, "must be square"),
    "rows.mat": (lambda: {"C": TALL, "R": TALL}, GROWS),
    "names.mat": (lambda: {"names": sparse(10**9, 1)}, "must hold text"),
    "unused.mat": (lambda: {"record": sparse(10**9, 1)}, "gives 1$"),
    "rows.npz": (lambda: {"C": TALL, "R": TALL}, GROWS),
    "nodes.npz": (lambda: {"C": np.ones((10**7, 1, 1), "i1")}, "10,000,000 nodes, and the limit"),
    "sizes.npz": (lambda: {"sizes": np.zeros(10**7, "i1")}, "10,000,000 nodes, and the limit"),
    "relays.npz": (lambda: {"C": TALL, "sizes": [40_000] + [0] * 40_000}, GROWS),
    "edges.npz": (lambda: {"edges": np.zeros((5 * 10**6, 2), "i1")}, "edges, and the limit"),
    "bytes.npz": (lambda: {"b": np.zeros((5 * 10**7, 1), "i1")}, GROWS),
    "empty.npz": (lambda: {"names": np.zeros((10**10, 0))}, "unpacks to"),
}
CALLS = {
    "jdkf.exact_error(jdkf.LocalFilter(), model(), 10**9)": "the limit is 10,000,000",
    "jdkf.monte_carlo(jdkf.LocalFilter(), model(), 1, 10**12, None)": "limit is 1,000,000,000",
    "jdkf.optimize(jdkf.ConsensusFilter(jdkf.Network.path(1)), model(), max_steps=10**9)": "limit",
    "model(A=scipy.sparse.eye_array(50_000))": GROWS,
    "model(C=[scipy.sparse.csc_array((10**8, 1))] * 20)": GROWS,
    "model(C=[np.ones((40_000, 1))], R=np.ones(40_000))": GROWS,
    "model(C=[np.ones((5000, 1))] * 20, R=[np.ones(5000)] * 20)": GROWS,
    "model(C=[1, np.ones((500, 1))], R=[np.ones((10**5, 1, 1)), np.eye(500)])": GROWS,
    "model(C=[1, np.ones((500, 1))], R=np.ones(501), d=[np.ones((10**6, 1)), None])": GROWS,
    "jdkf.run(jdkf.LocalFilter(), model(C=[np.ones((1000, 1))] + [1] * 1000, R=np.ones(2000)), "
    "np.ones((1, 2000)))": GROWS,
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder, calls = tmp_path_factory.mktemp("limits"), {call: call for call in CALLS}
    for name, (make, _) in FILES.items():
        path = folder / name
        if path.suffix == ".toml":
            path.write_text(make())
        elif path.suffix == ".mat":
            scipy.io.savemat(path, BASE | make(), do_compression=True)
        else:
            np.savez_compressed(path, **BASE | make())
        assert path.stat().st_size < 2**20
        calls[name] = f"jdkf.load_scenario({str(path)!r}).model.measurement_size"
    command = [sys.executable, "-c", CHILD, str(Path(__file__).parents[1])]
    done = subprocess.run(command, input=json.dumps(calls), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", FILES)
def test_a_small_file_takes_little_memory(results, name):
    assert re.search(FILES[name][1], results[name])
    assert "\n" not in results[name]


@pytest.mark.parametrize("call", CALLS)
def test_a_short_argument_takes_little_memory(results, call):
    assert re.search(CALLS[call], results[call])
