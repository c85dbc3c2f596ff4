"""Each kind of filter as named arrays, and back. `docs/formats.md` lists them."""

import dataclasses
import json
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jdkf import _inputs
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.filters.consensus import ConsensusFilter
from jdkf.filters.decentralized import DecentralizedFilter, tables
from jdkf.filters.diffusion import DiffusionFilter
from jdkf.filters.information_weighted import InformationWeightedFilter
from jdkf.filters.kalman_consensus import KalmanConsensusFilter
from jdkf.filters.weighted import WeightedFilter
from jdkf.filters.weighted.arrays import Arrays
from jdkf.filters.weighted.filter import from_arrays
from jdkf.network import Network

Named = dict[str, Any]

# For each kind, its class and the constructor's arguments besides the network and the weights.
KINDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "weighted": (WeightedFilter, ()),
    "consensus": (ConsensusFilter, ("rounds",)),
    "decentralized": (DecentralizedFilter, ()),
    "diffusion": (DiffusionFilter, ()),
    "information_weighted": (InformationWeightedFilter, ("rounds", "scale")),
    "kalman_consensus": (KalmanConsensusFilter, ("epsilon",)),
}
OWN, FIELD = "own", "field:"


def describe(filter_: Any) -> Named:
    network = checks.network_of(filter_)
    arrays = {} if network is None else _describe_network(network)
    kind = next((kind for kind, (cls, _) in KINDS.items() if type(filter_) is cls), OWN)
    if kind == OWN:
        fields = {FIELD + name: leaf for name, leaf in _numbers(filter_).items()}
        return arrays | fields | {"kind": OWN, "settings": _settings(filter_)}
    numbers = {name: np.asarray(getattr(filter_, name)) * 1.0 for name in KINDS[kind][1]}
    if hasattr(filter_, "link_weights"):
        taken = np.asarray(filter_.link_weights)
        own = np.zeros((filter_.network.num_nodes, *taken.shape[1:]), taken.dtype)
        own += 1 if taken.ndim == 1 else np.eye(taken.shape[1], dtype=taken.dtype)
        np.subtract.at(own, filter_.network.links[:, 1], taken)
        numbers |= {"link_weights": taken, "own_weights": own}
    if isinstance(filter_, WeightedFilter):
        gains, receive, send = filter_.arrays
        numbers |= {
            "gains": np.ascontiguousarray(np.transpose(gains)),
            "sizes": filter_.stacked_gains.sizes,
        }
        numbers |= {} if send is None else {"send": send, "receive": receive}
    if isinstance(filter_, DecentralizedFilter):
        numbers |= tables.describe(filter_)
    for name in numbers.keys() - {"rounds"}:
        _inputs.as_array(numbers[name], f"The filter's {name}")
    return arrays | numbers | {"kind": kind}


def build(arrays: Named, like: AbstractFilter | None) -> AbstractFilter:
    kind = arrays["kind"].item()
    if kind == OWN:
        return _restore(arrays, like)
    if kind not in KINDS:
        raise ValueError(f"kind is {kind!r}, but it must be one of {(*KINDS, OWN)}.")
    (cls, names), network = KINDS[kind], _build_network(arrays)
    if like is not None and type(like) is not cls:
        raise ValueError(f"It holds a {cls.__name__}, but like is a {type(like).__name__}.")
    options = {name: arrays[name].item() if name == "rounds" else arrays[name] for name in names}
    if cls is DecentralizedFilter:
        return tables.build(arrays, network)
    if cls is KalmanConsensusFilter:
        return cls(network, **options)
    taken, own, nodes = arrays["link_weights"], arrays["own_weights"], range(network.num_nodes)
    if (len(taken), len(own)) != (len(network.links), len(nodes)):
        raise ValueError(
            "link_weights needs an entry for each link, and own_weights for each node."
        )
    pairs = [(i, j) for j, i in network.links.tolist()] + [(i, i) for i in nodes]
    values = np.concatenate([taken, own])
    if cls is not WeightedFilter:
        return cls(network, scipy.sparse.coo_array((values, tuple(np.transpose(pairs)))), **options)
    sizes = arrays["sizes"]
    if sizes.sum() != arrays["gains"].shape[-1] or (sizes < 0).any():
        raise ValueError("sizes must add up to the number of columns of gains.")
    gains = np.split(arrays["gains"], np.cumsum(sizes)[:-1], axis=1)
    whole = WeightedFilter(network, gains, dict(zip(pairs, values, strict=True)))
    return _shortened(whole, arrays) if {"send", "receive"} & arrays.keys() else whole


