import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from pathlib import Path

import jax
import pytest

from jdkf import _compile

# The suite's time goes to compiling many tiny programs, not to running them.
_compile.prefer_quick_compilation(level=0)


@pytest.fixture(autouse=True)
def precision(request):
    """Tests run in float64 unless they are marked `float32`."""
    with jax.enable_x64(request.node.get_closest_marker("float32") is None):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Compiled programs hold memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def wind_folder():
    folder = Path(__file__).parents[2] / "shared" / "data" / "irish-wind"
    if not folder.is_dir():
        pytest.skip("the Irish wind record is not distributed with jdkf")
    return folder
