import io
import os
import unicodedata
import warnings
import zipfile

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from cases import DATA, random_model

import jdkf
from jdkf import _files

TEXT = (DATA / "scenario_v1.toml").read_text(encoding="utf-8")


def assert_same(a, b):
    assert (a.names, a.steps, a.parts, a.attackers) == (b.names, b.steps, b.parts, b.attackers)
    trees = [(each.model, each.network, each.truth) for each in (a, b)]
    assert all(jax.tree.leaves(jax.tree.map(np.array_equal, *trees)))


def stored():
    model = jdkf.Model(
        A=[[1, 0.5], [0, 1]],
        Q=[1, 2],
        C=[[1, 0], None, np.eye(2)],
        R=[3, None, [[2, 1], [1, 2]]],
        x0=[0, 1],
        P0=[4, 4],
        d=[0.5, 0, 0],
    )
    options = {
        "truth": model.replace(b=[0, 1]),
        "steps": 7,
        "parts": [[0], [1], [0, 1]],
        "attackers": [1],
    }
    network = jdkf.Network.path(3, latency=1, loss=[0.25, 0.5])
    return jdkf.Scenario(model, network, ["Zürich", "[red]", "$x$"], **options)


@pytest.mark.parametrize("suffix", ["toml", "npz", "mat"])
def test_version_1_files_still_open(suffix):
    assert_same(jdkf.load_scenario(DATA / f"scenario_v1.{suffix}"), stored())


@pytest.mark.parametrize("suffix", ["toml", "npz", "mat"])
def test_saving_loses_nothing(tmp_path, suffix):
    varying, single = random_model(0, steps=4), random_model(0, (1,), state=1)
    blocks = varying.replace(R=[np.arange(1, 5)[:, None, None] * np.eye(s) for s in varying.sizes])
    names = ['a "b"', "c\\d\n", "😀", "x y"]
    for scenario in (
        stored(),
        jdkf.Scenario(varying, jdkf.Network.ring(4, directed=True), names, truth=blocks),
        jdkf.Scenario(blocks, jdkf.Network(4, []), truth=random_model(1)),
        jdkf.Scenario(single, jdkf.Network.path(1), truth=single),
        jdkf.scenarios.rod(6, sensors=2),
    ):
        jdkf.save_scenario(tmp_path / f"case.{suffix}", scenario)
        assert_same(jdkf.load_scenario(tmp_path / f"case.{suffix}"), scenario)


@pytest.mark.parametrize("suffix", ["toml", "npz", "mat"])
def test_a_pattern_is_kept(tmp_path, suffix):
    pattern = np.array([[True, False, True], [False, False, True]])
    jdkf.save_scenario(
        tmp_path / f"a.{suffix}", jdkf.Scenario(**vars(stored()) | {"pattern": pattern})
    )
    loaded = jdkf.load_scenario(tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(loaded.pattern, pattern, strict=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pattern": np.ones((2, 3)), "parts": None}, "needs parts"),
        ({"pattern": np.ones((3, 2))}, "each of the 2 coordinates .* each of the 3 measurement"),
        ({"pattern": np.full((2, 3), 0.5)}, "only true and false"),
    ],
)
def test_a_wrong_pattern_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        jdkf.Scenario(**vars(stored()) | change)


def test_a_file_has_the_oldest_version_that_holds_it(tmp_path):
    for version, change in enumerate([{}, {"pattern": np.ones((2, 3))}], 1):
        jdkf.save_scenario(tmp_path / "case.toml", jdkf.Scenario(**vars(stored()) | change))
        assert (tmp_path / "case.toml").read_bytes().startswith(b"version = %d" % version)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_toml_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "case.TOML").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert_same(jdkf.load_scenario(tmp_path / "case.TOML"), stored())


def test_a_stray_byte_in_a_comment_spoils_no_name(tmp_path, recwarn):
    content = TEXT.encode().replace(b'name = "Z\xc3\xbcrich"', b'name = "Z\xc3\xbcrich" # 20\xb0C')
    assert b"\xb0" in content
    (tmp_path / "case.toml").write_bytes(b"\xef\xbb\xbf# caf\xe9 \x81\n" + content)
    assert_same(jdkf.load_scenario(tmp_path / "case.toml"), stored())
    assert not recwarn


@pytest.mark.parametrize("count", [1, -1])
def test_names_in_windows_1252_are_read_with_a_warning(tmp_path, count):
    (tmp_path / "case.toml").write_bytes(TEXT.encode().replace("ü".encode(), b"\xfc", count))
    with pytest.warns(UserWarning, match="read as Windows-1252: 'Zürich'. .* as UTF-8"):
        assert_same(jdkf.load_scenario(tmp_path / "case.toml"), stored())


def test_a_stray_byte_in_a_name_spoils_no_other_letter(tmp_path):
    (tmp_path / "case.toml").write_bytes(TEXT.encode().replace(b"rich", b"rich \xe9"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert jdkf.load_scenario(tmp_path / "case.toml").names[0] == "Zürich é"


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Москва", "cp1251"), ("Łódź", "cp1250"), ("北京", "gbk"), ("表", "sjis"), ("東", "sjis")],
)
def test_names_in_another_code_page_never_pass_in_silence(tmp_path, name, encoding):
    (tmp_path / "case.toml").write_bytes(TEXT.replace("Zürich", name).encode(encoding))
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((UserWarning, ValueError), match="Save the file as UTF-8"),
    ):
        jdkf.load_scenario(tmp_path / "case.toml")