def _describe_network(network: Network) -> Named:
    loss = np.zeros(len(network.links)) if network.loss is None else network.loss
    names = ("num_nodes", "directed", "latency", "links")
    return {name: getattr(network, name) for name in names} | {"loss": loss}


def _build_network(arrays: Named) -> Network:
    options = {name: arrays[name].item() for name in ("latency", "directed")}
    network = Network(arrays["num_nodes"].item(), arrays["links"], **options)
    if not np.array_equal(network.links, arrays["links"]):
        raise ValueError("links must list the edges and then their reverses.")
    return network.replace(loss=arrays["loss"])


def _leaves(filter_: AbstractFilter) -> tuple[dict[str, Any], Any]:
    """The leaves by their paths, with the filter's own network as one, and their structure."""
    network = checks.network_of(filter_)
    pairs, layout = jax.tree.flatten_with_path(filter_, lambda x: x is network and x is not None)
    return {jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in pairs}, layout


def _numbers(filter_: AbstractFilter) -> Named:
    numbers = {name: leaf for name, leaf in _leaves(filter_)[0].items() if eqx.is_array_like(leaf)}
    for name, leaf in numbers.items():
        if jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.extended):
            raise TypeError(f"save cannot store the random key in {name}.")
    return numbers


def _settings(filter_: AbstractFilter) -> str:
    """The class's name and its plain fields that are not numbers to restore, as JSON."""
    values = {field.name: getattr(filter_, field.name) for field in dataclasses.fields(filter_)}
    plain = {
        k: v
        for k, v in values.items()
        if isinstance(v, int | float | str) and k not in _numbers(filter_)
    }
    return json.dumps({"class": type(filter_).__name__} | plain)


def _restore(arrays: Named, like: AbstractFilter | None) -> AbstractFilter:
    settings = json.loads(arrays["settings"].item())
    if not isinstance(like, AbstractFilter):
        raise ValueError(
            f"It holds only the arrays of a filter with {settings}. Give an example of that "
            "filter, as load(path, like=example)."
        )
    if settings != (given := json.loads(_settings(like))):
        raise ValueError(f"It holds a filter with {settings}, but like has {given}.")
    (leaves, layout), own = _leaves(like), checks.network_of(like)
    stored = {name.removeprefix(FIELD): x for name, x in arrays.items() if name.startswith(FIELD)}
    shapes = [{k: np.shape(v) for k, v in each.items()} for each in (stored, _numbers(like))]
    if shapes[0] != shapes[1]:
        raise ValueError(f"It holds arrays of the shapes {shapes[0]}, but like has {shapes[1]}.")
    for name, array in stored.items():
        leaves[name] = jnp.asarray(array) if eqx.is_array(leaves[name]) else array.item()
    network = _build_network(arrays) if "links" in arrays else None
    if (own and own.graph) != (network and network.graph):
        raise ValueError("Its network has other nodes or edges than that of like.")
    return layout.unflatten(network if leaf is own else leaf for leaf in leaves.values())


def _shortened(whole: WeightedFilter, arrays: dict[str, np.ndarray]) -> WeightedFilter:
    send, receive = (_inputs.as_array(arrays[name], name) for name in ("send", "receive"))
    weights = arrays["link_weights"]
    fits = send.ndim == 3 and receive.shape == send.swapaxes(1, 2).shape
    if not fits or send.shape[::2] != weights.shape[:2] or not 0 < send.shape[1] <= send.shape[2]:
        raise ValueError("send and receive must be (links, k, state) and (links, state, k).")
    if (np.abs(receive @ send - weights) > 1e-4 * (np.abs(receive) @ np.abs(send))).any():
        raise ValueError("link_weights must be the products of receive and send.")
    gains = whole.stacked_gains
    short = Arrays(gains.stacked, *(jnp.asarray(x, gains.stacked.dtype) for x in (receive, send)))
    return from_arrays(whole.network, gains.sizes, short)
