"""A target's true path, and a node's estimates of it with their ellipses."""

from typing import Any

import numpy as np

from jdkf.estimate import Estimate
from jdkf.report import style
from jdkf.report.estimates import outline
from jdkf.scenarios.models import motion_of, sensors_of
from jdkf.scenarios.scenario import Scenario

ELLIPSES, COLOUR = 12, "#CC3377"


def plane_of(scenario: Scenario) -> list[int] | None:
    """The two coordinates that lie in the plane of the nodes' positions, if any do."""
    if scenario.positions is None:
        return None
    for sensor in sensors_of(scenario.model):
        if (position := getattr(sensor, "position", None)) is not None:
            taken = list(getattr(sensor, "coordinates", None) or range(len(position)))
            return taken[:2] if len(taken) > 1 else None
    if (motion := motion_of(scenario.model)) is not None and (motion.dimensions or 0) > 1:
        return [0, 1]
    names = scenario.coordinates
    return [names.index("x"), names.index("y")] if {"x", "y"} <= set(names) else None


def draw(
    panels: list[Any],
    scenario: Scenario,
    plane: list[int],
    states: np.ndarray,
    estimate: Estimate,
    worst: int,
) -> dict[str, Any]:
    """Draw one run among the nodes, and on a second panel from close by. Return the key."""
    truth, means = states[:, plane], np.asarray(estimate.mean)[..., plane]
    alone = means.shape[1] == 1
    node, key = 0 if alone else worst, {}
    whose = "estimate" if alone else f"estimate at node {scenario.names[node]}, the worst"
    steps = np.unique(np.linspace(0, len(truth) - 1, ELLIPSES).round().astype(int))
    for ax in panels:
        (key["true path"],) = ax.plot(*truth.T, color="black", linewidth=1.3, zorder=3)
        ax.set_aspect("equal", "datalim")
        style.label(ax, x=scenario.coordinates[plane[0]], y=scenario.coordinates[plane[1]])
    close = panels[-1]
    close.plot(*truth[steps].T, ".", color="black", markersize=5, zorder=4)
    for ax in panels:
        (key["start"],) = ax.plot(*truth[0], "o", color="black", markerfacecolor="white", zorder=4)
    # An estimate that has lost the track must not shrink the picture.
    near = abs(means - truth[:, None]).max(-1) < np.ptp(truth, axis=0).max()
    far = {"scalex": False, "scaley": False}
    close.update_datalim(means[near[:, node], node])
    limits = close.dataLim.frozen()
    if not alone and len(panels) > 1:
        key["other nodes"] = close.plot(*means.transpose(2, 0, 1), c="0.75", lw=0.5, **far)[0]
    look = {"color": COLOUR, "linewidth": 1, "markersize": 5, "zorder": 3}
    (key[whose],) = close.plot(*means[:, node].T, ".-", markevery=steps.tolist(), **look, **far)
    for step in steps if estimate.cov is not None else ():
        cov = np.asarray(estimate.cov, float)[step, node][np.ix_(plane, plane)]
        if np.isfinite(cov).all():
            ring = outline(means[step, node], cov, 0.95)
            (key["its 95% ellipses"],) = close.fill(*ring, fc=(COLOUR, 0.12), ec=COLOUR, lw=0.6)
            if np.ptp(ring, axis=1).max() < np.ptp(truth, axis=0).max() and near[step, node]:
                limits.update_from_data_xy(ring.T, ignore=False)
    close.dataLim.set(limits)
    close.autoscale_view()
    if len(panels) == 1:
        return key
    style.label(close, "One run, from close by")
    style.legend(
        close, key, loc="upper center", bbox_to_anchor=(0.5, -0.12), frameon=False, ncols=2
    )
    return {name: key[name] for name in ("true path", "start")}
