"""The Rauch-Tung-Striebel smoother, in the filter's own whitened coordinates.

The filter leaves `x_k = mean_k + root_k z_k`, where `z_k` is standard normal. If `z_(k-1)` rides
along as further coordinates of the state, a step also gives `z_(k-1) = shift + gain z_k + rest e`,
and later measurements tell nothing of `e`. The backward pass follows that chain. Its gain never
exceeds one and it inverts nothing, so a singular covariance is an ordinary case.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.core import checks
from jdkf.core.manner import Manner, update_jointly
from jdkf.core.tracks import Arrivals
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.evaluation import stepwise
from jdkf.evaluation.run import classify_gaps
from jdkf.filters.central import CentralFilter
from jdkf.linalg import kalman, psd, small
from jdkf.linalg.small import Matrices
from jdkf.model import AbstractModel, Model, NonlinearModel
from jdkf.model.base import assembled
from jdkf.model.blocks import NodeBlocks
from jdkf.model.model import FIELDS

LONG_RECORD, WINDOWS = 16_384, 32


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
    divisible = is_long and model.steps is None and not _inputs.in_trace(model, ys)
    quick = _by_windows(model, ys) if divisible else None
    estimate = unchecked_estimate(*quick or _smooth(model, ys))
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


def _by_windows(model: AbstractModel, ys: Array) -> tuple[Array, ...] | None:
    """A long record as a batch of overlapping windows, which is many times faster.

    Each window starts from the prior, and ends early. So this is `None` unless both are forgotten
    within the overlap: neighbours must agree to rounding on a stretch around their seam.
    """
    length = -(-len(ys) // WINDOWS)
    margin, begins = length // 4, length * np.arange(WINDOWS)
    firsts = np.maximum(begins - margin, 0)
    padded = np.pad(ys, [(0, 2 * length), (0, 0)], constant_values=np.nan)
    windows = jnp.asarray(padded[firsts[:, None] + np.arange(length + 2 * margin)])
    mean, cov = map(np.asarray, _smooth(model, windows))

    def at(window: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mean[window, step - firsts[window]], cov[window, step - firsts[window]]

    later, seams = np.arange(1, WINDOWS)[:, None], begins[1:, None] + np.arange(-8, 8)
    (mean_a, cov_a), (mean_b, cov_b) = at(later - 1, seams), at(later, seams)
    deviations, rounding = np.sqrt(np.einsum("...ii->...i", cov_a)), 200 * np.finfo(cov.dtype).eps
    level = np.abs(mean_a - mean_b) <= rounding * (
        deviations + np.abs(mean_a).max(1, keepdims=True)
    )
    spread = np.abs(cov_a - cov_b) <= rounding * deviations[..., None] * deviations[..., None, :]
    steps = np.arange(len(ys))
    return (
        tuple(map(jnp.asarray, at(steps // length, steps)))
        if level.all() and spread.all()
        else None
    )
