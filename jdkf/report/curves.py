"""Plots of error against time, node and noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdkf import _inputs
from jdkf.evaluation.exact import exact_error
from jdkf.privacy.inference import attacker_mse, double_precision
from jdkf.report import candidates, style
from jdkf.scenarios.scenario import Scenario

MOST_LABELS = 30


def plot_mse(mse: dict[str, np.ndarray], nodes: tuple[str, ...], ax: Any) -> Any:
    over_time, per_node = style.axes(ax, 1, 2, (11, 4.2), sharey=True)
    looks, lines = style.looks(mse), {}
    for i, (name, values) in enumerate(mse.items()):
        steps, stride = np.arange(1, len(values) + 1), max(len(values) // 6, 1)
        marks = (i * stride // len(mse), stride)
        label = name + " (diverges)" * bool(np.isinf(values).any())
        (lines[label],) = over_time.plot(steps, values.mean(1), markevery=marks, **looks[name])
        at_nodes = np.broadcast_to(values[-1], len(nodes))
        per_node.plot(at_nodes, markevery=max(len(nodes) // MOST_LABELS, 1), **looks[name])
    scale = "log" if all((values > 0).all() for values in mse.values()) else "linear"
    over_time.set(xlabel="step", ylabel="MSE", yscale=scale, title="Mean over the nodes")
    if (top := 5 * _top([values[-1].mean() for values in mse.values()])) < over_time.get_ylim()[1]:
        for panel in (over_time, per_node):
            panel.set_ylim(0.7 * min(values.min() for values in mse.values()), top)
    per_node.set(xlabel="node", yscale=scale, title=f"At step {len(steps)}")
    places = range(0, len(nodes), -(-len(nodes) // MOST_LABELS))
    labels = [style.printable(nodes[place]) for place in places]
    crowded = len(labels) * max(map(len, labels)) > 36
    per_node.set_xticks(places, labels, parse_math=False, rotation=90 * crowded)
    style.legend(per_node, lines, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return over_time.figure


def _top(errors: list[float]) -> float:
    """The largest error to show. One far above the rest would squeeze them together."""
    finite = [error for error in errors if np.isfinite(error)]
    return 20 * float(np.median(finite)) if finite and np.median(finite) else np.inf


def plot_bandwidth(points: dict[str, Any], ax: Any) -> Any:
    """`points` holds each filter's numbers per step on its busiest link, and its mean MSE."""
    (ax,) = style.axes(ax, 1, 1, (7.5, 4.2))
    looks, marks = style.looks(points), {}
    top = _top([mse for _, mse in points.values()])
    drawn = {
        name: xy
        for name, xy in points.items()
        if None not in xy and np.isfinite(xy).all() and xy[1] <= top
    }
    for name, (_, mse) in points.items():
        look = looks[name] | {"linestyle": "", "markersize": 8, "markeredgewidth": 1.5}
        look["marker"] = look["marker"] or "+"
        why = f"off the scale at {mse:.3g}" if mse > top else "sends an unknown or endless amount"
        why = "diverges" if np.isinf(mse) else why
        label = name if name in drawn else f"{name} ({why})"
        (marks[label],) = ax.plot(*np.reshape(drawn.get(name, []), (-1, 2)).T, **look)
    sent, mse = np.reshape(list(drawn.values()), (-1, 2)).T
    if sent.max(initial=0) > 20:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3, base=2)
    ticks = sorted({0, *sent.tolist()})
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set(xlabel="numbers per step on the busiest link", ylabel="mean MSE")
    ax.set(title="Error against what is sent", yscale="log" if (mse > 0).all() else "linear")
    style.legend(ax, marks, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax.figure


def plot_privacy(scenario: Scenario, variances: Any = None, *, ax: Any = None) -> Any:
    """Draw the privacy paper's two figures: filtering MSE, and privacy, against noise variance.

    Args:
        scenario: A scenario with attackers, such as `load_scenario("privacy")`.
        variances: The variances of the injected noise, which are swept by `vmap`.
        ax: A pair of axes.

    Returns:
        The figure. Its second panel shows the least and the most private honest node.

    Examples:
        >>> import jdkf
        >>> len(jdkf.plot_privacy(jdkf.load_scenario("privacy"), [0.1, 1, 10]).axes)
        2
    """
    if scenario.attackers is None or len(scenario.attackers) == len(scenario.names):
        raise ValueError("plot_privacy needs a scenario with attackers and honest nodes.")
    variances = (
        np.logspace(-2, 2, 9) if variances is None else _inputs.as_vector(variances, "variances")
    )
    if not variances.size or (variances <= 0).any():
        raise ValueError("variances must be positive.")
    accuracy, privacy = style.axes(ax, 1, 2, (12, 4.2))

    def measure(variance: Any) -> dict[str, tuple[Any, Any]]:
        filters = candidates.private_variants(scenario.network, jnp.sqrt(variance))
        errors = exact_error(
            filters, scenario.model.astype(float), scenario.steps, truth=scenario.truth
        )
        leaks = {name: attacker_mse(f, scenario.attackers)[:, 0] for name, f in filters.items()}
        return {name: (errors[name].mse[-1].mean(), leaks[name]) for name in filters}

    with double_precision("plot_privacy"):
        results = jax.tree.map(np.asarray, jax.vmap(measure)(jnp.asarray(variances, float)))
    looks, lines, leaks = style.looks(results), {}, {}
    honest = [i for i in np.argsort(results["PP-DKF"][1][0]) if i not in scenario.attackers]
    for name, (mse, hidden) in results.items():
        (lines[name],) = accuracy.semilogx(variances, mse, **looks[name])
        for node, fill in {honest[0]: "none", honest[-1]: looks[name]["color"]}.items():
            if name != "DKF":
                look = looks[name] | {"markerfacecolor": fill}
                label = f"{name}: node {scenario.names[node]}"
                (leaks[label],) = privacy.loglog(variances, hidden[:, node], **look)
    accuracy.set(xlabel="noise variance", ylabel="mean MSE", title="Filtering error")
    privacy.set(
        xlabel="noise variance", ylabel="attacker's MSE", title="Least and most private node"
    )
    style.legend(accuracy, lines)
    style.legend(privacy, leaks, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return accuracy.figure
