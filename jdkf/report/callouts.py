"""Names beside the points of a plot, placed so that they cover neither points nor each other."""

from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from jdkf.report.style import halo, printable

# The room that a letter and a line take, in inches, and the letters between a point and its name.
LETTER, LINE, GAP = 0.075, 0.16, 3
LEADER = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.6, "shrinkB": 5}


def name_points(ax: Any, points: dict[str, Any]) -> None:
    """The axes must have their final limits."""
    if not points:
        return
    names = list(points)
    x, y = (ax.transData + ax.transAxes.inverted()).transform(list(points.values())).T
    letter, line = np.array([LETTER, LINE]) * ax.figure.dpi / ax.bbox.size
    length = letter * (GAP + np.array([len(name) for name in names]))
    ahead = x - x[:, None]
    covers = (ahead > letter) & (ahead < length[:, None]) & (abs(y - y[:, None]) < line)
    side = np.where(covers.any(1) & (x > length), -1, 1)
    for column in _columns(*np.sort([x, x + side * length], axis=0)):
        for i, height in _spread(column, y, line):
            leftward = side[i] < 0
            leader = LEADER | {"relpos": (float(leftward), 0.5)}
            where = (x[i] + side[i] * GAP * letter, height)
            words = ax.annotate("", points[names[i]], where, "data", ax.transAxes, leader)
            words.set(text=printable(names[i]), parse_math=False, size="small", va="center")
            words.set(ha="right" if leftward else "left", path_effects=halo())


def _columns(starts: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
    """The groups of names that would run into each other sideways."""
    order = np.argsort(starts)
    clear = starts[order][1:] >= np.maximum.accumulate(ends[order])[:-1]
    return np.split(order, np.flatnonzero(clear) + 1)


def _spread(column: np.ndarray, y: np.ndarray, line: float) -> Any:
    """Each name with the height nearest to its point at which all are a line apart."""
    column = column[np.argsort(y[column])]
    rise = line * np.arange(len(column))
    base = isotonic_regression(y[column] - rise).x.clip(line / 2, 1 - line / 2 - rise[-1])
    return zip(column, base + rise, strict=True)