def test_an_npz_as_a_user_writes_it(tmp_path):
    eye = np.eye(2)
    fields = {"A": eye, "Q": eye, "C": eye, "R": eye, "x0": [0, 1], "P0": eye, "attackers": []}
    np.savez(tmp_path / "case.npz", **fields, edges=[], names=[b"Z\xfcrich"])
    with pytest.warns(UserWarning, match="Windows-1252"):
        scenario = jdkf.load_scenario(tmp_path / "case.npz")
    assert (scenario.model.sizes, scenario.names, scenario.attackers) == ((2,), ("Zürich",), None)
    np.savez(tmp_path / "case.npz", **fields, edges=[[0, 1]])
    with pytest.raises(ValueError, match="Add a vector sizes"):
        jdkf.load_scenario(tmp_path / "case.npz")


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_saving_over_a_file_keeps_its_mode(tmp_path, mode):
    path = tmp_path / "case.npz"
    jdkf.save_scenario(path, stored())
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    path.chmod(mode)
    with _files.atomic_write(path):
        assert [each.stat().st_mode & 0o777 for each in tmp_path.glob(".*")] == [mode]
    jdkf.save_scenario(path, stored())
    assert path.stat().st_mode & 0o777 == mode


def test_an_accent_typed_in_two_ways_is_one_name(tmp_path):
    text = TEXT.replace("Zürich", unicodedata.normalize("NFD", "Zürich"), 1)
    (tmp_path / "case.toml").write_text(text, encoding="utf-8")
    assert_same(jdkf.load_scenario(tmp_path / "case.toml"), stored())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("latency", "latancy", "Unknown key 'latancy' in \\[network\\]. Did you mean 'latency'"),
        ("[model]", "[modle]", "Did you mean 'model'"),
        ("x0 =", "X0 =", "Did you mean 'x0'"),
        ('name = "Zürich"', 'name = "Zurich"', "which does not exist. Did you mean 'Zurich'"),
        ('name = "$x$"', 'name = "[red]"', "2 nodes have the name"),
        ("latency = 1", "latency = true", "must not hold true or false"),
        ("latency = 1", "latency = ", "not valid TOML"),
        ("version = 1", "version = 3", "Upgrade jdkf"),
        ("version = 1", 'version = "1"', "without quotes"),
        ("steps = 7", "steps = 1000000000", "steps is 1,000,000,000, but the limit is 10,000,000"),
        ("steps = 7", "steps = 1" + "0" * 400, "the limit is 10,000,000"),
        ("steps = ", "steps =\xa0", "no-break space"),
        ("x0 = [", "x0 = " + "[" * 5000, "nested too deeply|not valid TOML"),
    ],
    ids=lambda text: text[:12],
)
def test_mistakes_in_toml_name_the_cause(tmp_path, old, new, message):
    (tmp_path / "case.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        jdkf.load_scenario(tmp_path / "case.toml")


def test_a_file_as_a_matlab_user_writes_it(tmp_path):
    cells = np.empty((1, 2), object)
    cells[0] = [np.array([[1.0, 0]]), np.eye(2)]
    fields = {
        "A": np.eye(2),
        "Q": np.eye(2),
        "C": cells,
        "R": np.eye(3),
        "x0": [[0], [1]],
        "P0": np.eye(2),
    }
    for links in ({"adjacency": scipy.sparse.csc_array(1 - np.eye(2))}, {"edges": [[1.0, 2.0]]}):
        scipy.io.savemat(
            tmp_path / "case.mat", fields | links | {"names": ["north", "s"]}, do_compression=True
        )
        scenario = jdkf.load_scenario(tmp_path / "case.mat")
        assert (scenario.model.sizes, scenario.names) == ((1, 2), ("north", "s"))
        assert scenario.network.edges.tolist() == [[0, 1]]
    scipy.io.savemat(tmp_path / "case.mat", fields | {"edges": [[0, 1]]})
    with pytest.raises(ValueError, match="counts from 1"):
        jdkf.load_scenario(tmp_path / "case.mat")


@pytest.mark.parametrize("suffix", ["toml", "npz", "mat"])
def test_cut_off_and_oversized_files_are_refused(tmp_path, suffix):
    path, content = tmp_path / f"case.{suffix}", (DATA / f"scenario_v1.{suffix}").read_bytes()
    for length in (0, 40, len(content) // 3):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"case\."):
            jdkf.load_scenario(path)
    with path.open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="the limit"):
        jdkf.load_scenario(path)


def test_an_array_that_claims_a_huge_shape_is_not_allocated(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
    )
    with zipfile.ZipFile(tmp_path / "case.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    with pytest.raises(ValueError, match="unpacks to"):
        jdkf.load_scenario(tmp_path / "case.npz")
