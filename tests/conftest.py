import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["JDKF_CACHE"] = "off"

import subprocess
import sys
from pathlib import Path

import jax
import pytest

UNOPTIMISED = "--xla_backend_optimization_level=0"
OLDER_GENERATOR = "--xla_cpu_use_fusion_emitters=false"


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as JAX does by default")


def pytest_configure(config):
    """The suite's time goes to compiling many tiny programs, not to running them."""
    given = os.environ.get("XLA_FLAGS", "")
    if config.getoption("optimised") or UNOPTIMISED in given or os.path.isfile(given):
        return
    # XLA aborts on a flag that it does not know, so another process tries them.
    probe = [sys.executable, "-c", "import jax; assert jax.default_backend() == 'cpu'"]
    for flags in (f"{UNOPTIMISED} {OLDER_GENERATOR} {given}", f"{UNOPTIMISED} {given}"):
        environment = os.environ | {"XLA_FLAGS": flags}
        if subprocess.run(probe, env=environment, capture_output=True).returncode == 0:
            os.environ["XLA_FLAGS"] = flags
            return


@pytest.fixture(autouse=True)
def precision(request):
    """Tests run in float64 unless they are marked `float32`."""
    with jax.enable_x64(request.node.get_closest_marker("float32") is None):
        yield


@pytest.fixture(autouse=True)
def strict():
    """Every test runs as in a pipeline that forbids implicit broadcasting and promotion."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Compiled programs hold memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def shared():
    """The path of some material that lies beside the project, or a skip."""

    def find(name):
        path = Path(__file__).parents[2] / "shared" / name
        if not path.exists():
            pytest.skip(f"{name} is not distributed with jdkf")
        return path

    return find


@pytest.fixture(scope="session")
def wind_folder(shared):
    return shared("data/irish-wind")


@pytest.fixture
def accelerator(monkeypatch):
    """Take the branches that a GPU takes. No trace of the other branches may be reused."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()
