"""A designed filter as a plain `.npz` file. `docs/formats.md` describes it."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from jdkf import _files, _inputs
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.design import kinds
from jdkf.engine import settle
from jdkf.model import Model
from jdkf.model.blocks import NodeBlocks

FORMAT, VERSION = "jdkf-design", 2
MODEL_KEYS = ("A", "Q", "x0", "P0", "b", "d")


def save(
    path: str | os.PathLike[str],
    filter: AbstractFilter,
    *,
    model: Model | None = None,
    names: Iterable[Any] | None = None,
) -> None:
    """Write a filter. The file appears whole or not at all.

    The weighted, decentralised, consensus, diffusion, Kalman-consensus and information-weighted
    filters are stored whole. Of any other, such as your own, the arrays are, and `load` puts them
    into an example.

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
    if not isinstance(filter, AbstractFilter):
        raise TypeError(
            f"save takes a filter, not {type(filter).__name__}."
            + " Pass its field `filter`." * hasattr(filter, "filter")
        )
    arrays = kinds.describe(filter)
    if model is not None:
        checks.admit(filter, model)
        settle.require_constant(model, "save")
        arrays |= _describe(model)
    if names is not None:
        names = list(names)
        nodes = arrays.get("num_nodes", len(names) if model is None else model.num_nodes)
        arrays["names"] = _inputs.as_names(names, nodes)
    _files.write_npz(path, FORMAT, VERSION, arrays)


def _describe(model: Model) -> dict[str, Any]:
    blocks = model.rows.join(np.moveaxis(np.asarray(model.node_sensors()[1]), -1, 0))
    arrays = {key: getattr(model, key) for key in MODEL_KEYS}
    arrays |= {"C": model.C.stacked, "sizes": model.sizes, "R_blocks": blocks}
    return arrays if isinstance(model.R, NodeBlocks) else arrays | {"R": model.R}


def load(
    path: str | os.PathLike[str], *, like: AbstractFilter | None = None, with_model: bool = False
) -> Any:
    """Read a filter that `save` wrote. Nothing in the file is executed.

    A file in float64 gives a filter in float32 unless JAX's 64-bit mode is on.

    Args:
        path: The file.
        like: For a filter of your own, one of the same class, settings, shapes and edges. The
            result has the file's arrays, latency and loss.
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
        filter_ = kinds.build(arrays, like)
        return (filter_, _build_model(arrays, filter_)) if with_model else filter_
    except KeyError as error:
        raise ValueError(f"{path}: The array {error} is missing.") from None
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"{path}: {error}") from None


def _build_model(arrays: dict[str, np.ndarray], filter_: AbstractFilter) -> Model:
    if "A" not in arrays:
        raise ValueError("It holds no model. Write it with jdkf.save(path, filter, model=model).")
    ends = np.cumsum(arrays["sizes"])[:-1]
    blocks = [block[:, : len(block)] for block in np.split(arrays["R_blocks"], ends)]
    fields = {key: arrays[key] for key in MODEL_KEYS}
    model = Model(**fields, C=np.split(arrays["C"], ends), R=arrays.get("R", blocks))
    checks.admit(filter_, model)
    return model
