"""Reading measurements and patterns of delivered messages."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdkf import _inputs
from jdkf.core import checks
from jdkf.core.halves import AbstractHalves
from jdkf.model import AbstractModel
from jdkf.network import Network


def as_record(ys: Any, model: AbstractModel) -> tuple[Any, Any]:
    """`ys` as `(steps, meas)` or `(runs, steps, meas)`, and the model in their common dtype."""
    if hasattr(ys, "times") and hasattr(ys, "ys"):
        raise TypeError("ys is a whole log. Pass log.ys, with scenario.model_at(log.times).")
    model = model.astype(_inputs.float_dtype([model.x0, ys]))
    meas = model.measurement_size
    _warn_if_uneven(ys, model)
    if _is_per_node(ys, model):
        ys = _join_records(ys, model)
    array = _inputs.as_array(ys, "ys", allow_nan=True)
    if array.ndim == 1 and meas == 1:
        array = array[:, None]
    if array.ndim not in (2, 3) or array.shape[-1] != meas:
        transposed = array.ndim in (2, 3) and array.shape[-2] == meas
        raise ValueError(
            f"ys has shape {array.shape}, but {_all_rows(model)}. "
            f"Give (steps, {meas}) or (runs, steps, {meas})."
            + (" The record looks transposed: time must run down the rows." if transposed else "")
        )
    if array.size == 0:
        raise ValueError(f"ys is empty: it has shape {array.shape}.")
    model.require_steps(array.shape[-2])
    _warn_if_degrees(array, model)
    return _cast(array, "ys", model), model


def _warn_if_uneven(ys: Any, model: AbstractModel) -> None:
    """A constant model takes a step for each row of a frame, whatever its index of times says."""
    index = getattr(ys, "index", None)
    if model.steps is None and getattr(getattr(index, "dtype", None), "kind", "") in ("m", "M"):
        lengths = np.diff(index.asi8)  # type: ignore[union-attr]
        if len(lengths) and np.abs(lengths - np.median(lengths)).max() > np.median(lengths) / 5:
            _inputs.warn(
                "The index of ys is uneven in time, but the model takes one equal step for each "
                "row. Add rows of NaN for the gaps, or use read_log and scenario.model_at(times)."
            )


def _warn_if_degrees(ys: Any, model: AbstractModel) -> None:
    if model.wraps is not None and not _inputs.is_traced(ys):
        angles = np.abs(np.nan_to_num(ys[..., model.rows.join(model.wraps.T)]))
        if (angles > 4 * np.pi).mean() > 0.1 * (angles > 0).mean():
            _inputs.warn(
                f"Angles in ys reach {angles.max():.0f}, but they must be in radians. If they are "
                "in degrees, convert them with np.radians."
            )


def as_measurement(y: Any, model: AbstractModel) -> Any:
    """One step's measurements as `(meas,)`."""
    checks.require_model(model)
    meas = model.measurement_size
    if isinstance(y, list | tuple) and len(y) == model.num_nodes != meas:
        parts = [
            _inputs.as_array([] if part is None else part, "y", allow_nan=True).reshape(-1)
            for part in y
        ]
        for node, (part, size) in enumerate(zip(parts, model.sizes, strict=True)):
            if part.size != size:
                raise ValueError(f"y[{node}] has {part.size} entries, but {_rows(model, node)}.")
        y = _inputs.namespace(parts).concatenate(parts)
    array = _inputs.as_array(y, "y", allow_nan=True)
    if array.size != meas or array.shape not in {(), (meas,), (meas, 1), (1, meas)}:
        raise ValueError(f"y has shape {array.shape}, but {_all_rows(model)}.")
    return _cast(array.reshape(meas), "y", model)


def _all_rows(model: AbstractModel) -> str:
    return f"the nodes have {model.measurement_size} rows in all (from {model.sensor_name})"


def _rows(model: AbstractModel, node: int) -> str:
    return f"{model.sensor_name}[{node}] has {model.sizes[node]} rows"


