"""An axis of error that is spent on the filters that compete."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jdkf.report.table import figure

# A filter this many times worse than the median is out of the race.
HOPELESS = 4
# An axis that spans more than this ratio is logarithmic.
WIDE = 5


def in_view(errors: Mapping[str, float], baselines: Collection[str]) -> list[str]:
    """The filters to scale for. A baseline is among them if it leaves the rest enough room."""
    finite = {name: error for name, error in errors.items() if np.isfinite(error)}
    rivals = [error for name, error in finite.items() if name not in baselines]
    if len(rivals) < 2 or min(rivals) <= 0:
        return list(finite)
    rivals = [error for error in rivals if error <= HOPELESS * np.median(rivals)]
    room = max(max(rivals) / min(rivals), 1.2) ** 0.75
    return [name for name, e in finite.items() if min(rivals) / room <= e <= max(rivals) * room]


def label(name: str, error: float, seen: Collection[str]) -> str:
    """For a legend: the name, and the error of a filter that may be off the scale."""
    if name in seen:
        return name
    return f"{name} ({'off scale: ' * bool(np.isfinite(error))}{figure(error, 3)})"


def fit(ax: Any, values: Any, along: str = "y", margin: float = 0.07) -> None:
    """Make an axis span these errors, with plain numbers at its ticks."""
    from matplotlib import ticker

    values = np.concatenate([[], *map(np.ravel, values)])
    if not (values := values[np.isfinite(values)]).size:
        return
    low, high, axis = values.min(), values.max(), getattr(ax, f"{along}axis")
    if low > 0 and high > WIDE * low:
        gap = (high / low) ** margin
        ax.set(**{f"{along}scale": "log"})
        ax.set(**{f"{along}lim": (low / gap, high * gap)})
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axis.set_minor_formatter(ticker.NullFormatter())
    else:
        gap = margin * max(high - low, 0.05 * high) or 1
        ax.set(**{f"{along}lim": (low - gap, high + gap)})
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
