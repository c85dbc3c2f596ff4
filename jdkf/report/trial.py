"""What every filter of a comparison is put to."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jdkf.core.base import AbstractFilter
from jdkf.core.checks import network_of
from jdkf.engine.conditions import read_sent
from jdkf.estimate import Estimate
from jdkf.evaluation.run import run
from jdkf.evaluation.simulate import simulate
from jdkf.report.measure import Measure
from jdkf.scenarios.scenario import Scenario


class Trial(NamedTuple):
    """A scenario, the measure of error, and the arguments of `monte_carlo` as they were read."""

    scenario: Scenario
    measure: Measure
    key: Any
    runs: int
    missing: Any
    observed: Any
    links: Any
    noise: Any

    def troubles(self) -> list[str]:
        chances = {"loss": self.scenario.network.loss, "gaps": self.missing}
        words = [f"{100 * np.mean(p):.3g}% {what}" for what, p in chances.items() if p is not None]
        schedules = {"sensors": self.observed, "links": self.links}
        words += ["noise of your own"] * (self.noise is not None)
        return words + [f"scheduled {what}" for what, x in schedules.items() if x is not None]

    def one_run(self, filter_: AbstractFilter) -> tuple[np.ndarray, np.ndarray, Estimate]:
        """The states, the measurements and the estimates of a run that is the same for all."""
        scenario, network = self.scenario, network_of(filter_)
        keys = jax.random.split(jax.random.key(0) if self.key is None else self.key, 4)

        def spared(key: Any, chance: Any, shape: tuple[int, ...]) -> np.ndarray:
            return np.asarray(jax.random.uniform(key, shape)) >= np.asarray(chance)

        world = scenario.truth or scenario.model
        states, ys = map(np.array, simulate(world, scenario.steps, keys[0], noise=self.noise))
        if self.observed is not None:
            ys[~np.asarray(self.observed)] = np.nan
        if self.missing is not None:
            ys[~spared(keys[1], self.missing, ys.shape)] = np.nan
        links = None
        if self.links is not None and network is not None:
            links = np.array(read_sent(self.links, network, scenario.steps))
            links &= spared(keys[2], 0 if network.loss is None else network.loss, links.shape)
        return states, ys, run(filter_, scenario.model, ys, key=keys[3], links=links)
