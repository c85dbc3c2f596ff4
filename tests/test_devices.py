"""Monte Carlo over several devices and processes."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent


def launch(*commands, devices=1):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "PYTHONPATH": str(HERE.parent)}
    environment["JAX_PLATFORMS"] = "cpu"
    script = [sys.executable, str(HERE / "sharded.py")]
    processes = [
        subprocess.Popen([*script, *c], env=environment, stdout=subprocess.PIPE) for c in commands
    ]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [
        json.loads(next(line for line in o.splitlines() if line.startswith(b"{"))) for o in outputs
    ]


def test_three_host_devices_change_nothing():
    (result,) = launch([], devices=3)
    assert result["devices"] == 3
    np.testing.assert_allclose(result["sharded"], result["plain"], rtol=1e-12)
    # Some releases draw other samples there.
    np.testing.assert_allclose(result["under_jit"], result["plain"][0], rtol=0.08)


def test_two_processes_change_nothing():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    for result in launch([port, "0"], [port, "1"]):
        assert result["devices"] == 2
        np.testing.assert_allclose(result["sharded"], result["plain"], rtol=1e-12)
