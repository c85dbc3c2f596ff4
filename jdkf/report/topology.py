"""The picture of a network: error at the nodes, and load and loss on the links."""

from typing import Any

import numpy as np

from jdkf.core.base import AbstractFilter
from jdkf.core.checks import network_of
from jdkf.network import Network
from jdkf.report import callouts, paths, placement, scale, style
from jdkf.report.table import count
from jdkf.report.trial import Trial

MOST_NAMED, MOST_CALLED_OUT = 60, 16
Loads = dict[tuple[int, int], float]


def plot_network(
    trial: Trial, name: str, filter_: AbstractFilter, error: np.ndarray, loads: Loads, ax: Any
) -> Any:
    scenario, measure = trial.scenario, trial.measure
    network, plane = network_of(filter_) or scenario.network, paths.plane_of(scenario)
    points = placement.places(network.graph, scenario.positions)
    views = 1 if plane is None else 2 if ax is None else min(np.size(ax), 2)
    panels = style.axes(ax, 1, views, (11, 5.6) if views == 2 else _size(points))
    ax, blind = panels[0], _blind(trial)
    if senders := [link for link, load in loads.items() if link[1] == len(points) and load]:
        sink = placement.free_place(points)
        key = _links(
            ax, Network(len(points) + 1, senders, directed=True), np.r_[points, [sink]], loads
        )
        (key["sink"],) = ax.plot(*sink, "D", color="black", markersize=8, zorder=5)
    else:
        key = _links(ax, network, points, loads)
    if plane is not None:
        states, ys, estimate = trial.one_run(filter_)
        seen = np.isfinite(ys).any(0)
        blind |= np.bincount(scenario.model.rows.owner, seen, len(points)) == 0
        key |= paths.draw(panels, scenario, plane, states, estimate, int(error.argmax()))
        if views == 2 and np.ptp(points, axis=0).any():
            # The second panel has the whole path, so this one keeps to the network.
            ax.dataLim.update_from_data_xy(points, ignore=True)
    key |= _nodes(ax, points, error, blind, f"{measure.quantity} {measure.when}")
    if blind.any():
        words = "blind: measures nothing" if plane is None else "blind throughout this run"
        (key[words],) = ax.plot([], [], "s", color="black", markerfacecolor="white")
    ax.set_aspect("equal", "datalim")
    ax.margins(0.08)
    ax.grid(False)
    if scenario.positions is None:
        ax.set_axis_off()
    style.label(ax, name)
    below = -0.02 if scenario.positions is None else -0.12
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, below), "frameon": False}
    style.legend(ax, key, ncols=2, **place)
    _name(ax, scenario.names, points)
    return ax.figure


def _name(ax: Any, names: tuple[str, ...], points: np.ndarray) -> None:
    if len(points) <= MOST_CALLED_OUT and max(map(len, names)) > 3:
        # The limits follow from the layout.
        ax.figure.figure.draw_without_rendering()
        callouts.name_points(ax, dict(zip(names, points, strict=True)))
    elif len(points) <= MOST_NAMED:
        size, shift = ("small", 6) if len(points) <= 25 else ("xx-small", 3)
        for node, point in zip(names, points, strict=True):
            words = ax.annotate(
                "", point, (shift, shift), textcoords="offset points", size=size, zorder=6
            )
            words.set(text=style.printable(node), parse_math=False, path_effects=style.halo())


def _size(points: np.ndarray) -> tuple[float, float]:
    width, height = np.ptp(points, axis=0)
    inches = 6.5 if len(points) <= 25 else 9.0
    return inches, float(np.clip((inches - 1.3) * height / (width or 1), 1.6, inches - 2.3)) + 1.2


def _blind(trial: Trial) -> np.ndarray:
    """The nodes that measure nothing, whatever the state."""
    model = trial.scenario.truth or trial.scenario.model
    reads = np.ones(model.measurement_size, bool)
    if model.is_linear:
        reads &= np.asarray(model.C.stacked).reshape(-1, len(reads), model.state_size).any((0, 2))
    if trial.observed is not None:
        reads &= np.asarray(trial.observed).any(0)
    if trial.missing is not None:
        reads &= np.asarray(trial.missing) < 1
    return np.bincount(model.rows.owner, reads, model.num_nodes) == 0


def _nodes(ax: Any, points: Any, error: Any, blind: Any, label: str) -> dict[str, Any]:
    from matplotlib import colors, ticker

    sound = np.isfinite(error)
    low, high = (error[sound].min(), error[sound].max()) if sound.any() else (0, 1)
    if high - low <= 1e-3 * high:
        low, high = 0.9 * low, 1.1 * high or 1
    wide = low > 0 and high > scale.WIDE * low
    look = {"s": float(np.clip(2400 / len(points), 12, 150)), "edgecolors": "black", "zorder": 5}
    shades = {"norm": (colors.LogNorm if wide else colors.Normalize)(low, high), "cmap": "viridis"}
    for marker, some in (("o", sound & ~blind), ("s", sound & blind)):
        dots = ax.scatter(*points[some].T, c=error[some], marker=marker, lw=0.6, **look, **shades)
    bar = ax.figure.colorbar(dots, ax=ax, shrink=0.85, aspect=28, pad=0.02, format="%g")
    if wide:
        bar.set_ticks(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        bar.minorticks_off()
    bar.set_label(style.printable(label), parse_math=False)
    if sound.all():
        return {}
    return {"diverges": ax.scatter(*points[~sound].T, c="red", marker="X", **look)}


def _links(ax: Any, network: Network, points: Any, loads: Loads) -> dict[str, Any]:
    """Width shows load and colour loss. A two-way link shows its worse direction."""
    from matplotlib import collections, colors

    if not (edges := len(network.edges)):
        return {}
    load = np.array([loads.get((i, j), 0) for i, j in network.links.tolist()], float)
    loss = np.zeros(len(load)) if network.loss is None else np.asarray(network.loss, float)
    load, loss = (each.reshape(-1, edges).max(0) for each in (load, loss))
    most = load[np.isfinite(load)].max(initial=0) or 1
    reds = colors.LinearSegmentedColormap.from_list("loss", ["0.7", "#D55E00"])
    widest = 3.5 if np.unique(load).size > 1 else 1.4

    def width(load: Any) -> Any:
        return 0.5 + (widest - 0.5) * np.minimum(load / most, 1)

    def colour(chance: Any) -> Any:
        return reds(chance / max(loss.max(), 1e-9))

    ends, look = points[network.edges], {"colors": colour(loss), "linewidths": width(load)}
    ax.add_collection(collections.LineCollection(list(ends), zorder=1, **look))
    for (tail, head), shade in zip(ends, colour(loss), strict=True) if network.directed else ():
        arrow = {"arrowstyle": "-|>", "color": shade, "linewidth": 0, "mutation_scale": 16}
        ax.annotate("", 0.25 * tail + 0.75 * head, tail, arrowprops=arrow, zorder=1)
    key = {}
    for each in sorted({load.min(), load.max()}):
        words = f"{count(each)} number{'s' * int(each != 1)} per step" if each else "link not used"
        (key[words],) = ax.plot([], [], color=colour(loss.min()), linewidth=width(each))
    for each in sorted({loss.min(), loss.max()}) if loss.any() else ():
        (key[f"{100 * each:.3g}% lost"],) = ax.plot([], [], color=colour(each), linewidth=2)
    return key
