"""What both routes to a design are given, and how they work in stages."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jdkf import _inputs, _threads
from jdkf._compile import compiled
from jdkf.core.base import AbstractFilter
from jdkf.engine.conditions import Conditions
from jdkf.engine.noise import Source
from jdkf.evaluation.steady import SteadyError
from jdkf.linalg.descent import smooth_max
from jdkf.model import Model

Loss = Callable[[SteadyError], Array]
State = TypeVar("State")


class Task(NamedTuple):
    """`truths` is `None`, or models stacked along a first axis. So are their `sources`.

    `steps` is the length of the runs whose mean error counts, or `None` for the steady error.
    """

    start: AbstractFilter
    model: Model
    truths: Model | None
    conditions: Conditions
    loss: str | Loss
    optimizer: optax.GradientTransformation | None
    steps: int | None = None
    sources: Source | None = None

    def scores(self, error: SteadyError) -> tuple[Array, Array]:
        """What to descend on, and the loss itself."""
        if self.loss == "worst":
            return smooth_max(error.mse), error.mse.max()
        value = self.loss(error) if callable(self.loss) else error.mse.mean()
        value = jnp.asarray(value, error.mse.dtype)
        if value.ndim:
            raise ValueError(f"loss must return one number, but it returns shape {value.shape}.")
        return value, value

    def for_truths(self, function: Callable[..., Any], *each: Any) -> Any:
        """`function(truth, *each)` for every truth, along a first axis like that of `each`."""
        if self.truths is None:
            result = function(None, *jax.tree.map(lambda x: x[0], each))
            return jax.tree.map(lambda x: x[None], result)
        return jax.lax.map(lambda given: function(*given), (self.truths, *each))


@compiled
def build_filter(task: Task, cov: Array, point: Any) -> AbstractFilter:
    """The filter at a point of the search. `cov` is the start's error, which sets the units."""
    return task.start.free_parameters(task.model, cov)[1](point)


def in_stages(
    stage: Callable[[State], State], finished: Callable[[State], Array], state: State
) -> State:
    """Repeat `stage`. Outside a trace, Python gets control between stages, and sees Ctrl-C."""
    if _inputs.in_trace(state):
        return jax.lax.while_loop(lambda state: ~finished(state), stage, state)
    while not finished(state):
        _threads.stop_if_abandoned()
        state = stage(state)
    return state


def choose(first: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b) if eqx.is_array(a) else a, one, other)
