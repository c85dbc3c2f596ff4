"""What each measurement adds to the central filter's prediction, on a common scale."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.core import checks
from jdkf.core.manner import Manner, join_readings
from jdkf.core.tracks import Arrivals
from jdkf.evaluation import stepwise
from jdkf.filters.central import CentralFilter
from jdkf.linalg import psd, small, whitening
from jdkf.model import AbstractModel, Model, NonlinearModel


def innovations(model: Model | NonlinearModel, ys: Any) -> Float[Array, "*runs steps meas"]:
    """The central filter's whitened innovations: independent and standard normal if the model fits.

    Each is divided by its standard deviation, and those of a step are multiplied by the inverse
    square root of their correlation matrix. Of all whitenings this keeps each entry closest to its
    own sensor, and it does not depend on the sensors' order or units. A step's squares add up to
    its normalised innovation squared.

    Args:
        model: The model to check. Angles are wrapped.
        ys: A record or a batch of records, as for `run`.

    Returns:
        An array shaped like `ys`, with NaN where an entry is missing or its `h` is NaN.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=0, Q=3, C=[1], R=1, x0=0, P0=1)
        >>> jdkf.innovations(model, [2, float("nan"), -1]).round(4).ravel().tolist()
        [1.0, nan, -0.5]
    """
    model, ys = stepwise.admitted(model, ys)
    most = ys.shape[-1] if _inputs.is_traced(ys) else int((~np.isnan(ys)).sum(-1).max(initial=1))
    whitened, last = _innovations(model, ys, most)
    checks.require_finite(CentralFilter(), model, last)
    return whitened


@compiled
def _innovations(model: AbstractModel, ys: Array, most: int) -> tuple[Array, Array]:
    """No step has more than `most` entries, which in a long log is far fewer than `ys` has."""

    def step(now: AbstractModel, mean: Array, root: Array, arrivals: Arrivals) -> Any:
        line, root = Manner().predict(now, mean, root)
        root = psd.compress(root)
        reading, sensors = join_readings(now, stepwise.reading_at(now, line.value, arrivals))
        update = reading.absorbed(root, sensors)

        def of_run(innovation: Array, seen: Array, usable: Array) -> Array:
            rows = jnp.argsort(~usable)[:most]
            noise = psd.root(now.dense_R[rows[:, None], rows]) * usable[rows, None]
            white = whitening.whiten(innovation[rows], jnp.hstack([seen[rows], noise]))
            return jnp.where(usable, innovation.at[rows].set(white), jnp.nan)

        seen, mean = small.matmul(reading.slope, root), line.value + update.change
        whitened = jax.vmap(of_run, -1, -1)(reading.innovation, seen, reading.usable)
        return (mean, update.root), (whitened, mean)

    whitened, means = stepwise.walk(step, model, ys)
    return stepwise.like_records(whitened, ys), means[-1]
