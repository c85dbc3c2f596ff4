"""The model of each part, and its Kalman filter. Arrays are padded and end in a node axis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdkf import _inputs
from jdkf.core import checks
from jdkf.core.nodewise import split_rows
from jdkf.fusion.parts import Parts
from jdkf.linalg import kalman, psd, small
from jdkf.model import Model

# A cut hides what flows across it. Noack, Sijs and Hanebeck raise the variance there from 30 to 50.
CUT_VARIANCE = 5 / 3


class LocalModels(NamedTuple):
    A: Float[Array, "part part nodes"]
    Q: Float[Array, "part part nodes"]
    C: Float[Array, "rows part nodes"]
    R: Float[Array, "rows rows nodes"]
    x0: Float[Array, "part nodes"]
    P0: Float[Array, "part part nodes"]
    b: Float[Array, "part nodes"]
    d: Float[Array, "rows nodes"]


def cut(parts: Parts, model: Model) -> LocalModels:
    """Each part's block of the model, with every cut insulated.

    What a coordinate would exchange with one outside the part, `sqrt(A_ij A_ji)`, stays with it.
    """
    index, filled = parts.index, parts.filled
    identity = jnp.eye(len(index), dtype=model.dtype)[..., None]

    def blocks(matrix: Array) -> Array:
        return jnp.where(filled[:, None] & filled, matrix[index[:, None], index], 0)

    def outside(matrix: Array) -> Array:
        return parts.select(matrix.sum(1)) - blocks(matrix).sum(1)

    is_cut = outside((model.A != 0).astype(int)) > 0
    kept = jnp.where(is_cut, outside(small.safe_sqrt(model.A * model.A.T)), 0)
    C, R = model.node_sensors()
    return LocalModels(
        A=blocks(model.A) + identity * kept,
        Q=blocks(model.Q) * (1 + (CUT_VARIANCE - 1) * identity * is_cut),
        C=jnp.where(filled, C[:, index, np.arange(model.num_nodes)], 0),
        R=R,
        x0=parts.select(model.x0),
        P0=blocks(model.P0),
        b=parts.select(model.b),
        d=split_rows(model, model.d),
    )


def require_own_sensors(parts: Parts, model: Model) -> None:
    if _inputs.is_traced(model.C):
        return
    seen = np.asarray(model.C.stacked).reshape(-1, *model.C.stacked.shape[-2:]).any(0)
    inside = np.zeros((model.num_nodes, model.state_size), bool)
    inside[parts.rows.owner, parts.coordinates] = True
    for row, coordinate in np.argwhere(seen & ~inside[model.rows.owner])[:1]:
        node = model.rows.owner[row]
        raise ValueError(
            f"C[{node}] measures coordinate {coordinate}, which is not in parts[{node}]. "
            "Add it to the part, or give local_models."
        )


def stack(parts: Parts, models: Any) -> tuple[LocalModels, tuple[int, ...]]:
    """A user's local models, and the number of rows that each measures."""
    if not isinstance(models, Sequence) or len(models) != len(parts.sizes):
        raise ValueError(
            f"local_models must list a Model for each of the {len(parts.sizes)} parts."
        )
    for node, (model, size) in enumerate(zip(models, parts.sizes, strict=True)):
        name = f"local_models[{node}]"
        checks.require_linear(model, "PartitionedFilter", name)
        if model.state_size != size:
            raise ValueError(
                f"{name} has {model.state_size} coordinates, but parts[{node}] has {size}."
            )
        if model.steps is not None:
            raise ValueError(f"{name} varies in time, which only the default local models may.")

    def padded(*arrays: Array) -> Array:
        shape = np.max([array.shape for array in arrays], axis=0)
        grown = [jnp.pad(array, [(0, gap) for gap in shape - array.shape]) for array in arrays]
        return jnp.stack(grown, axis=-1)

    fields = [(m.A, m.Q, m.C.stacked, m.dense_R, m.x0, m.P0, m.b, m.d) for m in models]
    return LocalModels(*map(padded, *fields)), tuple(model.measurement_size for model in models)


class LocalGains(NamedTuple):
    """`z <- keep (A z + b) + K (y - d)`, with `y` less the global model's own offset."""

    A: Array
    b: Array
    keep: Array
    K: Array
    d: Array

    def apply(self, means: Array, b: Array, y: Array) -> Float[Array, "part nodes runs"]:
        """`b` is whatever comes on top of the local input."""
        predicted = small.matvec(self.A, means) + self.b[..., None] + b
        return small.matvec(self.keep, predicted) + small.matvec(self.K, y - self.d[..., None])


def plan(
    local: LocalModels, model: Model, root: Array, observed: Bool[Array, "meas"]
) -> tuple[Array, LocalGains]:
    sensors = kalman.decorrelate(local.C, local.R, split_rows(model, observed))
    update = kalman.update(kalman.predict(root, local.A, local.Q), sensors)
    K = kalman.measurement_gain(update.gain, sensors)
    offset = local.d - split_rows(model, model.d)
    return psd.compress(update.root), LocalGains(local.A, local.b, update.keep, K, offset)
