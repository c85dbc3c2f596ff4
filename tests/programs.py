"""Node programs as a user would write them."""

import jax
import jax.numpy as jnp

import jdkf


class Consensus(jdkf.AbstractNodeFilter):
    network: jdkf.Network
    rounds: int = 1

    def advance(self, node, estimate, y):
        mine = node.update(node.predict(estimate), y)
        matrix = jnp.linalg.inv(mine.cov)
        vector, matrix = node.average((matrix @ mine.mean, matrix), rounds=self.rounds)
        cov = jnp.linalg.inv(matrix)
        return jdkf.Estimate(cov @ vector, cov)


class Quantised(jdkf.AbstractNodeFilter):
    network: jdkf.Network
    spacing: jax.Array

    def advance(self, node, estimate, y):
        mine = node.update(node.predict(estimate), y)
        coarse = self.spacing * jnp.round(mine.mean / self.spacing)
        return jdkf.Estimate(mine.mean + node.average(coarse) - coarse, mine.cov)


class Triggered(jdkf.AbstractNodeFilter):
    """Sends its information only when that has moved its mean far, and counts how often."""

    network: jdkf.Network
    threshold: float = 0.5

    def init_state(self, node, prior):
        return {"estimate": prior, "sent": 0}

    def report(self, node, state):
        return state["estimate"]

    def advance(self, node, state, y):
        prior = node.predict(state["estimate"])
        own = node.information(prior, y)
        send = jnp.linalg.norm(node.absorb(prior, own).mean - prior.mean) > self.threshold
        (u, U), _ = node.exchange(own, send=send)
        estimate = node.absorb(prior, (own[0] + u.sum(0), own[1] + U.sum(0)))
        return {"estimate": estimate, "sent": state["sent"] + send}


class Noisy(jdkf.AbstractNodeFilter):
    network: jdkf.Network

    def advance(self, node, estimate, y):
        return jdkf.Estimate(jax.random.normal(node.key, estimate.mean.shape), estimate.cov)


def every(network):
    return {
        "own": Consensus(network, 2),
        "KCF": jdkf.KalmanConsensusFilter(network),
        "diffusion": jdkf.DiffusionFilter(network),
        "ICF": jdkf.InformationWeightedFilter(network, rounds=2),
        "quantised": Quantised(network, jnp.array(0.3)),
        "triggered": Triggered(network),
    }


LINEAR = ("own", "KCF", "diffusion", "ICF")
NAMES = (*LINEAR, "quantised", "triggered")
