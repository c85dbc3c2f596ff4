"""What all plots share: a look per filter that survives grey print, and names that stay text."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

# Okabe and Ito's colours, which colour-blind readers can tell apart.
# The last three are Tol's.
COLOURS = (
    *("#000000", "#999999", "#E69F00", "#56B4E9", "#0072B2", "#009E73", "#CC79A7", "#D55E00"),
    *("#882255", "#999933", "#332288"),
)
MARKERS = ("", "x", "s", "D", "o", "^", "v", "*", "P", "<", ">", "h", "p")
LINES = ("--", ":", "-.", (0, (5, 1)), "-", (0, (3, 1, 1, 1, 1, 1)), (0, (1, 1)), "-")
PLACES = {
    name: place
    for place, names in enumerate(
        [
            ("central", "CentralFilter"),
            ("local", "LocalFilter", "DKF"),
            ("consensus", "ConsensusFilter", "NIP-DKF"),
            ("intersection", "IntersectionFilter"),
            ("sharing", "MeasurementSharingFilter", "optimal", "PP-DKF"),
            ("BLUE", "BlueFilter"),
            ("fixed-gain BLUE", "PP-DKF, equal split"),
            ("optimised WDKF", "WeightedFilter", "conservative"),
            ("KCF", "KalmanConsensusFilter"),
            ("diffusion", "DiffusionFilter"),
            ("ICF", "InformationWeightedFilter"),
        ]
    )
    for name in names
}


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def looks(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Line properties by name. A known filter keeps its own, and the others take what is left."""
    names = list(names)
    places: dict[str, int] = {}
    for name in names:
        if name in PLACES and PLACES[name] not in places.values():
            places[name] = PLACES[name]
    spare = [
        p for p in (4, 7, 5, 2, 6, 3, 1, 0, *range(8, 11 + len(names))) if p not in places.values()
    ]
    places |= dict(zip((name for name in names if name not in places), spare, strict=False))
    return {
        name: {
            "color": COLOURS[place % len(COLOURS)],
            "linestyle": LINES[(place + place // len(LINES)) % len(LINES)],
            "marker": MARKERS[place % len(MARKERS)],
            "markersize": 5,
            "markerfacecolor": "none",
            "linewidth": 1.4,
        }
        for name, place in places.items()
    }


def point(look: dict[str, Any], size: float = 7) -> dict[str, Any]:
    """A look for points that no line should join."""
    solid = {"markerfacecolor": look["color"], "markersize": size, "zorder": 3}
    return look | solid | {"linestyle": "", "marker": look["marker"] or "d"}


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it, or jdkf's extra `plot`.") from None
    return matplotlib.pyplot


def axes(ax: Any, rows: int, columns: int, size: tuple[float, float], **options: Any) -> list[Any]:
    """The caller's axes, or those of a new figure."""
    if ax is None:
        ax = pyplot().subplots(rows, columns, figsize=size, layout="constrained", **options)[1]
    if np.size(ax) != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} axes, but it holds {np.size(ax)}.")
    if not all(hasattr(one, "grid") for one in np.ravel(ax)):
        raise TypeError(f"ax must be Matplotlib's axes, not {ax!r}. Use the figure's savefig.")
    for one in np.ravel(ax):
        one.grid(alpha=0.25)
    return list(np.ravel(ax))


def legend(ax: Any, handles: dict[str, Any], **options: Any) -> None:
    options = {"fontsize": "small", "handlelength": 3} | options
    box = ax.legend(list(handles.values()), ["-"] * len(handles), **options)
    for text, name in zip(box.get_texts(), handles, strict=True):
        text.set(text=printable(name), parse_math=False)


def label(ax: Any, title: str | None = None, x: str | None = None, y: str | None = None) -> None:
    if title is not None:
        ax.set_title(printable(title), parse_math=False, fontsize="medium")
    for write, words in ((ax.set_xlabel, x), (ax.set_ylabel, y)):
        if words is not None:
            write(printable(words), parse_math=False)


def footnote(ax: Any, words: str) -> None:
    """Small print below the label of the x axis."""
    place = {"xycoords": ax.xaxis.label, "textcoords": "offset points", "ha": "center", "va": "top"}
    words = textwrap.fill(printable(words), 80)
    ax.annotate(words, (0.5, 0), (0, -3), size="small", color="0.4", parse_math=False, **place)


def halo() -> list[Any]:
    """The path effects that keep text legible over lines."""
    from matplotlib import patheffects

    return [patheffects.withStroke(linewidth=2, foreground="white")]
