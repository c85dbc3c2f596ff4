"""The result of `sweep`."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jdkf.report import scale, style, table
from jdkf.report.measure import Measure
from jdkf.report.outputs import plain
from jdkf.report.result import AbstractResult
from jdkf.scenarios.text import listed


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(AbstractResult):
    """Filters' errors at each value of one quantity. It prints as a table.

    Attributes:
        label: What the values are.
        values: The values, in the order given.
        mean: Each filter's MSE or RMSE over the nodes, by name. It is `inf` where a node diverges.
        stderr: The standard errors of `mean`, which are zero where it is exact.
    """

    label: str
    values: tuple[Any, ...]
    mean: dict[str, Float[np.ndarray, "values"]]
    stderr: dict[str, Float[np.ndarray, "values"]]
    _measure: Measure
    _runs: int
    _repeats: int
    _baselines: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON. A figure that is infinite is `None`."""
        filters = [
            {"name": name, "mean": mean.tolist(), "stderr": self.stderr[name].tolist()}
            for name, mean in self.mean.items()
        ]
        head = {"label": self.label, "values": self.values, "steps": self._measure.steps}
        effort = {"runs": self._runs, "repeats": self._repeats}
        return plain(head | effort | {"measure": self._measure.to_dict(), "filters": filters})

    def to_frame(self) -> Any:
        """A pandas frame of `mean` and `stderr`, indexed by the filter and the value."""
        import pandas as pd

        columns = {"mean": self.mean, "stderr": self.stderr}
        level = self.label + " value" * (self.label in ("filter", *columns))
        index = pd.MultiIndex.from_product([list(self.mean), self.values], names=["filter", level])
        return pd.DataFrame({k: np.concatenate([*v.values()]) for k, v in columns.items()}, index)

    def plot(self, ax: Any = None) -> Any:
        """Draw each error against the values, with two standard errors. Return the figure."""
        (ax,), looks, lines = style.axes(ax, 1, 1, (7.5, 4.2)), style.looks(self.mean), {}
        x, ordered = self._abscissa(ax)
        order = np.argsort(x)
        typical = {name: _typical(mean) for name, mean in self.mean.items()}
        seen = self._in_view(typical)
        spans: list[np.ndarray] = []
        for name in sorted(typical, key=typical.__getitem__):
            mean, look = self.mean[name][order], looks[name]
            reach = np.nan_to_num(2 * self.stderr[name][order], posinf=0)
            ends = np.maximum(mean - reach, mean / scale.WIDE), mean + reach
            look = look if ordered else style.point(look)
            label = scale.label(name, typical[name], seen)
            label += ", diverges in part" * bool(np.isinf(mean).any() and np.isfinite(mean).any())
            (lines[label],) = ax.plot(x[order], mean, **look)
            if (bars := reach > 0).any():
                lengths = abs(np.array(ends)[:, bars] - mean[bars])
                options = {"ecolor": look["color"], "elinewidth": 1, "capsize": 2.5}
                ax.errorbar(x[order][bars], mean[bars], lengths, fmt="none", **options)
            spans += ends if name in seen else ()
        scale.fit(ax, spans)
        measure = self._measure
        style.label(ax, f"All nodes, {measure.when}", self.label, measure.quantity)
        style.legend(ax, lines, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax.figure

    def _in_view(self, typical: dict[str, float]) -> list[str]:
        """Those that compete, and any that lie within the range that these sweep."""
        seen = scale.in_view(typical, self._baselines)
        swept = np.concatenate([[], *(self.mean[name] for name in seen)])
        swept = swept[np.isfinite(swept)]
        low, high = swept.min(initial=np.inf), swept.max(initial=0)
        return [name for name, each in typical.items() if name in seen or low <= each <= high]

    def _abscissa(self, ax: Any) -> tuple[np.ndarray, bool]:
        """Where the values stand on the axis, and whether lines between them mean anything."""
        ordered = not any(isinstance(value, str) for value in self.values)
        measured = ordered and np.isfinite(self.values).all()
        x = np.array(self.values, float) if ordered else np.arange(len(self.values))
        x = x if measured else x.argsort().argsort()
        if measured and 0 < 30 * x.min() < x.max():
            ax.set_xscale("log")
        places = np.unique(ax.xaxis.get_transform().transform(x))
        if not measured or (np.diff(places) > 0.08 * np.ptp(places)).all():
            ax.set_xticks(x, map(style.printable, self._words()), parse_math=False)
            ax.set_xticks([], minor=True)
        return x, ordered

    def _words(self) -> list[str]:
        return [f"{value:g}" if isinstance(value, float) else str(value) for value in self.values]

    def _measured(self) -> str:
        return f"{self._measure.quantity} {self._measure.when}"

    def _table(self) -> table.Table:
        body = [
            [value, *(table.with_stderr(self.mean[n][i], self.stderr[n][i]) for n in self.mean)]
            for i, value in enumerate(self._words())
        ]
        runs = f"{self._runs:,} runs"
        if self._repeats > 1:
            note = f"Means and standard errors over {self._repeats} random cases at each value."
            note += f" Where a case has no exact figure, it has {runs}." * bool(self._runs)
        elif self._runs:
            note = f"A figure with a standard error is from {runs}. The others are exact."
        else:
            note = "All figures are exact."
        title = f"Mean {self._measure.quantity} {self._measure.when}, against {self.label}"
        return table.Table(title, [self.label, *self.mean], body, [note])

    def _advice(self) -> list[str]:
        rivals = [name for name in self.mean if name not in self._baselines] or list(self.mean)
        errors = np.array([self.mean[name] for name in rivals])
        wins: dict[str, list[str]] = {}
        for value, at_value in zip(self._words(), errors.T, strict=True):
            if np.isfinite(at_value).any():
                wins.setdefault(rivals[at_value.argmin()], []).append(value)
        if not wins:
            return [f"Every filter diverges at every value of {self.label}."]
        where = [f"“{name}” at {self.label} = {listed(at, 6)}" for name, at in wins.items()]
        aside = ", ".join(name for name in self.mean if name not in rivals)
        notes = [f"That leaves aside the baselines: {aside}."] * bool(aside)
        return [f"The least {self._measure.quantity} is that of {'; '.join(where)}.", *notes]

    def _pictures(self) -> Iterator[tuple[Any, str]]:
        yield (
            self.plot(),
            f"The error against {self.label}. Bars span two standard errors each way. A filter "
            "that lies off the scale is named with its median error.",
        )


def _typical(errors: np.ndarray) -> float:
    finite = errors[np.isfinite(errors)]
    return float(np.median(finite)) if finite.size else np.inf
