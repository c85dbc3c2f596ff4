"""The result of `compare`, and its forms as text, HTML and plain data."""

import dataclasses
import functools
import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from rich.cells import cell_len

from jdkf.core.base import AbstractFilter
from jdkf.core.checks import network_of
from jdkf.evaluation.exact import ExactError
from jdkf.evaluation.monte_carlo import MonteCarloError
from jdkf.report import curves
from jdkf.report.style import printable

TAILS = {
    "median": "of the squared error over the runs, averaged over the nodes.",
    "lost": "the share of runs whose error is over ten times what the node claims.",
    "rejected": "the share of measurements that the gate turns away.",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Filters side by side at the last step, best first. It prints as a table.

    Attributes:
        filters: The filters by name, so that you can take the one you want.
        exact: The `ExactError` of each filter that has one.
        monte_carlo: The `MonteCarloError` of each filter, unless `runs` is zero.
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
    _latency: int
    _rows: list[dict[str, Any]]
    _setting: Sequence[str] = ()

    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON. A figure that is unknown or infinite is `None`."""
        head = {"steps": self.steps, "runs": self.runs, "latency": self._latency}
        return plain(head | {"nodes": self.names, "filters": self._rows, "skipped": self.skipped})

    def plot(self, ax: Any = None) -> Any:
        """Draw the MSE over time and at each node, on a pair of axes. Return the figure."""
        errors: dict[str, Any] = {**self.monte_carlo, **self.exact}
        mse = {name: np.asarray(errors[name].mse) for name in self.filters}
        return curves.plot_mse(mse, self.names, ax)

    def plot_bandwidth(self, ax: Any = None) -> Any:
        """Draw each filter's mean MSE against the numbers that it sends. Return the figure."""
        points = {row["name"]: (row["bandwidth"], row["mean_mse"]) for row in self._rows}
        return curves.plot_bandwidth(points, ax)

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]

        def line(cells: list[str]) -> str:
            gaps = [" " * (width - cell_len(c)) for c, width in zip(cells, widths, strict=True)]
            words = (
                c + gap if _is_text(name) else gap + c
                for c, gap, name in zip(cells, gaps, table[0], strict=True)
            )
            return "  ".join(words).rstrip()

        rule = "-" * (sum(widths) + 2 * len(widths) - 2)
        return "\n".join(
            [self._title(), "", line(table[0]), rule, *map(line, table[1:]), "", *self._notes()]
        )

    def _repr_html_(self) -> str:
        def text(words: str) -> str:
            # Jupyter would read text between dollar signs as mathematics.
            return html.escape(words).replace("$", "<span>$</span>")

        def row(cells: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{text(cell)}</{tag}>' for cell in cells)}</tr>"

        head, *body = self._table()
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table><caption>{text(self._title())}</caption>"
            f"<thead>{row(head, 'th')}</thead><tbody>{''.join(row(cells, 'td') for cells in body)}"
            f"</tbody></table><p>{'<br>'.join(map(text, self._notes()))}</p></div>"
        )

    def _common_latency(self) -> int | None:
        """The latency of every filter that uses the links, if they all have the same."""
        used = {row["latency"] for row in self._rows} - {None} or {self._latency}
        return used.pop() if len(used) == 1 else None

    def _title(self) -> str:
        latency = self._common_latency()
        facts = [f"{len(self.names)} nodes", *[f"latency {latency}"] * (latency is not None)]
        facts += [*self._setting, *[f"{self.runs:,} runs"] * bool(self.runs)]
        return f"MSE at step {self.steps}: {', '.join(facts)}"

    def _table(self) -> list[list[str]]:
        def sampled(row: dict[str, Any]) -> str:
            figures = row["monte_carlo"]
            if figures is None or row["diverges"]:
                return "-"
            return f"{figure(figures['mean_mse'])} +-{figure(figures['mean_stderr'], 2)}"

        def tail(row: dict[str, Any], name: str) -> str:
            value = (row["monte_carlo"] or {}).get(name)
            return figure(value) if value is None or name == "median" else f"{value:.1%}"

        columns: dict[str, Any] = {
            "filter": lambda row: printable(row["name"]) + " *" * bool(row["worse_than_local_at"]),
            "mean": lambda row: figure(row["mean_mse"]),
            "worst": lambda row: figure(row["worst_mse"]),
            "at": lambda row: printable(row["worst_node"] or self._whole(row["name"])),
            "Monte Carlo": sampled,
            **{name: functools.partial(tail, name=name) for name in self._tails()},
            "/bound": lambda row: figure(row["bound_ratio"], 3),
            "latency": lambda row: _count(row["latency"]),
            "rounds": lambda row: _count(row["rounds"]),
            "sent": lambda row: _count(row["bandwidth"]),
            "NEES": lambda row: figure(row["nees"], 3),
            "covariance": lambda row: row["covariance"] or "-",
        }
        if not self.runs:
            del columns["Monte Carlo"]
        if self._common_latency() is not None:
            del columns["latency"]
        if all(row["rounds"] in (None, 1) for row in self._rows):
            del columns["rounds"]
        return [list(columns), *([cell(row) for cell in columns.values()] for row in self._rows)]

    def _whole(self, name: str) -> str:
        """Where the one estimate of a filter is: in pieces at its nodes, or at a sink."""
        return "owners" if network_of(self.filters[name]) else "sink"

    def _tails(self) -> list[str]:
        return [name for name in TAILS if any(name in (r["monte_carlo"] or {}) for r in self._rows)]

    def _notes(self) -> list[str]:
        notes = [
            "mean, worst: over the nodes. /bound: the mean over its Cramer-Rao bound.",
            "sent: numbers per step on the busiest link. NEES: per coordinate, so 1 is honest.",
            *(f"{name}: {TAILS[name]}" for name in self._tails()),
        ]
        if sampled := [name for name in self.filters if name not in self.exact]:
            notes.append(f"No exact figure, so from Monte Carlo: {', '.join(sampled)}.")
        if apart := [row["name"] for row in self._rows if row["own_network"]]:
            notes.append(f"On a network of its own, with other links or loss: {', '.join(apart)}.")
        if some := [name for name, error in self.monte_carlo.items() if error.sent is not None]:
            notes.append(
                f"Sent only sometimes, so the mean over steps and runs: {', '.join(some)}."
            )
        for row in self._rows:
            if nodes := row["worse_than_local_at"]:
                where = ", ".join(nodes[:8]) + f" and {len(nodes) - 8} more" * (len(nodes) > 8)
                extent = "on average, and at" if row["worse_than_local"] else "at"
                notes.append(f"* {row['name']} is worse than not communicating {extent} {where}.")
        notes += [f"Skipped {name}: {reason}" for name, reason in self.skipped.items()]
        return [printable(note) for note in notes]


def _is_text(column: str) -> bool:
    return column in ("filter", "at", "covariance")


def _count(value: float | None) -> str:
    return "-" if value is None else f"{value:g}" if value % 1 == 0 else f"{value:.3g}"


def figure(value: float | None, digits: int = 4) -> str:
    if value is None or math.isinf(value):
        return "-" if value is None else "diverges"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= value < 1e7 else f"{value:#.{digits}g}"


def plain(value: Any) -> Any:
    """Valid JSON data, with `None` for what is infinite."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
