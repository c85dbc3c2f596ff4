"""Whether a model fits a record: tests of each sensor's whitened innovations."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.special

from jdkf import _inputs
from jdkf.evaluation.innovations import innovations
from jdkf.report.style import printable

LAGS, FEWEST = 10, 20
# The chance that any sensor of a true model is faulted.
LEVEL = 0.01
# A long record shows any flaw, so one counts only from this size on.
BIAS, RATIO, CORRELATION = 0.1, 1.2, 0.1

FITS, FEW, WILD = "fits", "too few readings", "wild readings"
# A reading is wild at this many times the usual innovation.
FAR = 50
ADVICE = {
    "biased": "the readings are off to one side. Fit d.",
    "noisier than modelled": "the filter is overconfident. Fit R and the process noise, or gate.",
    "quieter than modelled": "the filter is too cautious. Fit R and the process noise.",
    "correlated": "the errors have a memory that the model lacks, so do not trust its bands.",
    WILD: "these spoil the other figures. Gate, or list a code such as -999 as missing in [log].",
}


def checks(model: Any, ys: Any, names: Iterable[Any] | None = None) -> list[dict[str, Any]]:
    """The figures of each node that measures, as JSON holds them.

    They are its `name`, the `count` of its readings, their `mean` (of the row where that is
    farthest from zero), their mean square `size`, the largest `correlation` of a reading with one
    of the next ten, the `p_value` of Ljung and Box's test of whiteness, and a `verdict`.
    """
    return [judge(name, series, count) for name, series, count in sensors(model, ys, names)]


def sensors(model: Any, ys: Any, names: Iterable[Any] | None) -> list[tuple[str, np.ndarray, int]]:
    """Each measuring node's name and innovations `(runs, steps, rows)`, and how many there are."""
    whitened = np.asarray(innovations(model, ys), float)
    parts = np.split(whitened.reshape(-1, *whitened.shape[-2:]), model.rows.starts[1:-1], -1)
    pairs = zip(_inputs.as_names(names, model.num_nodes), parts, strict=True)
    count = sum(size > 0 for size in model.sizes)
    return [(name, part, count) for name, part in pairs if part.size]


def correlations(series: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's autocorrelation over its own successive readings, and the pairs behind each.

    Both are `(rows, lags)`. No pair spans two records.
    """
    sums, pairs = np.zeros((2, series.shape[-1], lags))
    for row, records in enumerate(np.moveaxis(series, -1, 0)):
        run, step = np.nonzero(~np.isnan(records))
        if len(run) > 1 and (spread := (x := records[run, step]).std()) > 0:
            x = (x - x.mean()) / spread
            for lag in range(1, min(lags, len(x) // 5) + 1):
                same = run[lag:] == run[:-lag]
                sums[row, lag - 1], pairs[row, lag - 1] = (x[lag:] * x[:-lag]) @ same, same.sum()
    return sums / np.maximum(pairs, 1), pairs


def judge(name: str, series: np.ndarray, sensors: int) -> dict[str, Any]:
    """One entry of `checks`."""
    counts = (~np.isnan(series)).sum((0, 1))
    count, level = int(counts.sum()), LEVEL / (3 * sensors)
    found = {"name": name, "count": count} | dict.fromkeys(
        ["mean", "size", "correlation", "p_value"]
    )
    means = np.nansum(series, (0, 1)) / np.maximum(counts, 1)
    mean, size = _largest(means), float(np.nansum(series**2) / max(count, 1))
    if count:
        found |= {"mean": mean, "size": size}
    if counts.max() < FEWEST:
        return found | {"verdict": FEW}

    tail, (lagged, pairs) = scipy.special.chdtrc, correlations(series, LAGS)
    white = float(tail(np.count_nonzero(pairs), (pairs * lagged**2).sum())) if pairs.any() else 1.0
    # Noise that is too large, or has a memory, moves the mean more without any bias.
    scatter = max(size - float(counts @ means**2) / count, 1e-300)
    memory = max(1 + 2 * lagged.sum(1).max(), 1)
    centred = tail(np.count_nonzero(counts), counts @ means**2 / max(scatter, 1) / memory)
    freedom = count - np.count_nonzero(counts)
    above = tail(freedom, count * scatter)
    faults = [
        abs(mean) > BIAS and centred < level,
        scatter > RATIO and above < level / 2,
        scatter < 1 / RATIO and 1 - above < level / 2,
        abs(_largest(lagged)) > CORRELATION and white < level,
        np.nanmax(np.abs(series)) > FAR * max(np.nanmedian(np.abs(series)), 1),
    ]
    verdict = ", ".join(text for text, fault in zip(ADVICE, faults, strict=True) if fault) or FITS
    return found | {"correlation": _largest(lagged), "p_value": white, "verdict": verdict}


def _largest(values: np.ndarray) -> float:
    return float(values.flat[np.abs(values).argmax()])


def describe(checks: list[dict[str, Any]]) -> str:
    """A table of `checks`, and what to do about each fault in it."""
    columns = {"mean": "+.2f", "size": ".2f", "correlation": "+.2f", "p_value": ".3f"}
    table = [["sensor", "readings", "mean", "size", "correlation", "p (white)", "verdict"]]
    for check in checks:
        figures = ("-" if check[k] is None else format(check[k], f) for k, f in columns.items())
        table.append([printable(check["name"]), f"{check['count']:,}", *figures, check["verdict"]])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:-1]), row[-1]])
        for row in table
    ]
    faults = {fault for check in checks for fault in check["verdict"].split(", ")}
    advice = [f"{fault.capitalize()}: {text}" for fault, text in ADVICE.items() if fault in faults]
    heading = "Whitened innovations. A model that fits has mean 0, size 1 and correlation 0."
    return "\n".join([heading, *lines, *advice])
