"""The likelihood of a record, from the central filter's innovations."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf._compile import compiled
from jdkf.core import checks, conditioning, records
from jdkf.core.base import AbstractFilter
from jdkf.core.halves import Covariances, Links, Observed, Reports
from jdkf.core.manner import Manner
from jdkf.core.tracks import AbstractTracks, Arrivals, OwnResults
from jdkf.evaluation.run import classify_gaps, filter_records
from jdkf.filters.central import CentralFilter
from jdkf.linalg import kalman, psd, small
from jdkf.model import Model, NonlinearModel


def log_likelihood(
    model: Model | NonlinearModel, ys: Any, *, has_gaps: bool = True
) -> Float[Array, "*runs"]:
    """`log p(y_1 ... y_T)` under the model, for the entries that are present.

    An entry that the earlier ones determine exactly, such as the second of two copies, adds
    nothing: the result is the density of the others. Of a `NonlinearModel` it is the extended
    filter's approximation.

    Args:
        model: The model to score.
        ys: A record or a batch of records, as for `run`.
        has_gaps: `False` promises that no entry is missing, as for `run`.

    Returns:
        One number, or one per run.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=0, Q=0.5, C=[1], R=0.5, x0=0, P0=1)
        >>> print(f"{jdkf.log_likelihood(model, [0.0]):.4f}")
        -0.9189
    """
    checks.admit(CentralFilter(), model)
    ys, model = records.as_record(ys, model)
    result = _log_likelihood(model, ys, classify_gaps(ys, has_gaps))
    checks.require_finite(CentralFilter(), model, result)
    return result


class Innovations(AbstractTracks, AbstractFilter):
    """The central filter, reporting its whitened innovations and then their log-normaliser."""

    is_vouched_for: ClassVar[bool] = True
    plans_many_runs: ClassVar[bool] = True

    def init_plan(self, model: Model) -> Array:
        return psd.root(model.P0)[..., None]

    def init_means(self, model: Model, x0: Array) -> Array:
        return x0

    def plan(
        self, model: Model, memory: Array, observed: Observed, links: Links
    ) -> tuple[Any, Any, Covariances]:
        root = memory.reshape(memory.shape[:2] + observed.shape[1:])
        R = model.dense_R
        sensors = kalman.decorrelate(model.C.stacked, (R + R.T) / 2, observed)
        update = kalman.update(kalman.predict(root, model.A, model.Q), sensors)
        normaliser = _normaliser(update.innovation_variances)
        gain = kalman.measurement_gain(update.gain, sensors)
        both = jnp.concatenate([gain, kalman.innovation_whitener(update, sensors)])
        return psd.compress(update.root).reshape(memory.shape), (both, normaliser), None

    def apply(
        self, model: Model, gains: Any, means: Array, b: Array, y: Array, noise: Array
    ) -> tuple[Any, Reports]:
        both, normaliser = gains
        predicted = model.A @ means + b
        product = small.times(both, y - model.C.stacked @ predicted)
        change, whitened = jnp.split(product, [model.state_size])
        last = jnp.broadcast_to(normaliser, (1, y.shape[-1]))
        return predicted + change, jnp.concatenate([whitened, last])[None]

    def start_tracks(self, model: Any, x0: Array) -> Any:
        return CentralFilter().start_tracks(model, x0)

    def track(self, model: Any, manner: Manner, state: Any, arrivals: Arrivals) -> Any:
        step = conditioning.condition_tracks(model, manner, state[0], state[1], arrivals)
        reports = jnp.concatenate([step.update.whitened, _normaliser(step.update.variances)[None]])
        return (step.mean, step.update.root), reports[None], OwnResults()


def _normaliser(variances: Array) -> Array:
    return jnp.log(jnp.where(variances == 0, 1, 2 * math.pi * variances)).sum(0)


@compiled
def _log_likelihood(model: Model, ys: Array, gaps: str) -> Array:
    reports = filter_records(Innovations(), model, ys, None, None, gaps, False)[0][..., 0, :]
    return -0.5 * ((reports[..., :-1] ** 2).sum(-1) + reports[..., -1]).sum(-1)
