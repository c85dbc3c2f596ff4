"""A log's estimates as a picture: the track in the plane, and each coordinate over time."""

from typing import Any

import numpy as np

from jdkf.model import Model
from jdkf.motion import RandomWalk
from jdkf.report import style
from jdkf.report.replay import BAND, Replay
from jdkf.scenarios.models import motion_of

MOST_PANELS, MOST_NODES, MOST_POINTS = 16, 8, 20_000
BLUE, ORANGE = style.COLOURS[4], style.COLOURS[2]
NODE_COLOURS = [style.COLOURS[i] for i in (4, 7, 5, 6, 3, 8, 9, 10)]
TRUTH = {"color": "black", "linestyle": "--", "linewidth": 0.8, "zorder": 4}


def plot_replay(replay: Replay) -> Any:
    """Each coordinate over time or, for a target in space, its track beside its position."""
    plt, axes = style.pyplot(), _spatial_axes(replay)
    count = axes or min(replay.mean.shape[-1], MOST_PANELS)
    columns = 1 if count <= 4 else 2
    rows = -(-count // columns)
    size = (13, 6) if axes else (7 + 3 * columns, 1.5 + 1.7 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(rows, columns + bool(axes))
    handles = _track(figure.add_subplot(grid[:, 0]), replay) if axes else {}
    panels: list[Any] = []
    for i in range(count):
        place = grid[i // columns, i % columns + bool(axes)]
        panels.append(figure.add_subplot(place, sharex=panels[0] if panels else None))
        handles |= _series(panels[-1], replay, i)
        panels[-1].tick_params(labelbottom=i >= count - columns)
    _time_axis(panels[-columns:], replay)
    style.legend(figure, handles, loc="outside lower center", ncols=min(len(handles), 6))
    left_out = [f"first {MOST_NODES} nodes"] * (len(replay.nodes) > MOST_NODES)
    left_out += [f"first {count} coordinates"] * (not axes and count < replay.mean.shape[-1])
    figure.suptitle(", ".join([style.printable(replay.name), *left_out]), parse_math=False)
    return figure


def _spatial_axes(replay: Replay) -> int:
    """How many of the first coordinates are a place. A random walk may be of anything."""
    scenario, motion = replay.scenario, motion_of(replay.scenario.model)
    if scenario.coordinates[:2] == ("x", "y") and scenario.positions is not None:
        return 2 + (scenario.coordinates[2:3] == ("z",))
    axes = (motion and motion.dimensions) or 0
    return axes if axes in (2, 3) and not isinstance(motion, RandomWalk) else 0


def _shown(replay: Replay) -> slice:
    return slice(None, None, len(replay.mean) // MOST_POINTS + 1)


def _estimates(ax: Any, replay: Replay, xs: np.ndarray, ys: np.ndarray) -> dict[str, Any]:
    """A line for each node, the first on top."""
    return {
        name: ax.plot(xs[:, i], ys[:, i], color=colour, linewidth=0.9, zorder=3 - i / 10)[0]
        for i, (name, colour) in enumerate(zip(replay.nodes, NODE_COLOURS, strict=False))
    }


def _track(ax: Any, replay: Replay) -> dict[str, Any]:
    scenario, shown = replay.scenario, _shown(replay)
    handles = _estimates(ax, replay, replay.mean[shown, :, 0], replay.mean[shown, :, 1])
    if {0, 1} <= replay.truth.keys():
        ax.plot(replay.truth[0][shown], replay.truth[1][shown], **TRUTH)
    places = {i: p[:2] for i, p in enumerate(scenario.positions or ()) if p and len(p) > 1}
    links = [
        [places[a], places[b], (np.nan,) * 2]
        for a, b in scenario.network.edges
        if {a, b} <= places.keys()
    ]
    ax.plot(*np.reshape(links, (-1, 2)).T, color="0.85", linewidth=0.8, zorder=1)
    if places:
        handles["sensors"] = ax.plot(*np.transpose([*places.values()]), "^", color=ORANGE)[0]
    for node, place in places.items() if len(places) <= 30 else ():
        look = {"textcoords": "offset points", "ha": "center", "fontsize": "x-small"}
        ax.annotate(style.printable(scenario.names[node]), place, (0, 6), parse_math=False, **look)
    ax.set_xlabel(style.printable(scenario.coordinates[0]), parse_math=False)
    ax.set_ylabel(style.printable(scenario.coordinates[1]), parse_math=False)
    ax.set_aspect("equal", "datalim")
    ax.margins(0.08)
    ax.grid(alpha=0.25)
    return handles


def _series(ax: Any, replay: Replay, coordinate: int) -> dict[str, Any]:
    shown, times = _shown(replay), _times(replay)
    mean, half = replay.mean[shown, :, coordinate], BAND * replay.std[shown, 0, coordinate]
    handles = _estimates(ax, replay, np.broadcast_to(times[shown, None], mean.shape), mean)
    if coordinate in replay.truth:
        handles["truth"] = ax.plot(times[shown], replay.truth[coordinate][shown], **TRUTH)[0]
    for values in _readings(replay, coordinate):
        look = {"color": "0.45", "markersize": 1.5, "zorder": 2, "rasterized": True}
        handles["readings"] = ax.plot(times, values, ".", **look)[0]
    if np.isfinite(half).all():
        # A vague prior would otherwise flatten all that follows it.
        usual = np.minimum(half, 2 * np.quantile(half, 0.95))
        ends = np.array([*ax.get_ylim(), (mean[:, 0] - usual).min(), (mean[:, 0] + usual).max()])
        label = "95% band" + f" of {replay.nodes[0]}" * (len(replay.nodes) > 1)
        look = {"color": BLUE, "alpha": 0.25, "linewidth": 0, "rasterized": True}
        handles[label] = ax.fill_between(times[shown], mean[:, 0] - half, mean[:, 0] + half, **look)
        ax.set_ylim(ends.min(), ends.max())
    name = style.printable(replay.scenario.coordinates[coordinate])
    ax.set_title(name, loc="left", fontsize="medium", parse_math=False)
    ax.grid(alpha=0.25)
    return handles


def _readings(replay: Replay, coordinate: int) -> np.ndarray:
    """Those of the sensors that measure just this coordinate, less their offsets."""
    model = replay.scenario.model
    if not isinstance(model, Model) or {"C", "d"} & model.varying().keys():
        return np.zeros((0, 0))
    rows = (np.asarray(model.C.stacked) == (np.arange(model.state_size) == coordinate)).all(1)
    return (replay.log.ys[:, rows] - np.asarray(model.d)[rows]).T


def _has_dates(replay: Replay) -> bool:
    return replay.log.stamps.dtype.kind == "M" or 1e9 < replay.log.times[0] < 4e9


def _times(replay: Replay) -> np.ndarray:
    times = replay.log.times
    return (times * 1e6).round().astype("M8[us]") if _has_dates(replay) else times


def _time_axis(panels: list[Any], replay: Replay) -> None:
    from matplotlib import dates

    for ax in panels:
        if not _has_dates(replay):
            ax.set_xlabel("time (s)")
            continue
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=8, minticks=3))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        naive = replay.log.stamps.dtype.kind == "M" and replay.log.stamps.tz is None
        ax.set_xlabel("time" if naive else "time (UTC)")
