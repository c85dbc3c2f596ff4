"""Release 0.1.0 as a peer. A contender whose name starts with `PREFIX` runs on it."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

PREFIX, COMMIT = "0.1.0@", "9cd1df2"
ROOT = Path(__file__).resolve().parents[1]


@functools.cache
def _installed():
    folder = tempfile.TemporaryDirectory()
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
    subprocess.run([*command, "--target", folder.name, f"git+{ROOT.as_uri()}@{COMMIT}"], check=True)
    return folder


def search_path(name):
    """Where a contender's process finds jdkf, and the benchmarks."""
    return [_installed().name] * name.startswith(PREFIX) + [str(ROOT)]


def enter(name):
    """The contender's own name. That release kept its engine among the evaluators."""
    if name.startswith(PREFIX):
        import jdkf.evaluation

        sys.modules["jdkf.engine"] = jdkf.evaluation
    return name.removeprefix(PREFIX)
