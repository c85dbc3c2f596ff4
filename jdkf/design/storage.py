"""A designed filter as a plain `.npz` file. `docs/formats.md` describes it."""

import os
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jdkf import _files, _inputs
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.engine import settle
from jdkf.filters.consensus import ConsensusFilter
from jdkf.filters.weighted import WeightedFilter
from jdkf.filters.weighted.arrays import Arrays
from jdkf.filters.weighted.filter import from_arrays
from jdkf.model import Model
from jdkf.model.blocks import NodeBlocks
from jdkf.network import Network

FORMAT, VERSION = "jdkf-design", 2
MODEL_KEYS = ("A", "Q", "x0", "P0", "b", "d")


def save(
    path: str | os.PathLike[str],
    filter: AbstractFilter,
    *,
    model: Model | None = None,
    names: Iterable[Any] | None = None,
) -> None:
    """Write a `WeightedFilter` or a `ConsensusFilter`. The file appears whole or not at all.

    Args:
        path: The file to write, under exactly this name.
        filter: The filter, such as the `filter` of what `optimize` returns.
        model: A constant model to store too, so that the file alone runs a node.
        names: A name for each node.

    Examples:
        >>> import jdkf, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder) / "design.npz"
        ...     jdkf.save(path, jdkf.ConsensusFilter(jdkf.Network.ring(3), rounds=2))
        ...     jdkf.load(path).rounds
        2
    """
    if not isinstance(filter, WeightedFilter | ConsensusFilter):
        raise TypeError(
            f"save takes a WeightedFilter or a ConsensusFilter, not {type(filter).__name__}."
            + " Pass its field `filter`." * hasattr(filter, "filter")
        )
    network, taken = filter.network, np.asarray(filter._link_weights)
    received = np.zeros((network.num_nodes, *taken.shape[1:]), taken.dtype)
    np.add.at(received, network._graph.receivers, taken)
    arrays: dict[str, Any] = {
        "num_nodes": network.num_nodes,
        "directed": network.directed,
        "latency": network.latency,
        "links": network.links,
        "loss": np.zeros(len(taken)) if network.loss is None else network.loss,
        "link_weights": taken,
    }
    if isinstance(filter, WeightedFilter):
        own = np.eye(taken.shape[1], dtype=taken.dtype) - received
        gains = np.ascontiguousarray(np.asarray(filter._gains.stacked).T)
        arrays |= {"kind": "weighted", "gains": gains, "sizes": filter._gains.sizes}
        if filter._send is not None:
            arrays |= {"send": filter._send, "receive": filter._receive}
    else:
        own = 1 - received
        arrays |= {"kind": "consensus", "rounds": float(filter.rounds)}
    for name in ("link_weights", "gains"):
        _inputs.as_array(arrays.get(name, 0), f"The filter's {name}")
    if model is not None:
        checks.admit(filter, model)
        settle.require_constant(model, "save")
        arrays |= _describe(model)
    if names is not None:
        arrays["names"] = _inputs.as_names(names, network.num_nodes)
    _files.write_npz(path, FORMAT, VERSION, arrays | {"own_weights": own})


def _describe(model: Model) -> dict[str, Any]:
    blocks = model._rows.join(np.moveaxis(np.asarray(model._node_sensors()[1]), -1, 0))
    arrays = {key: getattr(model, key) for key in MODEL_KEYS}
    arrays |= {"C": model.C.stacked, "sizes": model.sizes, "R_blocks": blocks}
    return arrays if isinstance(model.R, NodeBlocks) else arrays | {"R": model.R}


