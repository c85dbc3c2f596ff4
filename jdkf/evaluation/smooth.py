"""The Rauch-Tung-Striebel smoother, in the filter's own whitened coordinates.

The filter leaves `x_k = mean_k + root_k z_k`, where `z_k` is standard normal. If `z_(k-1)` rides
along as further coordinates of the state, a step also gives `z_(k-1) = shift + gain z_k + rest e`,
and later measurements tell nothing of `e`. The backward pass follows that chain. Its gain never
exceeds one and it inverts nothing, so a singular covariance is an ordinary case.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf._compile import compiled
from jdkf.core import checks
from jdkf.core.manner import Manner, update_jointly
from jdkf.core.tracks import Arrivals
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.evaluation import stepwise
from jdkf.evaluation.run import classify_gaps
from jdkf.filters.central import CentralFilter
from jdkf.linalg import kalman, psd, small
from jdkf.linalg.one_kernel import as_one_kernel
from jdkf.linalg.small import Matrices
from jdkf.model import AbstractModel, Model, NonlinearModel
from jdkf.model.base import assembled
from jdkf.model.blocks import NodeBlocks
from jdkf.model.model import FIELDS

LONG_RECORD = 1024


def smooth(model: Model | NonlinearModel, ys: Any) -> Estimate:
    """Estimate each state from the whole record, later measurements included.

    A `NonlinearModel` is linearised where the extended filter linearises it.

    Args:
        model: The model. Its covariances may be singular.
        ys: A record or a batch of records, as for `run`. NaN marks a missing entry.

    Returns:
        An estimate with `mean` of shape `([runs,] steps, 1, state)`, as the central filter's.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=1, C=[1], R=0, x0=0, P0=1)
        >>> estimate = jdkf.smooth(model, [2, float("nan"), 4])
        >>> [f"{x:.1f}" for x in (estimate.mean[1, 0, 0], estimate.cov[1, 0, 0, 0])]
        ['3.0', '0.5']
    """
    model, ys = stepwise.admitted(model, ys)
    is_long = model.is_linear and ys.ndim == 2 and len(ys) >= LONG_RECORD
    if is_long and _has_constant_dense_noise(model) and classify_gaps(ys, True) == "none":
        model, ys = _decorrelated(model, ys)
    estimate = unchecked_estimate(*(_smooth_long if is_long else _smooth)(model, ys))
    checks.require_finite(CentralFilter(), model, estimate)
    return estimate


def _has_constant_dense_noise(model: Any) -> bool:
    constant = not {"C", "R"} & model.varying().keys()
    return constant and not isinstance(model.R, NodeBlocks)


@compiled
def _decorrelated(model: Any, ys: Array) -> tuple[Model, Array]:
    """The same problem with independent rows, so that `R` is not factored again at each step."""
    meas, d = model.measurement_size, model.d[: len(ys)] if model.d.ndim > 1 else model.d
    sensors = kalman.decorrelate(model.C.stacked, (model.R + model.R.T) / 2, jnp.ones(meas, bool))
    unmix = psd.solve_unit(sensors.lower, small.identity_like(sensors.lower))
    fields = {name: getattr(model, name) for name in FIELDS} | {
        "C": NodeBlocks(sensors.rows, (1,) * meas),
        "R": NodeBlocks(sensors.variances[:, None], (1,) * meas, square=True),
        "d": jnp.zeros_like(sensors.variances),
    }
    return assembled(Model, **fields), (ys - d) @ unmix.T


class _Link(NamedTuple):
    """A filtered estimate, and the way back from its `z` to the one before."""

    mean: Float[Array, "state runs"]
    root: Matrices
    shift: Float[Array, "state runs"]
    gain: Matrices
    rest: Matrices


def _forward(now: AbstractModel, mean: Array, root: Matrices, arrivals: Arrivals) -> Any:
    size = len(mean)
    line, predicted = Manner().predict(now, mean, root)
    before = small.beside(small.identity_like(root), jnp.zeros_like(root))
    joint = psd.triangular_root(*psd.ldl_of_root(jnp.concatenate([predicted, before])))
    reading = stepwise.reading_at(now, line.value, arrivals)
    reading = reading._replace(slope=small.beside(reading.slope, jnp.zeros_like(reading.slope)))
    update = update_jointly(now, joint[:, :size], reading)
    (change, shift), (root, gain) = jnp.split(update.change, 2), jnp.split(update.root, 2)
    link = _Link(line.value + change, root, shift, gain, joint[size:, size:])
    return (link.mean, link.root), link


def _backward(z: tuple[Array, Matrices], link: _Link) -> Any:
    mean, root = z
    smoothed = link.mean + small.matvec(link.root, mean), small.gram(small.matmul(link.root, root))
    root = psd.compress(small.beside(small.matmul(link.gain, root), link.rest))
    return (link.shift + small.matvec(link.gain, mean), root), smoothed


@compiled
def _smooth(model: AbstractModel, ys: Array) -> tuple[Array, ...]:
    links = stepwise.walk(_forward, model, ys)
    last = jnp.zeros_like(links.mean[0]), small.identity_like(links.root[0])
    smoothed = jax.lax.scan(_backward, last, links, reverse=True)[1]
    return tuple(stepwise.like_records(part[:, None], ys) for part in smoothed)


_smooth_long = as_one_kernel(_smooth)
