"""Which filters a comparison takes. Each is made on demand, because making one can fail."""

import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any

from jdkf.core.base import AbstractFilter
from jdkf.design.optimize import optimize
from jdkf.engine import errors
from jdkf.filters.blue import BlueFilter
from jdkf.filters.central import CentralFilter
from jdkf.filters.consensus import ConsensusFilter
from jdkf.filters.intersection import IntersectionFilter
from jdkf.filters.local import LocalFilter
from jdkf.filters.partitioned import PartitionedFilter
from jdkf.filters.private import PrivateFilter
from jdkf.filters.sharing import MeasurementSharingFilter
from jdkf.filters.weighted import WeightedFilter
from jdkf.model import Model
from jdkf.network import Network
from jdkf.scenarios.scenario import Scenario

Makers = dict[str, Callable[[], AbstractFilter]]
# A comparison skips the fixed-gain filters rather than wait longer than this for gains to settle.
PATIENCE = 5000


def defaults(model: Model, network: Network) -> Makers:
    """The slowest to compile come first, so that the others fill the remaining cores."""
    lock, reliable = threading.Lock(), network.replace(loss=None)
    from_blue = functools.cache(
        lambda: WeightedFilter.from_blue(model, reliable, max_steps=PATIENCE)
    )

    def weighted(tuned: bool) -> WeightedFilter:
        with lock:
            start = from_blue()
        designed: Any = optimize(start, model).filter if tuned else start
        return WeightedFilter._from_arrays(network, designed._gains, designed._link_weights)

    return {
        "optimised WDKF": lambda: weighted(True),
        "consensus": lambda: ConsensusFilter(network),
        "intersection": lambda: IntersectionFilter(network),
        "BLUE": lambda: BlueFilter(network),
        "sharing": lambda: MeasurementSharingFilter(network),
        "local": LocalFilter,
        "central": CentralFilter,
        "fixed-gain BLUE": lambda: weighted(False),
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
