"""Contenders in the time to an answer. They keep to the interface of release 0.1.0."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jdkf
from benchmarks.harness import Work

KEY, NODES = jax.random.key(0), 20
PATH = jdkf.load_scenario("path")


def sweep(over, count=None):
    """The exact and the sampled error of consensus, at the first `count` points of a sweep."""
    rng = np.random.default_rng(0)
    model = PATH.model.replace(C=rng.normal(size=(NODES, 1, 3)), R=np.ones(NODES), d=None)
    radii = np.linspace(0.3, 0.55, 20)
    networks = [jdkf.Network.from_positions(rng.random((NODES, 2)), radius) for radius in radii]
    values = {
        "network": networks,
        "rounds": range(1, 11),
        "steps": (100, 25, 50, 200, 400),
        "runs": (1000, 200, 500, 2000, 5000),
    }[over][: count and int(count)]

    def errors(network=networks[0], rounds=1, steps=100, runs=1000):
        filter_ = jdkf.ConsensusFilter(network, rounds=rounds)
        return jdkf.exact_error(filter_, model, steps), jdkf.monte_carlo(
            filter_, model, steps, runs, KEY
        )

    return Work(
        lambda: [errors(**{over: value}) for value in values],
        lambda results: results[0][0].mse[-1].mean(),
        once=True,
    )


def usage():
    words = [sys.executable, "-P", "-m", "jdkf", "--help"]
    return Work(lambda: subprocess.run(words, capture_output=True, check=True), lambda _: [])


def command(cache):
    """`jdkf compare` with an empty cache, or after a run on a scenario with other numbers."""
    folder = tempfile.TemporaryDirectory()
    environment, grid = os.environ | {"JDKF_CACHE": folder.name}, jdkf.load_scenario("grid")

    def call(scale=1):
        path = Path(folder.name) / "scenario.toml"
        jdkf.save_scenario(
            path, jdkf.Scenario(grid.model.replace(Q=scale * grid.model.Q), grid.network)
        )
        words = [sys.executable, "-P", "-m", "jdkf", "compare", str(path), "--json"]
        return subprocess.run(words, capture_output=True, check=True, env=environment)

    def answer(done):
        rows = {row["name"]: row for row in json.loads(done.stdout)["filters"]}
        return [rows[name]["mean_mse"] for name in ("central", "consensus", "optimised WDKF")]

    if cache == "used":
        call(1.5)
    return Work(call, answer, once=True)
