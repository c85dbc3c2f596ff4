"""What every driver checks before it runs a filter, and after."""

import math
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jdkf import _inputs
from jdkf.core.halves import AbstractHalves
from jdkf.core.tracks import AbstractTracks
from jdkf.model import AbstractModel, Model
from jdkf.network import Network


def network_of(filter_: AbstractHalves) -> Network | None:
    return getattr(filter_, "network", None)


def is_lossy(filter_: AbstractHalves) -> bool:
    network = network_of(filter_)
    return network is not None and network.loss is not None


def latency_of(filter_: AbstractHalves) -> int:
    network = network_of(filter_)
    return 0 if network is None else network.latency


def links_arrive_late(filter_: AbstractHalves) -> bool:
    """Whether `plan` is to hear of a link's fate a step after the message was sent."""
    return filter_.supports_loss and filter_.exchanges_late and bool(latency_of(filter_))


def as_network(network: Any) -> Network:
    if not isinstance(network, Network):
        raise TypeError(
            f"network must be a jdkf.Network, not {type(network).__name__}. "
            "Build one with Network.from_edges, from_adjacency or from_networkx."
        )
    return network


def as_rounds(rounds: Any) -> int | float:
    """A number of exchanges per step, or `math.inf` for their limit."""
    infinite = isinstance(rounds, float) and rounds == math.inf
    return math.inf if infinite else _inputs.as_count(rounds, "rounds")


def require_finite_rounds(rounds: float) -> None:
    if rounds == math.inf:
        raise ValueError("A real node cannot make infinitely many exchanges. Give rounds a number.")


def require_model(model: Any, name: str = "model") -> None:
    if not isinstance(model, AbstractModel):
        cure = " Pass its .model, or .model_at(times) for a log." * hasattr(model, "model_at")
        raise TypeError(
            f"{name} must be a jdkf.Model or NonlinearModel, not {type(model).__name__}.{cure}"
        )


def require_linear(model: Any, purpose: str, name: str = "model", cure: str = "") -> None:
    require_model(model, name)
    if not model.is_linear:
        raise ValueError(
            f"{purpose} needs a linear {name}, and this is a NonlinearModel. "
            f"{name}.linearize(path) gives one that holds along a path. {cure}".rstrip()
        )


def require_filter(filter_: Any) -> None:
    if isinstance(filter_, type) or not hasattr(filter_, "plan"):
        given = f"the class {filter_.__name__}" if isinstance(filter_, type) else type(filter_)
        raise TypeError(f"filter must be a filter such as jdkf.CentralFilter(), not {given}.")


def require_covariance(filter_: Any, cov: Any) -> None:
    if cov is None:
        raise ValueError(
            f"A gate tests a measurement against the node's covariance, and "
            f"{type(filter_).__name__} reports none."
        )


def require_same_nodes(model: AbstractModel, network: Network) -> None:
    require_model(model)
    if as_network(network).num_nodes != model.num_nodes:
        relay = "an empty C" if model.is_linear else "None"
        raise ValueError(
            f"The network has {network.num_nodes} nodes, but the model has {model.num_nodes} "
            f"(from {model.sensor_name}). Give a relay {relay}."
        )


def admit(filter_: AbstractHalves, model: AbstractModel) -> None:
    """Refuse a filter and a model that do not go together."""
    admit_all([filter_], model)


def admit_all(filters: Sequence[AbstractHalves], model: AbstractModel) -> None:
    for filter_ in filters:
        _require_match(filter_, model)
    require_model(model)
    _require_precision(model)


def _require_match(filter_: AbstractHalves, model: AbstractModel) -> None:
    require_filter(filter_)
    require_model(model)
    if not isinstance(inner := filter_.unwrapped()[0], AbstractTracks):
        cure = "The central, local and consensus filters and node programs take it as it is."
        require_linear(model, type(inner).__name__, cure=cure)
    if (network := network_of(filter_)) is not None:
        require_same_nodes(model, network)
    if is_lossy(filter_):
        require_loss_support(filter_)
    filter_.check(cast(Model, model))


def require_loss_support(filter_: AbstractHalves) -> None:
    if not filter_.supports_loss:
        raise ValueError(
            f"{type(filter_).__name__} does not support lossy links. ConsensusFilter, "
            "WeightedFilter and node programs do; network.replace(loss=None) removes the loss."
        )


def widest_ratio(dtype: Any) -> float:
    """A square root resolves variances that differ by up to `1 / eps**2`, less a margin."""
    return 1e-4 / float(np.finfo(dtype).eps) ** 2


def _require_precision(model: AbstractModel) -> None:
    if not isinstance(model, Model) or _inputs.is_traced(model.C, model.R, model.P0):
        return
    seen = np.asarray(model.C.stacked, float) ** 2 @ np.diagonal(np.asarray(model.P0))
    noise = model.noise_variances()
    ratio = np.max(seen / np.where(noise > 0, noise, np.inf))
    limit = widest_ratio(model.dtype)
    if ratio > limit:
        raise ValueError(
            f"The prior P0 is {ratio:.0e} times as wide as the sensor noise R, and {model.dtype} "
            f"resolves a ratio of about {limit:.0e}. Narrow P0.{precision_cure(model)}"
        )


def precision_cure(model: AbstractModel) -> str:
    return f" Or use float64. {_inputs.ENABLE_X64}" if model.dtype == np.float32 else ""


def key_for(
    filter_: AbstractHalves, model: AbstractModel, key: Any, *, replayed: bool
) -> PRNGKeyArray | None:
    """The caller's key if the run has anything to draw, and otherwise `None`."""
    if filter_.noise_size(cast(Model, model)):
        return _inputs.as_key(key, f"the noise that {type(filter_).__name__} injects")
    if is_lossy(filter_) and not replayed:
        return _inputs.as_key(key, "a network with loss, run without links=,")
    return None


def require_finite(
    filter_: AbstractHalves, model: AbstractModel, result: Any, *, allow_inf: bool = False
) -> None:
    """Raise, with the likely cause, instead of returning NaN. A traced result cannot be read."""
    if _inputs.is_traced(result):
        return
    for leaf in map(np.asarray, jax.tree.leaves(result)):
        if np.isnan(leaf).any() if allow_inf else not np.isfinite(leaf).all():
            functions = (
                "" if model.is_linear else "Is f or Q not finite at an estimate? If they are: "
            )
            raise ValueError(
                f"{type(filter_).__name__} has no finite result on this model. "
                f"{functions}{filter_.failure_hint(cast(Model, model))}{precision_cure(model)}"
            )
