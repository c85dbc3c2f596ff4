"""The cache of compiled programs."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jdkf
from jdkf import _cache

MODEL = jdkf.Model(A=0.9, Q=1, C=[1, 2], R=[1, 1], x0=0, P0=1)
PROGRAM = """if True:
    import sys, jax, jdkf
    from jdkf.engine import errors
    jdkf.enable_cache()
    if sys.argv[2] == "warm":
        errors.ErrorSystem.start = None  # Nothing can be traced now.
    A, Q = [[0.5] * 7] * 7, [float(sys.argv[1])] * 7
    model = jdkf.Model(A, Q, C=[[1] * 7], R=1, x0=[0] * 7, P0=[1] * 7)
    filter_ = jdkf.ConsensusFilter(jdkf.Network.path(1))
    print(jdkf.exact_error(filter_, model, 1).mse.item())
    print(jdkf.monte_carlo(filter_, model, 1, 2000, jax.random.key(0)).mse.item())
"""


@pytest.fixture
def folder(tmp_path):
    yield jdkf.enable_cache(tmp_path)
    jdkf.enable_cache("off")


def states(steps=3, key=0):
    return np.asarray(jdkf.simulate(MODEL, steps, jax.random.key(key))[0])


@pytest.mark.slow
def test_another_process_with_other_numbers_traces_nothing(tmp_path):
    environment = os.environ | {"JDKF_CACHE": str(tmp_path)}
    for variance, kind in ((1, "cold"), (3, "warm")):
        command = [sys.executable, "-c", PROGRAM, str(variance), kind]
        done = subprocess.run(
            command, env=environment, cwd=Path(__file__).parents[1], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        P = 1.75 + variance * np.eye(7)
        expected = P.trace() - (P.sum(0) ** 2).sum() / (P.sum() + 1)
        exact, sampled = map(float, done.stdout.split())
        assert exact == pytest.approx(expected, rel=1e-4)
        assert sampled == pytest.approx(expected, rel=0.1)


def test_each_shape_and_precision_has_its_own_private_entry(folder):
    assert len({states(3).shape, states(4).shape, states(4, key=1).shape}) == 2
    with jax.enable_x64(False):
        single = jdkf.Model(A=0.9, Q=1, C=[1, 2], R=[1, 1], x0=0, P0=1)
        assert jdkf.simulate(single, 3, jax.random.key(0))[0].dtype == np.float32
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [0o700] + [
        0o600
    ] * 3


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    expected, (entry,) = states(), folder.iterdir()
    entry.write_bytes(damaged := damage(entry.read_bytes()))
    jdkf.enable_cache(folder.parent)
    np.testing.assert_array_equal(states(), expected)
    assert entry.read_bytes() != damaged


def test_a_folder_that_is_unusable_or_open_to_others_is_not_used(folder, tmp_path):
    (tmp_path / "file").touch()
    assert jdkf.enable_cache(tmp_path / "file") is None
    jdkf.enable_cache(tmp_path)
    folder.rmdir()
    assert np.isfinite(states()).all()
    folder.mkdir()
    folder.chmod(0o777)
    assert jdkf.enable_cache(tmp_path) is None


def test_the_oldest_entries_make_room(folder, monkeypatch):
    states(2)
    (first,) = folder.iterdir()
    monkeypatch.setattr(_cache, "MOST_BYTES", int(2.5 * first.stat().st_size))
    for steps in (3, 4, 5):
        states(steps)
    assert len(list(folder.iterdir())) == 2
    assert not first.exists()


def double(x, u):
    return 2 * x


def test_a_users_code_is_never_kept(folder):
    model = jdkf.NonlinearModel(double, 0, [jdkf.sensors.Linear(1)], 1, 1, 0)
    assert jdkf.simulate(model, 2, jax.random.key(0))[0].tolist() == [[2], [4]]
    assert not list(folder.iterdir())


def test_importing_changes_no_setting_and_loads_no_jax():
    code = "import sys, jdkf; assert 'jax' not in sys.modules; import jax\n"
    code += "old = dict(jax.config.values)\n"
    code += "from jdkf import *; assert {k: jax.config.values[k] for k in old} == old"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], check=True)
