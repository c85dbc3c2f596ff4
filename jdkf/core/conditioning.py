"""A batch of Kalman filters that each condition on their own subset of all measurements."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jdkf._compile import require_fits
from jdkf.core.manner import Manner, Verdicts, update_jointly
from jdkf.core.tracks import Arrivals
from jdkf.linalg import kalman, psd, small
from jdkf.linalg.lines import Line
from jdkf.linalg.small import Matrices
from jdkf.model import AbstractModel, Model
from jdkf.model.blocks import NodeBlocks


def require_room(name: str, model: Model, filters: int) -> None:
    """Refuse a batch whose measurement covariances would not fit."""
    width = model.rows.height if isinstance(model.R, NodeBlocks) else model.measurement_size
    shape = (filters, model.measurement_size, max(width, model.state_size))
    cure = "Use ConsensusFilter, IntersectionFilter or WeightedFilter on a network this large."
    require_fits(name, shape, model.dtype, cure)


def condition(
    model: Model, root: Matrices, observed: Bool[Array, "meas *batch"]
) -> tuple[Matrices, Matrices, Matrices]:
    """Predict and update. Return the new root, `I - K C` and `K`."""
    predicted = kalman.predict(root, model.A, model.Q)
    if not isinstance(model.R, NodeBlocks):
        sensors = kalman.decorrelate(model.C.stacked, (model.R + model.R.T) / 2, observed)
        update = kalman.update(predicted, sensors)
        return psd.compress(update.root), update.keep, kalman.measurement_gain(update.gain, sensors)

    # Independent nodes are decorrelated one by one, so the work is linear in their number.
    rows = model.rows
    sensors = kalman.decorrelate(*model.node_sensors(), rows.split(observed).swapaxes(0, 1))
    joined = sensors._replace(
        rows=rows.join(jnp.moveaxis(sensors.rows, 2, 0)),
        original=rows.join(jnp.moveaxis(sensors.original, 2, 0)),
        variances=rows.join(sensors.variances.swapaxes(0, 1)),
    )
    update = kalman.update(predicted, joined)
    gain = kalman.measurement_gain(rows.split(small.transpose(update.gain)).swapaxes(0, 2), sensors)
    return psd.compress(update.root), update.keep, small.transpose(rows.join(gain.swapaxes(0, 2)))


class Conditioned(NamedTuple):
    """A step of the central filter on each run's own line. Arrays end in the runs."""

    motion: Line
    update: kalman.Absorbed
    verdicts: Verdicts | None

    @property
    def mean(self) -> Array:
        return self.motion.value + self.update.change


def condition_tracks(
    model: AbstractModel, manner: Manner, mean: Array, root: Matrices, arrivals: Arrivals
) -> Conditioned:
    """Predict from `(state, runs)` and its root, and update. The new root is square."""
    line, root = manner.predict(model, mean, root)
    root = psd.compress(root)
    at_nodes = line.value[:, None], root[:, :, None], *arrivals.at_nodes(model)
    reading, verdicts = manner.read(model, *at_nodes)
    update = update_jointly(model, root, reading)
    if update.root.shape[1] > len(root):
        update = update._replace(root=psd.compress(update.root))
    return Conditioned(line, update, verdicts)
