"""Which filters a comparison takes. Each is made on demand, because making one can fail."""

import functools
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jdkf import _inputs
from jdkf._progress import ignore
from jdkf.core.base import AbstractFilter
from jdkf.design import automatic
from jdkf.engine import errors
from jdkf.filters.blue import BlueFilter
from jdkf.filters.central import CentralFilter
from jdkf.filters.consensus import ConsensusFilter
from jdkf.filters.decentralized import DecentralizedFilter
from jdkf.filters.diffusion import DiffusionFilter
from jdkf.filters.information_weighted import InformationWeightedFilter
from jdkf.filters.intersection import IntersectionFilter
from jdkf.filters.kalman_consensus import KalmanConsensusFilter
from jdkf.filters.local import LocalFilter
from jdkf.filters.partitioned import PartitionedFilter
from jdkf.filters.private import PrivateFilter
from jdkf.filters.sharing import MeasurementSharingFilter
from jdkf.filters.weighted import WeightedFilter
from jdkf.network import Network
from jdkf.scenarios.scenario import Scenario

Makers = dict[str, Callable[[], AbstractFilter]]
# Past this many numbers in all nodes' states, a design stops early, a percent or two short.
MOST_POLISHED = 100


def defaults(
    scenario: Scenario, missing: Any, observed: Any, links: Any, sizes: Sequence[int]
) -> Makers:
    """The slowest to compile come first, so that the others fill the remaining cores.

    A design is for the loss and the gaps that a schedule makes on average.
    """
    model, network, lock = scenario.model, scenario.network, threading.Lock()

    def failing(chance: Any, schedule: Any) -> Any:
        if schedule is None:
            return chance
        return 1 - np.mean(schedule, 0) * (1 if chance is None else 1 - np.asarray(chance))

    typical, missing = (
        network.replace(loss=failing(network.loss, links)),
        failing(missing, observed),
    )

    @functools.cache
    def greedy() -> WeightedFilter | ValueError:
        try:
            return WeightedFilter.from_blue(model, typical, missing=missing)
        except ValueError as error:
            return error

    def fixed_gain() -> WeightedFilter:
        with lock:
            found = greedy()
        if isinstance(found, ValueError):
            raise found
        return found

    def optimised(size: int | None) -> WeightedFilter:
        shared = size is None and automatic.is_dense(model)
        start = fixed_gain() if shared else automatic.first_filter(model, typical, missing, size)
        steps = 500 if model.num_nodes * model.state_size <= MOST_POLISHED else 100
        design: Any = automatic.improve(start, model, None, missing, ignore, max_steps=steps)[0]
        return design.filter.replace(network=network)

    designs: Makers = {f"WDKF sending {size}": functools.partial(optimised, size) for size in sizes}
    general: Makers = {
        "consensus": lambda: ConsensusFilter(network),
        "ICF": lambda: InformationWeightedFilter(network),
        "KCF": lambda: KalmanConsensusFilter(network),
        "diffusion": lambda: DiffusionFilter(network),
        "intersection": lambda: IntersectionFilter(network),
        "local": LocalFilter,
        "central": CentralFilter,
    }
    if not model.is_linear:
        return designs | general
    return {
        "optimised WDKF": lambda: optimised(None),
        **designs,
        **general,
        "BLUE": lambda: BlueFilter(network),
        "sharing": lambda: MeasurementSharingFilter(network),
        "fixed-gain BLUE": lambda: fixed_gain().replace(network=network),
    }


def given(filters: Any) -> Makers:
    """A user's filters. In a list, they are named after their classes."""
    each, _ = errors.unwrap(filters)
    if not each:
        raise ValueError("filters is empty.")
    names = [type(filter_).__name__ for filter_ in each]
    names = [f"{name} {i}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    names = [str(name) for name in filters] if isinstance(filters, Mapping) else names
    return {name: functools.partial(each.__getitem__, i) for i, name in enumerate(names)}


def special(scenario: Scenario) -> dict[str, AbstractFilter] | None:
    """The filters that a scenario with parts or attackers is about."""
    chosen: dict[str, AbstractFilter] = {}
    if scenario.parts is not None:
        chosen["optimal"] = PartitionedFilter(scenario.parts)
        chosen["conservative"] = PartitionedFilter(scenario.parts, fusion="bound")
        try:
            chosen["decentralized"] = DecentralizedFilter.greedy(
                scenario.model, scenario.network, scenario.parts, scenario.pattern
            )
        except ValueError as error:
            _inputs.warn(f"Skipped decentralized: {error}")
    if scenario.attackers is not None:
        chosen |= private_variants(scenario.network, 1.0)
    return {"central": CentralFilter(), **chosen} if chosen else None


def private_variants(network: Network, noise_std: Any) -> dict[str, PrivateFilter]:
    return {
        "DKF": PrivateFilter(network, noise_std=0 * noise_std, decompose=False),
        "NIP-DKF": PrivateFilter(network, noise_std=noise_std, decompose=False),
        "PP-DKF": PrivateFilter(network, noise_std=noise_std),
        "PP-DKF, equal split": PrivateFilter(network, noise_std=noise_std, split_std=0 * noise_std),
    }
