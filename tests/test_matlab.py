"""Files as MATLAB and Octave write them, and messages that their users can follow."""

import re
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from cases import DATA

import jdkf
from jdkf.scenarios import matfile


def cell(*items):
    cells = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        cells[0, i] = item if isinstance(item, str) else np.array(item, float)
    return cells


EYE = np.eye(2)
BASE = {"A": EYE, "Q": EYE, "C": cell([1, 0], [], EYE), "R": cell(3, [], EYE), "x0": [0, 1]}
BASE |= {"P0": EYE, "edges": [[1, 2], [2, 3]]}


@pytest.fixture
def load(tmp_path):
    def load(extra=b"", **changes):
        path = tmp_path / "case.mat"
        scipy.io.savemat(path, {k: v for k, v in (BASE | changes).items() if v is not None})
        path.write_bytes(path.read_bytes() + extra)
        return jdkf.load_scenario(path)

    return load


def element(kind, data):
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def variable(kind, *elements):
    return element(14, element(6, struct.pack("=II", kind, 0)) + b"".join(elements))


def an_object(name, kind):
    """MATLAB writes no size for one, and keeps its content in a variable without a name."""
    content = variable(9, element(5, struct.pack("=ii", 1, 1)), element(1, b""), element(2, b"\0"))
    return variable(17, element(1, name), element(1, b"MCOS"), element(1, kind), content) + content


@pytest.mark.parametrize("version", ["v6", "v7"])
def test_a_whole_workspace_from_octave(version):
    with pytest.warns(UserWarning, match=r"scenario: B, N, options, poles\.$") as caught:
        scenario = jdkf.load_scenario(DATA / f"octave_{version}.mat")
    assert len(caught) == 1
    assert (scenario.names, scenario.attackers) == (("Zürich", "Łódź", "東京😀"), None)
    assert scenario.network.edges.tolist() == [[0, 1], [1, 2]]
    assert scenario.model.A.tolist() == [[1, 0.5], [0, 1]]
    assert scenario.model.C.stacked.tolist() == [[1, 0], [1, 0], [0, 1]]
    assert scenario.model.dense_R.tolist() == [[3, 0, 0], [0, 2, 1], [0, 1, 2]]
    assert scenario.model.d.tolist() == [1, 2, 3]


def test_formats_that_are_not_read_get_the_cure(tmp_path):
    with pytest.raises(ValueError, match=r"Octave's text format. Save it with .*'-v7'"):
        jdkf.load_scenario(DATA / "octave_text.mat")
    for start in (b"MATLAB 7.3 MAT-file", b"Octave-1-L\0", b" 1.0 0.0\n"):
        (tmp_path / "case.mat").write_bytes(start * 20)
        with pytest.raises(ValueError, match="'-v7'"):
            jdkf.load_scenario(tmp_path / "case.mat")


def test_objects_are_ignored_by_name_or_get_the_cure(load):
    with pytest.warns(UserWarning, match="scenario: title, G"):
        load(an_object(b"title", b"string") + an_object(b"G", b"graph"))
    with pytest.raises(ValueError, match=r"names is a string array.* names = cellstr\(names\)"):
        load(an_object(b"names", b"string"))


def test_accents_as_version_6_writes_them(load):
    units = np.array([[ord(c) for c in name] for name in ("Zür", "Gé ", "b  ")], "=u2")
    size = element(5, struct.pack("=ii", 3, 3))
    with pytest.warns(UserWarning, match="Windows-1252"):
        scenario = load(variable(4, size, element(1, b"names"), element(4, units.tobytes("F"))))
    assert scenario.names == ("Zür", "Gé", "b")
    assert load(names=["Zür", "東京", "b"]).names == ("Zür", "東京", "b")


