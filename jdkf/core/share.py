"""What one node knows of the model at one step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.core.manner import Manner, Reading, Verdicts
from jdkf.estimate import Estimate
from jdkf.linalg import psd, small
from jdkf.linalg.lines import Line
from jdkf.model import AbstractModel, Model


class Share(NamedTuple):
    """A node's matrices. Its rows are padded with zeros."""

    A: Float[Array, "state state"]
    Q: Float[Array, "state state"]
    b: Float[Array, "state"]
    C: Float[Array, "rows state"]
    R: Float[Array, "rows rows"]
    d: Float[Array, "rows"]

    def predicted(self, mean: Array) -> Array:
        return _times(self.A, mean) + self.b

    def innovation(self, mean: Array, y: Array) -> Array:
        """`y - d - C mean`, with zero for a missing entry."""
        return jnp.where(jnp.isnan(y), 0, y - self.d - _times(self.C, mean))

    def sensors(self, y: Array) -> tuple[Array, Array, Array]:
        """`C`, `R` and which entries of `y` are present, each as a batch of one."""
        return self.C[..., None], self.R[..., None], ~jnp.isnan(y)[:, None]

    def corrected(self, mean: Array, gain: Array, y: Array) -> Array:
        return mean + small.matvec(gain, self.innovation(mean, y)[:, None])[:, 0]


def _times(matrix: Array, vector: Array) -> Array:
    return small.matvec(matrix[..., None], vector[:, None])[:, 0]


class View(NamedTuple):
    """A model as one node takes it. Of a linear one, the share is the same at every estimate."""

    model: AbstractModel
    b: Float[Array, "state"]
    number: Array
    manner: Manner

    def moving(self, estimate: Estimate) -> Share:
        """A share whose `A`, `Q` and `b` hold near this estimate."""
        share, model, mean = self._fixed(), self.model, estimate.mean
        if model.is_linear:
            return share
        line = self._line(model.moved, estimate)
        Q = _with_scatter(model.process_noise(mean), line.scatter)
        return share._replace(A=line.slope, Q=Q, b=line.value - _times(line.slope, mean))

    def sensing(self, estimate: Estimate, y: Array) -> Share:
        """A share whose `C`, `R` and `d` hold near this estimate, with `y` on the near side."""
        share = self._fixed()
        if self.model.is_linear:
            return share
        innovation, C, scatter, _ = self._reading(estimate, y)
        d = jnp.where(jnp.isnan(y), 0, y) - innovation - _times(C, estimate.mean)
        return share._replace(C=C, R=_with_scatter(share.R, scatter), d=d)

    def judge(self, prediction: Estimate, y: Array) -> Verdicts:
        root = _root(jnp.asarray(prediction.cov)[..., None])[..., 0]
        return self.manner.judge(self._reading(prediction, y), root, self._fixed().R)

    def _fixed(self) -> Share:
        model, nothing = self.model, jnp.zeros(0)
        R, d = jnp.moveaxis(model.node_noise(), -1, 0), model.rows.split(model.d)
        share = Share(nothing, nothing, self.b, nothing, R[self.number], d[self.number])
        if not isinstance(model, Model):
            return share
        return share._replace(
            A=model.A, Q=model.Q, C=model.rows.split(model.C.stacked)[self.number]
        )

    def _reading(self, estimate: Estimate, y: Array) -> Reading:
        model, number = self.model, self.number
        wraps = None if model.wraps is None else jnp.asarray(model.wraps.T)[number]
        line = self._line(lambda x: model.seen_by(number, x), estimate, wraps)
        centred = jnp.where(jnp.isnan(y), 0, y) - self._fixed().d
        return Reading.of(line, centred, ~jnp.isnan(y), wraps)

    def _line(self, function: Any, estimate: Estimate, wraps: Any = None) -> Line:
        manner, root = self.manner.on(self.model), None
        if manner.points is not None:
            if estimate.cov is None:
                raise ValueError("Unscented needs an Estimate with a covariance for its points.")
            root = _root(estimate.cov[..., None])[..., 0]
        return manner.line(function, estimate.mean, root, wraps)


_root = small.batched_last(psd.root)


def _with_scatter(noise: Array, scatter: Array | None) -> Array:
    return noise if scatter is None else noise + small.gram(scatter[..., None])[..., 0]
