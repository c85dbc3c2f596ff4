"""Minimising a filter's steady error by gradient."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from jdkf import _inputs
from jdkf._compile import compiled_briefly
from jdkf.core.base import AbstractFilter
from jdkf.evaluation import steady
from jdkf.evaluation.steady import SteadyError
from jdkf.linalg.descent import descend, smooth_max
from jdkf.model import Model

Loss = Callable[[SteadyError], Array]


class Design(eqx.Module):
    """The outcome of `optimize`.

    Attributes:
        filter: The best filter that was found.
        history: The least loss so far: at the start, and after each step. It keeps its last value
            once the search has stopped, so `history[-1]` is the loss of `filter`.
        converged: Whether the loss had stopped falling within `max_steps`.
    """

    filter: AbstractFilter
    history: Float[Array, "steps"]
    converged: Bool[Array, ""]


def optimize(
    filter: AbstractFilter,
    model: Model,
    *,
    loss: str | Loss = "mean",
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 500,
    truth: Model | None = None,
) -> Design:
    """Tune a filter for the least steady error, at the latency of its own network.

    It changes a `WeightedFilter`'s gains and matrix weights, or a `ConsensusFilter`'s weights. The
    result is sparse and unbiased by construction, stable, and no worse than the start. It works
    under `jit` and `vmap`; to differentiate a design's error, use `steady_error` on it.

    Args:
        filter: The start, which must be stable. `WeightedFilter.from_blue` gives a good one.
        model: The model, which must be constant in time.
        loss: `"mean"` or `"worst"` over the nodes' MSE, or a function of a `SteadyError`.
        optimizer: Any optax optimiser; L-BFGS by default. It sees the loss relative to the start's.
        max_steps: The most steps to take.
        truth: The model that really generates the data, if it differs.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=1, C=[1], R=2, x0=0, P0=1)
        >>> start = jdkf.WeightedFilter(jdkf.Network.path(1), gains=[0.9], weights={})
        >>> print(f"{jdkf.optimize(start, model).filter.gains[0][0, 0]:.2f}")
        0.50
    """
    model, truth = steady.admit([filter], model, truth, "optimize")
    if not callable(loss) and not (isinstance(loss, str) and loss in ("mean", "worst")):
        raise ValueError(f'loss must be "mean", "worst" or a function, not {loss!r}.')
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError("optimizer must be an optax optimiser, such as optax.adam(1e-3).")
    max_steps = _inputs.as_count(max_steps, "max_steps")
    design = _optimize(filter, model, truth, loss, optimizer, max_steps)
    if not _inputs.is_traced(design) and not np.isfinite(design.history[-1]):
        raise ValueError(
            "optimize needs a stable start with a finite loss. steady_error says which nodes "
            "diverge, and WeightedFilter.from_blue gives a stable filter."
        )
    return design


def _scores(loss: str | Loss, error: SteadyError) -> tuple[Array, Array]:
    """What to descend on, and the loss itself."""
    if loss == "worst":
        return smooth_max(error.mse), error.mse.max()
    value = jnp.asarray(loss(error) if callable(loss) else error.mse.mean(), error.mse.dtype)
    if value.ndim:
        raise ValueError(f"loss must return one number, but it returns shape {value.shape}.")
    return value, value


@compiled_briefly
def _optimize(
    start: AbstractFilter,
    model: Model,
    truth: Model | None,
    loss: str | Loss,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
) -> Design:
    def objective(parameters: Any) -> tuple[Array, Array]:
        error = steady.limit_error(start._with_parameters(parameters), model, truth)
        smooth, value = _scores(loss, error)
        return jnp.where(error.converged, smooth, jnp.inf), value

    parameters = jax.tree.map(lambda array: array.astype(model.dtype), start._parameters())
    best, history, converged = descend(objective, parameters, optimizer, max_steps)
    return Design(start._with_parameters(best), history, converged)
