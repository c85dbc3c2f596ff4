"""The plot that tells whether a model fits."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.special

from jdkf.model import Model, NonlinearModel
from jdkf.report import style, whiteness

LAGS, WINDOWS, NAMED = 30, 120, 40
GOOD, BAD, QUIET = style.COLOURS[4], style.COLOURS[7], style.COLOURS[1]


def plot_innovations(
    model: Model | NonlinearModel, ys: Any, names: Iterable[Any] | None = None, ax: Any = None
) -> Any:
    """Show for each sensor whether its whitened innovations are as the model says.

    Each sensor has a row in four panels: the size over time, the mean, the size, and the
    autocorrelation over its own readings. Where the model fits, the maps are pale and the markers
    lie on the grey bars, which hold 95% of a true model's. The verdicts are on the right.

    Args:
        model: The model to check.
        ys: A record or a batch of records, as for `run`.
        names: A name for each node.
        ax: Four axes to draw in. By default a new figure is made.

    Returns:
        The figure.

    Examples:
        >>> import jax, jdkf
        >>> model = jdkf.Model(A=0.9, Q=1, C=[1, 1], R=[1, 1], x0=0, P0=1)
        >>> _, ys = jdkf.simulate(model, 500, jax.random.key(0))
        >>> figure = jdkf.plot_innovations(model, ys, names=["north", "south"])
        >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
        ['north', 'south']
    """
    style.pyplot()
    sensors = whiteness.sensors(model, ys, names)
    found, series = [whiteness.judge(*sensor) for sensor in sensors], [s[1] for s in sensors]
    size = 13, 2.2 + 0.28 * min(len(found), NAMED)
    panels = style.axes(ax, 1, 4, size, width_ratios=[3, 1.2, 1.2, 2])
    _over_time(panels[0], series)
    _markers(panels[1], panels[2], found, series)
    _by_lag(panels[3], series)

    # Among too many to name, the faulty ones come first.
    named = sorted(range(len(found)), key=lambda row: found[row]["verdict"] == whiteness.FITS)
    named = sorted(named[:NAMED]) if len(found) <= NAMED else _spaced(named, len(found))
    for panel in panels:
        panel.set(ylim=(len(found) - 0.5, -0.5), yticks=[])
    labels = [_shortened(style.printable(found[row]["name"])) for row in named]
    panels[0].set_yticks(named, labels, parse_math=False)
    panels[3].yaxis.tick_right()
    panels[3].set_yticks(named, [found[row]["verdict"] for row in named], fontsize="small")
    return panels[0].figure


def _spaced(rows: list[int], count: int) -> list[int]:
    kept: list[int] = []
    for row in rows:
        if all(abs(row - other) >= count / NAMED for other in kept):
            kept.append(row)
    return sorted(kept)


def _shortened(name: str) -> str:
    return name if len(name) <= 32 else f"{name[:15]}…{name[-16:]}"


def _map(ax: Any, values: Any, span: tuple[float, float], limit: float) -> Any:
    colours = style.pyplot().get_cmap("RdBu_r").with_extremes(bad="0.8")
    extent = (*span, len(values) - 0.5, -0.5)
    options = {"aspect": "auto", "interpolation": "nearest", "vmin": -limit, "vmax": limit}
    ax.grid(False)
    image = ax.imshow(values, colours, extent=extent, **options)
    return ax.figure.colorbar(image, ax=ax, location="top", aspect=40, extend="both")


def _over_time(ax: Any, series: list[np.ndarray]) -> None:
    """In windows long enough for a typical sensor's size to be steady. Grey is no reading."""
    steps, typical = series[0].shape[1], np.median([np.isfinite(x).sum() for x in series])
    windows = int(np.clip(typical // 30, 1, min(WINDOWS, steps)))
    starts = np.arange(windows) * steps // windows
    squares = np.add.reduceat([np.nansum(x**2, (0, 2)) for x in series], starts, 1)
    counts = np.add.reduceat([np.isfinite(x).sum((0, 2)) for x in series], starts, 1)
    sizes = np.maximum(squares, 1e-9) / np.where(counts > 0, counts, np.nan)
    bar = _map(ax, np.log10(sizes), (0, steps), 1)
    bar.set_ticks(np.log10([0.1, 0.3, 1, 3, 10]), labels=["0.1", "0.3", "1", "3", "10"])
    bar.set_label("size over time")
    ax.set_xlabel("step")


def _by_lag(ax: Any, series: list[np.ndarray]) -> None:
    def pooled(values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return (values * pairs).sum(0) / np.where(pairs.any(0), pairs.sum(0), np.nan)

    values = [pooled(*whiteness.correlations(x, LAGS)) for x in series]
    _map(ax, values, (0.5, LAGS + 0.5), 0.6).set_label("autocorrelation")
    ax.set_xlabel("lag, in the sensor's readings")


def _markers(left: Any, right: Any, found: list[dict[str, Any]], series: list[np.ndarray]) -> None:
    for row, (check, x) in enumerate(zip(found, series, strict=True)):
        if not check["count"]:
            continue
        verdict, count = check["verdict"], check["count"]
        half = 1.96 * (x.shape[-1] / count) ** 0.5
        ends = scipy.special.chdtri(count, [0.975, 0.025]) / count
        for ax, value, band, faulty in (
            (left, check["mean"], (-half, half), "biased" in verdict),
            (right, max(check["size"], 1e-9), ends, "modelled" in verdict),
        ):
            ax.plot(band, [row, row], color=QUIET, linewidth=7, alpha=0.5, solid_capstyle="butt")
            ax.plot(value, row, "X" if faulty else "o", color=BAD if faulty else GOOD)
    for ax, centre in ((left, 0), (right, 1)):
        ax.axvline(centre, color="black", linewidth=0.8, zorder=1)
    right.set_xscale("log")
    reach, ratio = max(*np.abs(left.get_xlim()), 0.3), max(*np.abs(np.log2(right.get_xlim())), 1.2)
    left.set(xlim=(-1.1 * reach, 1.1 * reach), xlabel="mean")
    right.set(xlim=(2 ** (-1.1 * ratio), 2 ** (1.1 * ratio)), xlabel="size (mean square)")
    mark = 2 ** int(ratio) if ratio < 3.4 else 10 ** int(ratio * np.log10(2))
    right.set_xticks([1 / mark, 1, mark], [f"{x:g}" for x in (1 / mark, 1, float(mark))])
    right.minorticks_off()
