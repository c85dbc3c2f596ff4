"""The true joint error of all local filters.

The local models are wrong at their cuts, so their errors depend on the state itself. The state is
therefore tracked with them, and so are the means of both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.core.nodewise import split_rows
from jdkf.filters.partitioned.local import LocalGains, LocalModels
from jdkf.fusion.parts import Parts
from jdkf.linalg import psd, small
from jdkf.model import Model


class Joint(NamedTuple):
    """The state on top of the local errors, as `mean + root normals`."""

    mean: Float[Array, "rows 1"]
    root: Float[Array, "rows rows"]

    @classmethod
    def start(cls, parts: Parts, model: Model, local: LocalModels) -> "Joint":
        x0, root = model.x0[:, None], psd.root(model.P0)
        mean = jnp.concatenate([x0, parts.join(local.x0[..., None] - parts.select(x0))])
        root = jnp.concatenate([root, -parts.join(parts.select(root))])
        return cls(mean, jnp.pad(root, ((0, 0), (0, len(root) - root.shape[1]))))

    def advance(self, parts: Parts, model: Model, gains: LocalGains) -> "Joint":
        size, meas, height = model.state_size, model.measurement_size, len(self.root)
        # Column 0 is the mean. The others are the root, then the noise of the state and sensors.
        columns = jnp.pad(jnp.concatenate(self, axis=1), ((0, 0), (0, size + meas)))
        is_mean = jnp.eye(1, columns.shape[1], dtype=model.dtype)[0]
        q = jnp.pad(psd.root(model.Q), ((0, 0), (1 + height, meas)))
        r = jnp.pad(psd.root(model.dense_R), ((0, 0), (1 + height + size, 0)))

        before, errors = columns[:size], parts.split(columns[size:])
        x = model.A @ before + model.b[:, None] * is_mean + q
        predicted = (
            small.matvec(gains.A, errors + parts.select(before)) + gains.b[..., None] * is_mean
        )
        y = split_rows(model, model.C.stacked @ x + r) - gains.d[..., None] * is_mean
        errors = small.matvec(gains.keep, predicted) + small.matvec(gains.K, y) - parts.select(x)
        columns = small.saturate(jnp.concatenate([x, parts.join(errors)]))
        return Joint(columns[:, :1], psd.compress(columns[:, 1:]))

    def error_root(self, parts: Parts) -> Float[Array, "joined sources"]:
        """A root of `E[e e']`, in which a bias counts as error."""
        return jnp.concatenate(self, axis=1)[parts.state_size :]
