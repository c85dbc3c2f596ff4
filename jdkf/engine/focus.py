"""Which part of an error Monte Carlo scores: some coordinates, and a mean over the last steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jdkf import _inputs
from jdkf.model import AbstractModel


class Focus(NamedTuple):
    """`None` stands for all coordinates, and for no average.

    Attributes:
        since: The first step of the average, from 0.
    """

    coordinates: tuple[int, ...] | None
    since: Int[Array, ""] | None
    nodes: int


def read_focus(coordinates: Any, average: Any, model: AbstractModel, steps: int) -> Focus | None:
    chosen, window = read_coordinates(coordinates, model.state_size), read_window(average, steps)
    since = None if window is None else jnp.asarray(steps - window, jnp.int32)
    return None if chosen is None and since is None else Focus(chosen, since, model.num_nodes)


def read_coordinates(coordinates: Any, size: int) -> tuple[int, ...] | None:
    if coordinates is None:
        return None
    given = np.atleast_1d(list(coordinates) if np.iterable(coordinates) else coordinates)
    if given.dtype.kind not in "iu" or given.ndim != 1 or not set(given) <= set(range(size)):
        raise ValueError(
            f"coordinates is {coordinates!r}, but it must list some of the numbers 0 to {size - 1}."
        )
    if len(set(given)) < len(given):
        raise ValueError(f"coordinates is {coordinates!r}, which has one of them twice.")
    return tuple(given.tolist())


def read_window(average: Any, steps: int) -> int | None:
    """How many of the last steps are averaged."""
    if average is None or isinstance(average, bool | np.bool_):
        return steps if average else None
    if (window := _inputs.as_count(average, "average")) > steps:
        raise ValueError(f"average is over the last {window:,} steps, but there are {steps:,}.")
    return window
