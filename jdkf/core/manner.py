"""How a node treats a model that is not linear, and a measurement that it doubts.

This is the one step in front of every filter: a node takes `f` as a line at its own last estimate,
and `h_i` as a line at its own prediction. Arrays have the layout of `jdkf.linalg.small`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float

from jdkf.linalg import kalman, lines, psd, small
from jdkf.linalg.lines import Line, SigmaPoints
from jdkf.linalg.small import Matrices
from jdkf.model import AbstractModel
from jdkf.model.blocks import NodeBlocks


class Reading(NamedTuple):
    """A measurement as `innovation = slope (x - mean) + scatter e + r`, for the `usable` rows."""

    innovation: Float[Array, "rows *batch"]
    slope: Float[Array, "rows state *batch"]
    scatter: Float[Array, "rows state *batch"] | None
    usable: Bool[Array, "rows *batch"]

    @classmethod
    def of(cls, line: Line, y: Array, observed: Array, wraps: Any) -> "Reading":
        """A sensor that has no line at the estimate is out of sight, and cannot be used."""
        usable = observed & jnp.isfinite(line.value + small.total(line.slope, 1, cheap=True))
        innovation = lines.wrap(jnp.where(usable, y - line.value, 0), wraps)
        return cls(innovation, jnp.where(usable[:, None], line.slope, 0), line.scatter, usable)

    def absorbed(self, root: Matrices, sensors: kalman.Sensors) -> kalman.Absorbed:
        """The update with `independent(R)`. The scatter's `e` joins the state for its length."""
        size, rows = len(root), sensors.rows
        if self.scatter is not None:
            unit = small.identity_like(root)
            below = small.beside(jnp.zeros_like(root), unit)
            root = jnp.concatenate([small.beside(root, jnp.zeros_like(unit)), below])
        sensors = sensors._replace(rows=rows[:, 1:], original=sensors.original[:, 1:])
        result = kalman.absorb(root, sensors, rows[:, 0])
        return result._replace(change=result.change[:size], root=result.root[:size])

    def independent(self, R: Matrices) -> kalman.Sensors:
        """The rows `[innovation, slope, scatter]` with independent noise."""
        parts = self.innovation[:, None], self.slope, self.scatter
        both = small.beside(*(part for part in parts if part is not None))
        return jax.tree.map(small.store, kalman.decorrelate(both, R, self.usable))


class Verdicts(NamedTuple):
    """Which nodes had a measurement for the gate, and whose it rejected."""

    tested: Bool[Array, "*batch"]
    rejected: Bool[Array, "*batch"]


class Manner(eqx.Module):
    """Tangents or sigma points, and the probability with which a gate passes a sound reading."""

    points: SigmaPoints | None = eqx.field(static=True, default=None)
    probability: float | None = eqx.field(static=True, default=None)

    def on(self, model: AbstractModel) -> "Manner":
        """Sigma points would only find a linear model's own matrices."""
        return Manner(None, self.probability) if model.is_linear else self

    def line(self, function: lines.Function, mean: Array, root: Any, wraps: Any = None) -> Line:
        if self.points is None:
            line = lines.tangent(function, mean)
        else:
            line = lines.regression(function, mean, psd.ldl_of_root(root), self.points, wraps)
        return jax.tree.map(small.store, line)

    def predict(self, model: AbstractModel, mean: Array, root: Matrices) -> tuple[Line, Matrices]:
        """The motion's line, whose value is the prediction, and a wide root of its covariance."""
        line = self.line(model.moved, mean, root)
        noise = psd.root(model.process_noise(mean))
        parts = small.saturate(small.matmul(line.slope, root)), line.scatter, noise
        return line, small.beside(*(part for part in parts if part is not None))

    def read(
        self,
        model: AbstractModel,
        mean: Float[Array, "state nodes runs"],
        root: Matrices,
        y: Float[Array, "rows nodes runs"],
        observed: Bool[Array, "rows nodes runs"],
    ) -> tuple[Reading, Verdicts | None]:
        """Each node's measurement, less `d`, at its own prediction or at one that all share."""
        wraps = None if model.wraps is None else model.wraps[..., None]
        everywhere = jnp.broadcast_to(mean, (len(mean), *y.shape[1:]))
        reading = Reading.of(self.line(model.seen, everywhere, root, wraps), y, observed, wraps)
        if self.probability is None:
            return reading, None
        verdicts = self.judge(reading, root, model.node_noise())
        return reading._replace(usable=reading.usable & ~verdicts.rejected), verdicts

    def judge(self, reading: Reading, root: Matrices, R: Matrices) -> Verdicts:
        """The chi-square test, with a degree of freedom for each row that is present."""
        assert self.probability is not None
        result = reading.absorbed(root, reading.independent(R))
        freedom = (result.variances != 0).sum(0)
        limits = scipy.special.chdtri(np.arange(1, len(R) + 1), 1 - self.probability)
        limit = jnp.asarray([np.inf, *limits], root.dtype)[freedom]
        return Verdicts(freedom > 0, small.dot(result.whitened, result.whitened) > limit)


def update_each(model: AbstractModel, root: Matrices, reading: Reading) -> kalman.Absorbed:
    """Each node's update with its own reading."""
    return reading.absorbed(root, reading.independent(model.node_noise()))


def update_jointly(
    model: AbstractModel, root: Float[Array, "state columns runs"], reading: Reading
) -> kalman.Absorbed:
    """One update with the readings of all nodes, and the full `R`."""
    joined, sensors = join_readings(model, reading)
    return joined.absorbed(root, sensors)


def join_readings(model: AbstractModel, reading: Reading) -> tuple[Reading, kalman.Sensors]:
    """The readings of all nodes as one, and its rows with independent noise."""

    def join(array: Any) -> Any:
        return None if array is None else model.rows.join(jnp.moveaxis(array, -2, 0))

    joined = Reading(*map(join, reading))
    if isinstance(model.R, NodeBlocks):
        # Independent nodes are decorrelated one by one, so the work is linear in their number.
        each = reading.independent(model.node_noise())
        return joined, kalman.Sensors(each.lower, *map(join, each[1:]))
    return joined, joined.independent((model.R + model.R.T) / 2)