def load(path: str | os.PathLike[str], *, with_model: bool = False) -> Any:
    """Read a filter that `save` wrote. Nothing in the file is executed.

    A file in float64 gives a filter in float32 unless JAX's 64-bit mode is on.

    Args:
        path: The file.
        with_model: Return `(filter, model)`. The model must have been saved with the filter.

    Examples:
        >>> import jdkf
        >>> jdkf.load("no such file.npz")
        Traceback (most recent call last):
        FileNotFoundError: Cannot read no such file.npz: there is no such file.
    """
    arrays = _files.read_npz(path)
    try:
        if "format" not in arrays:
            raise ValueError("It is not a filter that jdkf.save wrote.")
        _files.require_format(arrays, FORMAT, VERSION)
        filter_ = _build(arrays)
        return (filter_, _build_model(arrays, filter_)) if with_model else filter_
    except KeyError as error:
        raise ValueError(f"{path}: The array {error} is missing.") from None
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"{path}: {error}") from None


def _build(arrays: dict[str, np.ndarray]) -> WeightedFilter | ConsensusFilter:
    network = Network(
        arrays["num_nodes"].item(),
        arrays["links"],
        latency=arrays["latency"].item(),
        directed=arrays["directed"].item(),
    )
    taken, own, nodes = arrays["link_weights"], arrays["own_weights"], range(network.num_nodes)
    if not np.array_equal(network.links, arrays["links"]) or len(taken) != len(network.links):
        raise ValueError("links must list the edges and then their reverses, each with a weight.")
    if len(own) != len(nodes):
        raise ValueError(f"own_weights must have an entry for each of the {len(nodes)} nodes.")
    network = network.replace(loss=arrays["loss"])
    pairs = [(i, j) for j, i in network.links.tolist()] + [(i, i) for i in nodes]
    values = np.concatenate([taken, own])
    kind = arrays["kind"].item()
    if kind == "weighted":
        sizes = arrays["sizes"]
        if sizes.sum() != arrays["gains"].shape[-1] or (sizes < 0).any():
            raise ValueError("sizes must add up to the number of columns of gains.")
        gains = np.split(arrays["gains"], np.cumsum(sizes)[:-1], axis=1)
        filter_ = WeightedFilter(network, gains, dict(zip(pairs, values, strict=True)))
        return _shortened(filter_, arrays) if {"send", "receive"} & arrays.keys() else filter_
    if kind == "consensus":
        matrix = scipy.sparse.coo_array((values, tuple(np.transpose(pairs))))
        return ConsensusFilter(network, matrix, arrays["rounds"].item())
    raise ValueError(f"kind is {kind!r}, but it must be 'weighted' or 'consensus'.")


def _shortened(whole: WeightedFilter, arrays: dict[str, np.ndarray]) -> WeightedFilter:
    send, receive = (_inputs.as_array(arrays[name], name) for name in ("send", "receive"))
    weights = arrays["link_weights"]
    fits = send.ndim == 3 and receive.shape == send.swapaxes(1, 2).shape
    if not fits or send.shape[::2] != weights.shape[:2] or not 0 < send.shape[1] <= send.shape[2]:
        raise ValueError("send and receive must be (links, k, state) and (links, state, k).")
    if (np.abs(receive @ send - weights) > 1e-4 * (np.abs(receive) @ np.abs(send))).any():
        raise ValueError("link_weights must be the products of receive and send.")
    gains = whole._gains
    short = Arrays(gains.stacked, *(jnp.asarray(x, gains.stacked.dtype) for x in (receive, send)))
    return from_arrays(whole.network, gains.sizes, short)


def _build_model(arrays: dict[str, np.ndarray], filter_: AbstractFilter) -> Model:
    if "A" not in arrays:
        raise ValueError("It holds no model. Write it with jdkf.save(path, filter, model=model).")
    ends = np.cumsum(arrays["sizes"])[:-1]
    blocks = [block[:, : len(block)] for block in np.split(arrays["R_blocks"], ends)]
    fields = {key: arrays[key] for key in MODEL_KEYS}
    model = Model(**fields, C=np.split(arrays["C"], ends), R=arrays.get("R", blocks))
    checks.admit(filter_, model)
    return model
