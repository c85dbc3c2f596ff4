"""Contenders in designing for square grids, with a random row of `C` per node. In float64."""

import jax
import numpy as np

import jdkf
from benchmarks.harness import Work

KEY = jax.random.key


def _grid(side):
    jax.config.update("jax_enable_x64", True)
    nodes, model = int(side) ** 2, jdkf.load_scenario("path").model
    rows = np.random.default_rng(0).normal(size=(nodes, 1, 3))
    return model.replace(C=rows, R=np.ones(nodes)), jdkf.Network.grid(int(side), int(side))


def _error(filter_, model):
    """The mean steady MSE. Where it is sampled, all filters get the same noise, new to each."""
    if model.num_nodes <= 100:
        return jdkf.steady_error(filter_, model).mse.mean()
    return jdkf.monte_carlo(filter_, model, 60, 200, KEY(1)).mse[30:].mean()


def designed(side, route="sampled", max_steps=None):
    """A whole design is timed once. One of `max_steps` is also timed warm."""
    model, network = _grid(side)
    options = {"max_steps": int(max_steps or 500), "key": KEY(0) if route == "sampled" else None}

    def call():
        return jdkf.optimize(jdkf.WeightedFilter.from_consensus(model, network), model, **options)

    return Work(call, lambda design: _error(design.filter, model), once=max_steps is None)


def consensus(side):
    model, network = _grid(side)
    return Work(lambda: _error(jdkf.ConsensusFilter(network), model), once=True)
