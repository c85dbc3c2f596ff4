"""Plots of estimates with their uncertainty."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jdkf.estimate import Estimate
from jdkf.evaluation.run import run
from jdkf.evaluation.simulate import simulate
from jdkf.filters.central import CentralFilter
from jdkf.filters.partitioned import PartitionedFilter
from jdkf.report import style
from jdkf.scenarios.scenario import Scenario


def plot_ellipses(
    estimates: Any,
    *,
    coordinates: tuple[int, int] = (0, 1),
    probability: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw each estimate's mean and confidence ellipse in the plane of two coordinates.

    Args:
        estimates: A list of estimates, or a dict of them by name.
        coordinates: The coordinates on the two axes.
        probability: How much of a Gaussian each ellipse holds.
        ax: The axes to draw on.

    Returns:
        The figure.

    Examples:
        >>> import jdkf
        >>> figure = jdkf.plot_ellipses({"radar": jdkf.Estimate([0, 0], [4, 1])})
        >>> figure.axes[0].get_legend().get_texts()[0].get_text()
        'radar'
    """
    estimates = [estimates] if isinstance(estimates, Estimate) else estimates
    pairs = estimates.items() if isinstance(estimates, Mapping) else enumerate(estimates)
    named, index = {str(name): estimate for name, estimate in pairs}, list(coordinates)
    if not 0 < probability < 1:
        raise ValueError(f"probability must lie strictly between 0 and 1, not {probability}.")
    for name, estimate in named.items():
        if not isinstance(estimate, Estimate) or estimate.cov is None or estimate.mean.ndim != 1:
            raise ValueError(f"Estimate {name!r} must be one jdkf.Estimate with a covariance.")
        if len(index) != 2 or not set(index) <= set(range(estimate.mean.size)):
            raise ValueError(
                f"coordinates is {coordinates}, but it must name two of the {estimate.mean.size} "
                f"that estimate {name!r} has."
            )
    (ax,), looks, lines = style.axes(ax, 1, 1, (5.5, 5)), style.looks(named), {}
    for name, estimate in named.items():
        mean = np.asarray(estimate.mean, float)[index]
        cov = np.asarray(estimate.cov, float)[np.ix_(index, index)]
        (lines[name],) = ax.plot(*outline(mean, cov, probability), markevery=30, **looks[name])
        ax.plot(*mean, **looks[name] | {"marker": looks[name]["marker"] or "+"})
    ax.set(xlabel=f"coordinate {index[0]}", ylabel=f"coordinate {index[1]}")
    style.legend(ax, lines)
    return ax.figure


def outline(mean: np.ndarray, cov: np.ndarray, probability: float) -> np.ndarray:
    """The ellipse that holds so much of a Gaussian in the plane, as `(2, points)`."""
    angles = np.linspace(0, 2 * np.pi, 241)
    circle = np.sqrt(-2 * np.log1p(-probability)) * np.array([np.cos(angles), np.sin(angles)])
    variances, directions = np.linalg.eigh(cov)
    return mean[:, None] + directions * np.sqrt(np.maximum(variances, 0)) @ circle


def plot_partition(scenario: Scenario, key: PRNGKeyArray, *, ax: Any = None) -> Any:
    """Draw Figure 3 of Noack, Sijs and Hanebeck for one run, with bands of two deviations.

    Args:
        scenario: A scenario with parts, such as `load_scenario("rod")`.
        key: A JAX random key, for the run.
        ax: Four axes: for the sensors, the central filter, the local filters and their fusion.

    Returns:
        The figure.

    Examples:
        >>> import jax, jdkf
        >>> len(jdkf.plot_partition(jdkf.scenarios.rod(6, sensors=2), jax.random.key(0)).axes)
        4
    """
    model, parts = scenario.model, scenario.parts
    if parts is None:
        raise ValueError("plot_partition needs a scenario with parts.")
    panels = style.axes(ax, 2, 2, (11, 7), sharex=True, sharey=True)
    states, ys = simulate(scenario.truth or model, scenario.steps, key)
    optimal, bound = PartitionedFilter(parts), PartitionedFilter(parts, fusion="bound")
    central, whole = run(CentralFilter(), model, ys), np.arange(model.state_size)
    truth, looks = np.asarray(states[-1]), style.looks(["central", "optimal", "conservative"])
    legends = [
        {"truth": panel.plot(whole + 1, truth, color="0.55", linewidth=0.9)[0]} for panel in panels
    ]

    def band(panel: int, where: Any, estimate: Estimate, look: dict[str, Any]) -> Any:
        order, size = np.argsort(where), len(where)
        x, mean = np.asarray(where)[order] + 1, np.reshape(estimate.mean, (-1, size))[-1][order]
        reach = 2 * np.sqrt(np.asarray(estimate.cov).reshape(-1, size, size)[-1].diagonal()[order])
        panels[panel].fill_between(
            x, mean - reach, mean + reach, color=look["color"], alpha=0.15, lw=0
        )
        return panels[panel].plot(x, mean, markevery=max(size // 12, 1), **look)[0]

    seen = np.flatnonzero(np.asarray(model.at(0).C.stacked).any(0))
    (legends[0]["sensors"],) = panels[0].plot(seen + 1, truth[seen], "o", color="black")
    legends[1]["central"] = band(1, whole, central, looks["central"])
    node_looks = list(style.looks(map(str, range(len(parts)))).values())
    for node, estimate in enumerate(bound.local_estimates(model, ys)):
        line = band(2, parts[node], estimate, node_looks[node])
        legends[2] |= {f"node {scenario.names[node]}": line} if len(parts) <= 8 else {}
    for name, filter_ in {"conservative": bound, "optimal": optimal}.items():
        legends[3][name] = band(3, whole, filter_.fuse(model, ys), looks[name])
    titles = (
        f"(a) The state at step {scenario.steps}",
        "(b) Central filter",
        "(c) Local filters",
        "(d) Fusion",
    )
    for panel, title, handles in zip(panels, titles, legends, strict=True):
        panel.set(title=title, xlabel="segment", ylabel="state")
        style.legend(panel, handles, ncols=2)
    return panels[0].figure
