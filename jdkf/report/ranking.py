"""The plots of a comparison: by rank, against what is sent, over time and at each node."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jdkf.report import callouts, scale, style
from jdkf.report.measure import Measure
from jdkf.report.table import count, figure

MOST_LABELS = 30


class Entry(NamedTuple):
    """One filter's figures, in the unit that is shown."""

    mean: float
    stderr: float
    bound: float | None
    sent: float | None
    over_time: Float[np.ndarray, "steps"]
    at_nodes: Float[np.ndarray, "nodes"]
    is_baseline: bool

    @property
    def interval(self) -> list[float]:
        reach = 2 * self.stderr if np.isfinite(self.stderr) else 0
        return [max(self.mean - reach, self.mean / scale.WIDE), self.mean + reach]


Entries = dict[str, Entry]


def _in_view(entries: Entries) -> Entries:
    baselines = [name for name, entry in entries.items() if entry.is_baseline]
    means = {name: entry.mean for name, entry in entries.items()}
    return {name: entries[name] for name in scale.in_view(means, baselines)}


def plot_ranking(entries: Entries, measure: Measure, ax: Any) -> Any:
    (ax,) = style.axes(ax, 1, 1, (6, 1.3 + 0.27 * len(entries)))
    looks, seen = style.looks(entries), _in_view(entries)
    least = min((entry.mean for entry in seen.values()), default=0)
    bounds = [e.bound for e in seen.values() if e.bound and e.bound > least / scale.WIDE]
    scale.fit(ax, [bounds, *(entry.interval for entry in seen.values())], "x")
    for row, (name, entry) in enumerate(entries.items()):
        colour = looks[name]["color"]
        if name not in seen:
            side, words = (0, "← {}") if entry.mean < least else (1, "{} →")
            place = {"transform": ax.get_yaxis_transform(), "ha": ("left", "right")[side]}
            words = words.format("off the scale")
            ax.text(0.01 + 0.98 * side, row, words, va="center", color="0.4", size="small", **place)
            continue
        if entry.bound in bounds:
            ax.plot([entry.bound, entry.mean], [row, row], color=colour, alpha=0.25, linewidth=4)
            ax.plot(entry.bound, row, "|", color="black", markersize=11)
        if entry.stderr:
            ax.plot(entry.interval, [row, row], color=colour, linewidth=1.5)
        ax.plot(entry.mean, row, **style.point(looks[name]))
    rows = range(len(entries))
    ax.set_yticks(rows, map(style.printable, entries), parse_math=False)
    ax.set_ylim(len(entries) - 0.4, -0.6)
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(rows, [figure(entry.mean, 3) for entry in entries.values()])
    for side in (ax, figures):
        side.tick_params(axis="y", length=0)
    style.label(ax, f"All nodes, {measure.when}", x=measure.quantity)
    if bounds:
        style.footnote(ax, "A stroke marks the bound for the filter's own rounds.")
    return ax.figure


def plot_bandwidth(entries: Entries, measure: Measure, ax: Any) -> Any:
    (ax,) = style.axes(ax, 1, 1, (6.5, 4.2))
    looks, seen = style.looks(entries), _in_view(entries)
    known = {n: e for n, e in entries.items() if e.sent is not None and np.isfinite(e.sent)}
    drawn = {name: entry for name, entry in known.items() if name in seen}
    scale.fit(ax, [entry.interval for entry in drawn.values()])
    _loads(ax, sorted({0, *(entry.sent or 0 for entry in drawn.values())}))
    for name, entry in drawn.items():
        ax.plot(entry.sent, entry.mean, **style.point(looks[name]))
        if entry.stderr:
            ax.vlines(entry.sent, *entry.interval, color=looks[name]["color"], linewidth=1.2)
    callouts.name_points(ax, {name: (entry.sent, entry.mean) for name, entry in drawn.items()})
    style.label(ax, "Error against what is sent", y=measure.quantity)
    rest = [
        f"{name} ({figure(e.mean, 3)}, sends {count(e.sent) if name in known else '?'})"
        for name, e in entries.items()
        if name not in drawn
    ]
    ax.set_xlabel("numbers per step on the busiest link")
    if rest:
        style.footnote(ax, f"Not shown: {', '.join(rest)}")
    return ax.figure


def _loads(ax: Any, loads: list[float]) -> None:
    """An x axis with ticks at these loads, as far as they fit, and room for names on the right."""
    if len(loads) > 1 and loads[-1] > 16 * loads[1]:
        ax.set_xscale("symlog", linthresh=loads[1], linscale=0.5, base=2)
    to_axis = ax.xaxis.get_transform()
    places = to_axis.transform(np.array(loads, float))
    width, shown = places[-1] or 1, [0]
    for i, place in enumerate(places):
        shown += [i] * bool(place - places[shown[-1]] > 0.08 * width)
    ax.set_xticks([loads[i] for i in shown], [count(loads[i]) for i in shown])
    ax.set_xticks([], minor=True)
    ax.set_xlim(to_axis.inverted().transform([-0.05 * width, 1.35 * width]))


def plot_course(entries: Entries, nodes: tuple[str, ...], measure: Measure, ax: Any) -> Any:
    over_time, per_node = style.axes(ax, 1, 2, (11, 4.2))
    looks, seen, lines = style.looks(entries), _in_view(entries), {}
    steps, stride = np.arange(1, measure.steps + 1), max(measure.steps // 5, 1)
    # Within a node's column the filters stand side by side, best first.
    shifts = dict(zip(seen, np.linspace(-0.45, 0.45, len(seen) + 2)[1:-1], strict=True))
    for i, (name, entry) in enumerate(entries.items()):
        marks = (i * stride // len(entries), stride)
        (line,) = over_time.plot(steps, entry.over_time, markevery=marks, **looks[name])
        lines[scale.label(name, entry.mean, seen)] = line
        look = style.point(looks[name], 4.5 if len(nodes) * len(seen) < 120 else 3)
        per_node.plot(np.arange(len(nodes)) + shifts.get(name, 0), entry.at_nodes, **look)
    # The first steps only show the prior.
    settled = [entry.over_time[measure.steps // 10 :] for entry in seen.values()]
    spread = [entry.at_nodes for entry in seen.values()]
    shared = over_time.get_shared_y_axes().joined(over_time, per_node)
    scale.fit(over_time, settled + spread * shared, margin=0.12)
    scale.fit(per_node, spread + settled * shared)
    if 1 < measure.window < measure.steps:
        over_time.axvspan(steps[-measure.window], steps[-1], color="0.94", zorder=0)
    over_time.xaxis.get_major_locator().set_params(integer=True)
    style.label(over_time, "All nodes, over time", x="step", y=measure.quantity)
    style.label(per_node, f"Each node, {measure.when}", x="node", y=measure.quantity)
    _columns(per_node, nodes)
    style.legend(per_node, lines, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return over_time.figure


def _columns(ax: Any, nodes: tuple[str, ...]) -> None:
    stride = 1 if len(nodes) <= MOST_LABELS else -(-2 * len(nodes) // MOST_LABELS)
    places = range(0, len(nodes), stride)
    labels = [style.printable(nodes[place]) for place in places]
    crowded = len(labels) * max(map(len, labels)) > 45
    ax.set_xticks(places, labels, parse_math=False, rotation=90 * crowded)
    ax.set_xlim(-0.5, len(nodes) - 0.5)
    ax.grid(False, axis="x")
    for place in places[1::2] if stride == 1 else ():
        ax.axvspan(place - 0.5, place + 0.5, color="0.95", linewidth=0, zorder=0)
