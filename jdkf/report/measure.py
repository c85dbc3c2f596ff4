"""What counts as the error: which coordinates, over which steps, and whether its root is shown."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jdkf import _inputs
from jdkf.engine import focus
from jdkf.evaluation.exact import ExactError
from jdkf.evaluation.monte_carlo import MonteCarloError
from jdkf.scenarios import text
from jdkf.scenarios.words import suggestion

Error = ExactError | MonteCarloError


class Measure(NamedTuple):
    """Squares are averaged over steps, runs and nodes first. Only `shown` takes a root.

    Attributes:
        coordinates: The numbers of those that count, or `None` for all.
        names: The names of those that count.
        window: How many of the last steps are averaged.
    """

    coordinates: tuple[int, ...] | None
    names: tuple[str, ...]
    steps: int
    window: int
    rmse: bool

    @classmethod
    def of(
        cls, known: tuple[str, ...], steps: int, coordinates: Any, average: Any, rmse: bool
    ) -> "Measure":
        """`known` names the whole state, and `coordinates` may hold those names."""
        if isinstance(coordinates, str):
            coordinates = (
                [coordinates] if coordinates in known else coordinates.replace(" ", "").split(",")
            )
        if np.iterable(coordinates):
            coordinates = [_number(each, known) for each in coordinates]
        chosen = focus.read_coordinates(coordinates, len(known))
        names = known if chosen is None else tuple(known[i] for i in chosen)
        return cls(chosen, names, steps, focus.read_window(average, steps) or 1, bool(rmse))

    @property
    def sampling(self) -> dict[str, Any]:
        """The options with which `monte_carlo` scores this measure."""
        return {"coordinates": self.coordinates, "average": self.window > 1 and self.window}

    @property
    def unit(self) -> str:
        return "RMSE" if self.rmse else "MSE"

    @property
    def quantity(self) -> str:
        of = "" if self.coordinates is None else f" of {text.listed(list(self.names), 4)}"
        return self.unit + of

    @property
    def when(self) -> str:
        first = self.steps - self.window + 1
        return f"at step {first}" if self.window == 1 else f"over steps {first} to {self.steps}"

    def to_dict(self) -> dict[str, Any]:
        return {"coordinates": self.names, "average": self.window, "rmse": self.rmse}

    def series(self, error: Error) -> Float[np.ndarray, "steps nodes"]:
        """The MSE at every step. Monte Carlo has already left out the other coordinates."""
        mse = np.asarray(error.mse, float)
        if self.coordinates is None or isinstance(error, MonteCarloError):
            return mse
        offset = np.asarray(error.bias, float)[..., self.coordinates] ** 2
        return np.where(np.isinf(mse), np.inf, self.variance(error.cov) + offset.sum(-1))

    def variance(self, cov: Any) -> Float[np.ndarray, "steps nodes"]:
        diagonal = np.einsum("...ii->...i", np.asarray(cov)).astype(float)
        return diagonal[..., self.coordinates or slice(None)].sum(-1)

    def over_time(self, series: Any) -> np.ndarray:
        return np.asarray(series, float)[-self.window :].mean(0)

    def mse(self, error: Error) -> Float[np.ndarray, "nodes"]:
        return self.over_time(self.series(error))

    def stderr(self, error: MonteCarloError) -> tuple[Float[np.ndarray, "nodes"], float]:
        """The standard errors of `mse`, and of its mean over the nodes."""
        if self.window == 1:
            return self.over_time(error.mse_stderr), float(self.over_time(error.mean_stderr))
        return np.asarray(error.average_stderr, float), float(np.asarray(error.mean_average_stderr))

    def shown(self, mse: Any) -> Any:
        """An MSE, or a ratio of two, as the reader wants it."""
        return mse**0.5 if self.rmse and mse is not None else mse

    def shown_stderr(self, mse: float, stderr: float) -> float:
        """That of a root is right to first order."""
        return stderr / (2 * mse**0.5) if self.rmse and 0 < mse < np.inf else stderr


def _number(coordinate: Any, known: tuple[str, ...]) -> Any:
    if not isinstance(coordinate, str):
        return coordinate
    if (name := _inputs.normal_form(coordinate)) in known:
        return known.index(name)
    if name.isdecimal():
        return int(name)
    raise ValueError(
        f"There is no coordinate {name!r}.{suggestion(name, known)} The state has "
        f"{text.listed(list(known), 8)}."
    )
