"""Consensus as a user's node program, beside the built-in filter."""

import jax
import jax.numpy as jnp

import jdkf
from benchmarks.harness import Work


class Consensus(jdkf.AbstractNodeFilter):
    network: jdkf.Network

    def advance(self, node, estimate, y):
        mine = node.update(node.predict(estimate), y)
        matrix = jnp.linalg.inv(mine.cov)
        vector, matrix = node.average((matrix @ mine.mean, matrix))
        cov = jnp.linalg.inv(matrix)
        return jdkf.Estimate(cov @ vector, cov)


class OwnProgram(jdkf.AbstractNodeFilter):
    """The program that `ConsensusFilter` deploys, in place of its two halves."""

    network: jdkf.Network

    def advance(self, node, estimate, y):
        return jdkf.ConsensusFilter(self.network).advance(node, estimate, y)


def sampled(kind, loss=0):
    classes = {"user": Consensus, "own": OwnProgram, "built-in": jdkf.ConsensusFilter}
    model = jdkf.load_scenario("path").model
    filter_, key = classes[kind](jdkf.Network.path(9, loss=float(loss))), jax.random.key(0)
    return Work(
        lambda: jdkf.monte_carlo(filter_, model, 100, 10_000, key),
        lambda error: error.mse[-1].mean(),
    )