def test_matlab_habits(load):
    scenario = load(d=cell([], [], [1, 2]), b=[], loss=[], steps=[], names=cell(), sizes=[1, 0, 2])
    assert (scenario.model.d.tolist(), scenario.names) == ([0, 1, 2], ("1", "2", "3"))
    assert load(attackers=np.array([False, True, True])).attackers == (1, 2)
    for links in ({"edges": []}, {"edges": None, "adjacency": 0}):
        assert load(C=EYE, R=EYE, **links).model.sizes == (2,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"latancy": 1, "seed": 1}, "Unknown variable 'latancy'. Did you mean 'latency'?"),
        ({"X0": [0, 1], "x0": None}, "Did you mean 'x0'?"),
        ({"true_A": EYE}, "Did you mean 'truth_A'?"),
        (dict.fromkeys(BASE) | {"s": {"A": 1}}, "save(filename, '-struct', 's')"),
        ({"C": np.ones((3, 2))}, "num2cell(C, 2), or add a vector sizes"),
        ({"C": cell([1, 0], [], np.ones((2, 3)))}, "C{3} has 3 columns"),
        ({"C": np.ones((1, 3, 3))}, "C of node 1 has 3 columns"),
        ({"C": cell([1, 0], [], [[1, 0], [np.nan, 1]])}, "C{3} holds nan at index (2, 1)"),
        ({"truth_C": cell([1, 0, 0], [], EYE)}, "In the truth: C{1} has 3 columns"),
        ({"R": cell(EYE, [], EYE)}, "R{1} has size 2x2, but C{1} has 1 rows"),
        ({"R": cell(1, [], [[1, 2], [2, 1]])}, "R{3} is not positive semidefinite"),
        ({"R": [1, 1, -1]}, "R of node 3 is not positive semidefinite"),
        ({"Q": np.dstack([EYE, EYE, -EYE])}, "Q at step 3 is not positive"),
        ({"A": np.ones((5, 2, 3))}, "A has size 5x2x3, but it must be square"),
        ({"A": "eye(2)"}, "A is text"),
        ({"A": 1j * EYE}, "A is a complex array"),
        ({"b": np.ones((5, 2))}, "b has size 5x2"),
        ({"d": cell(1, [], [1, 2, 3])}, "d{3} has size 1x3, but C{3} has 2 rows"),
        ({"x0": EYE}, "x0 must be a vector, but it has size 2x2"),
        (
            {"edges": [[1, 2], [2, 4]]},
            "edges(2, :) names node 4, which does not exist: the 3 nodes are numbered 1 to 3.",
        ),
        ({"edges": [[1, 2, 3]]}, "it has size 1x3"),
        (
            {"edges": None, "adjacency": np.eye(3, k=1)},
            "(1, 2) is set and (2, 1) is not. Set directed = true",
        ),
        ({"loss": [0.1] * 5}, "loss has size 1x5"),
        ({"attackers": 4}, "attackers names node 4, but the nodes are numbered 1 to 3."),
        ({"parts": cell(1, 3, [1, 2])}, "parts{2} names coordinate 3"),
        ({"parts": cell(1, 1, 1)}, "No part covers coordinate 2."),
        ({"parts": cell(2, 1, [1, 2])}, "C{1} measures coordinate 1, which is not in parts{1}"),
    ],
)
def test_messages_are_in_matlabs_terms(load, changes, message):
    with pytest.raises(ValueError, match=re.escape(message)) as caught:
        load(**changes)
    assert not re.search(r"\w\[|shape|\blist\b|True|None", str(caught.value).split(".mat: ")[1])
    with pytest.raises(ValueError, match=r"C\[0\] has 2 columns"):
        jdkf.Model(A=1, Q=1, C=[[1, 2]], R=1, x0=0, P0=1)


def test_a_file_that_is_cut_inside_a_variable_is_refused():
    content = (DATA / "octave_v7.mat").read_bytes()
    counts = []
    for length in range(len(content) + 1):
        try:
            counts.append(len(matfile.variables(content[:length])))
        except ValueError:
            continue
    assert counts == list(range(15))


def test_the_reader_agrees_with_scipy_on_files_from_matlab():
    def same(ours, theirs):
        if isinstance(ours, list):
            return len(ours) == theirs.size and all(map(same, ours, theirs.ravel("F")))
        if isinstance(ours, matfile.Text):
            rows = [row.decode() if isinstance(row, bytes) else row for row in ours.rows]
            return "".join(rows) == "".join(theirs.ravel())
        if scipy.sparse.issparse(ours):
            return np.array_equal(ours.toarray(), theirs.toarray())
        return np.array_equal(ours, theirs)

    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    kinds = "3dmatrix|cell|cellnest|double|emptycell|matrix|minus|sparse|stringarray|unicode"
    paths = [path for path in folder.glob("*.mat") if re.match(f"test({kinds})_", path.name)]
    if not paths:
        pytest.skip("SciPy is installed without its sample files")
    for path in paths:
        expected = scipy.io.loadmat(path, spmatrix=False)
        ((name, unpack),) = matfile.variables(path.read_bytes()).items()
        assert same(unpack(), expected[name]), path.name
