"""The result of `compare`."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jdkf.core.base import AbstractFilter
from jdkf.core.checks import network_of
from jdkf.evaluation.exact import ExactError
from jdkf.evaluation.monte_carlo import MonteCarloError
from jdkf.report import advice, columns, ranking, scoring, style, topology
from jdkf.report.outputs import plain
from jdkf.report.result import AbstractResult
from jdkf.report.table import Table
from jdkf.report.trial import Trial
from jdkf.scenarios.words import suggestion


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(AbstractResult):
    """Filters side by side, best first. It prints as a table.

    Attributes:
        filters: The filters by name, so that you can take the one you want.
        exact: The `ExactError` of each filter that has one, for the whole state.
        monte_carlo: The `MonteCarloError` of each filter, for the chosen coordinates, unless `runs`
            is zero.
        skipped: The default filters that do not apply, each with the reason.
        names: The names of the nodes.
        steps: The number of steps.
        runs: The number of Monte Carlo runs.
    """

    filters: dict[str, AbstractFilter]
    exact: dict[str, ExactError]
    monte_carlo: dict[str, MonteCarloError]
    skipped: dict[str, str]
    names: tuple[str, ...]
    steps: int
    runs: int
    _trial: Trial
    _rows: list[scoring.Row]

    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON. A figure that is unknown or infinite is `None`."""
        latency, measure = self._trial.scenario.network.latency, self._trial.measure.to_dict()
        head = {"steps": self.steps, "runs": self.runs, "latency": latency, "measure": measure}
        return plain(head | {"nodes": self.names, "filters": self._rows, "skipped": self.skipped})

    def to_frame(self) -> Any:
        """A pandas frame with a row for each filter. NaN marks a figure that it does not have."""
        import pandas as pd

        frame = pd.DataFrame(self._records()).set_index("filter")
        figures = frame.columns.difference(["worst_node", "covariance", "worse_than_local"])
        return frame.astype(dict.fromkeys(figures, float))

    def plot(self, ax: Any = None) -> Any:
        """Draw the error over time and at each node, on a pair of axes. Return the figure."""
        return ranking.plot_course(self._entries(), self.names, self._trial.measure, ax)

    def plot_ranking(self, ax: Any = None) -> Any:
        """Draw a row for each filter, with its mean error and its bound. Return the figure."""
        return ranking.plot_ranking(self._entries(), self._trial.measure, ax)

    def plot_bandwidth(self, ax: Any = None) -> Any:
        """Draw each filter's mean error against the numbers that it sends. Return the figure."""
        return ranking.plot_bandwidth(self._entries(), self._trial.measure, ax)

    def plot_network(self, name: str | None = None, ax: Any = None) -> Any:
        """Draw the network, with one filter's error at each node and its load on each link.

        For a target in the plane, it adds the true path and the estimates of one run.

        Args:
            name: The filter. By default, the one that `to_html` recommends.
            ax: The axes to draw on. With a target, a second shows its path from close by.

        Returns:
            The figure.
        """
        name = self._choice() if name is None else name
        if not isinstance(name, str) or name not in self.filters:
            raise ValueError(
                f"There is no filter {name!r}.{suggestion(str(name), self.filters)} Give one of "
                f"{', '.join(map(repr, self.filters))}."
            )
        filter_, model = self.filters[name], self._trial.scenario.model
        loads = scoring.loads(filter_, model, self.monte_carlo.get(name))
        error = self._entries()[name].at_nodes
        return topology.plot_network(self._trial, name, filter_, error, loads or {}, ax)

    def _overview(self) -> Any:
        """All that ranks the filters, in one figure."""
        figure = style.pyplot().figure(figsize=(11, 8), layout="constrained")
        above, below = (half.subplots(1, 2) for half in figure.subfigures(2, 1))
        self.plot_ranking(above[0])
        self.plot_bandwidth(above[1])
        self.plot(below)
        return figure

    def _measured(self) -> str:
        return f"{self._trial.measure.quantity} {self._trial.measure.when}"

    def _records(self) -> list[dict[str, Any]]:
        return [columns.record(row, self._trial.measure) for row in self._rows]

    def _entries(self) -> dict[str, ranking.Entry]:
        measure, entries = self._trial.measure, {}
        for (name, filter_), record in zip(self.filters.items(), self._records(), strict=True):
            series = measure.series(self.exact.get(name) or self.monte_carlo[name])
            entries[name] = ranking.Entry(
                **{column: record[column] for column in ("mean", "stderr", "bound", "sent")},
                over_time=measure.shown(series.mean(1)),
                at_nodes=np.broadcast_to(measure.shown(measure.over_time(series)), len(self.names)),
                is_baseline=scoring.is_baseline(filter_),
            )
        return entries

    def _central(self) -> list[str]:
        return [name for name, filter_ in self.filters.items() if scoring.is_central(filter_)]

    def _choice(self) -> str:
        return advice.choose(self._records(), self._central())["filter"]

    def _advice(self) -> list[str]:
        return advice.advise(self._records(), self._central(), self._trial.measure.quantity)

    def _pictures(self) -> Iterator[tuple[Any, str]]:
        yield (
            self._overview(),
            "The filters' errors. The scales are set for the filters that compete; one that lies "
            "beyond is named with its error."
            + " Thin bars span two standard errors each way."
            * (len(self.exact) < len(self.filters)),
        )
        yield self.plot_network(), f"The errors and messages of “{self._choice()}” on the network."

    def _table(self) -> Table:
        notes = [f"Skipped {name}: {reason}" for name, reason in self.skipped.items()]
        if some := [name for name, error in self.monte_carlo.items() if error.sent is not None]:
            sometimes = f"Sent only sometimes, so the mean over steps and runs: {', '.join(some)}."
            notes.insert(0, sometimes)
        wholes = {name: "owners" if network_of(f) else "sink" for name, f in self.filters.items()}
        return columns.tabulate(self._rows, self._trial, wholes, notes)