def _cast(array: Any, name: str, model: AbstractModel) -> Any:
    if not _inputs.is_traced(model.R) and array.dtype.itemsize > model.dtype.itemsize:
        _inputs.warn_if_rounded(array, name, model.noise_variances().min(0) ** 0.5, model.dtype)
    if isinstance(array, np.ndarray) and _inputs.in_trace():
        # Inside a caller's jit, a record that is a constant can still be searched for gaps.
        with jax.ensure_compile_time_eval():
            return _inputs.to_device(array, name, model.dtype)
    return _inputs.to_device(array, name, model.dtype)


def _is_per_node(ys: Any, model: AbstractModel) -> bool:
    """Whether `ys` lists a record per node, rather than a row per step or a record per run."""
    if not isinstance(ys, list | tuple) or len(ys) != model.num_nodes:
        return False
    if any(part is None for part in ys):
        return True
    shapes = [_inputs.as_array(part, "ys", allow_nan=True).shape for part in ys]
    if len(shapes) == 1:
        return len(shapes[0]) > 1 or (model.measurement_size == 1 and len(shapes[0]) == 1)
    return any(shape[-1:] != (model.measurement_size,) for shape in shapes)


def _join_records(ys: Any, model: AbstractModel) -> Any:
    parts = {}
    for node, size in enumerate(model.sizes):
        part = _inputs.as_array([] if ys[node] is None else ys[node], f"ys[{node}]", allow_nan=True)
        if size == part.size == 0:
            continue
        part = part[:, None] if part.ndim == 1 and size == 1 else part
        if part.ndim < 2 or part.shape[-1] != size:
            raise ValueError(
                f"ys[{node}] has shape {part.shape}, but {_rows(model, node)}. "
                f"Give (steps, {size}) for this node, or one joined record."
            )
        parts[node] = part
    first, like = next(iter(parts.items()))
    for node, part in parts.items():
        if part.shape[:-1] != like.shape[:-1]:
            raise ValueError(
                f"ys[{node}] has shape {part.shape} and ys[{first}] has {like.shape}, but every "
                "node must cover the same steps. Mark a missing one with NaN."
            )
    return _inputs.namespace(ys).concatenate(list(parts.values()), axis=-1)


def as_pattern(value: Any, name: str) -> Any:
    """A checked array of truth values."""
    array = _inputs.as_array(value, name)
    if not _inputs.is_traced(array) and not np.isin(array, (0, 1)).all():
        what = "a message is delivered" if name == "links" else "a measurement is taken"
        raise ValueError(f"{name} must hold True where {what} and False elsewhere.")
    return array.astype(bool)


def on_arrival(links: Any, filter_: AbstractHalves) -> Any:
    """Shift `(..., steps, links)` from the step that sends a message to the one that takes it."""
    if not checks.links_arrive_late(filter_):
        return links
    return jnp.concatenate([jnp.ones_like(links[..., :1, :]), links[..., :-1, :]], axis=-2)


def as_links(links: Any, filter_: AbstractHalves, leading: tuple[int, ...]) -> Any:
    """A pattern of deliveries with a last axis of directed links, or `None`.

    `leading` is the shape of the record without its last axis. Runs may share one pattern.
    """
    if links is None:
        return None
    checks.require_loss_support(filter_)
    return as_deliveries(links, checks.as_network(checks.network_of(filter_)), leading)


def as_deliveries(links: Any, network: Network, leading: tuple[int, ...]) -> Any:
    """`as_links`, for a pattern that is given, on this network."""
    graph, array = network.graph, as_pattern(links, "links")
    for front in (leading, leading[-1:]):
        if array.shape == (*front, len(graph.links)):
            return jnp.asarray(array)
        if array.shape == (*front, len(graph.edges)):
            return jnp.concatenate([array, array], axis=-1)
        if array.shape == (*front, graph.num_nodes, graph.num_nodes):
            return jnp.asarray(array[..., graph.senders, graph.receivers])
    raise ValueError(
        f"links has shape {array.shape}. Give {(*leading, len(graph.links))} with an entry per row "
        f"of network.links, {(*leading, len(graph.edges))} with one per edge, or "
        f"{(*leading, graph.num_nodes, graph.num_nodes)} indexed [sender, receiver]."
    )
