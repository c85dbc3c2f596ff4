"""Fisher's scoring, damped as by Levenberg and Marquardt, for parameters that may have a sign.

Every step and every test is in standard errors, so none depends on the parameters' units.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from jdkf.linalg.sensitivity import Score

# The search ends when a full step promises less log-likelihood than this.
TOLERANCE = 1e-7
# Where rounding or a long flat ridge ends it first, this much may be left.
LOOSE, WINDOW = 1e-3, 10
# A step leaves a positive parameter at least this share of its value.
KEPT = 0.05
# On a scale where each parameter alone has information one, less than this counts as none.
RIDGE = 1e-11
# Secants correct the information if they are at most this many standard errors long.
NEAR, SECANTS = 10, 8


class Summit(NamedTuple):
    """Where a search ended, and why if it did not converge."""

    point: np.ndarray
    score: Score
    # The positive parameters that would go on to zero.
    at_zero: np.ndarray
    steps: int
    failure: str | None


def is_sound(score: Score) -> bool:
    return all(np.isfinite(part).all() for part in score)


def climb(
    evaluate: Callable[[np.ndarray], Score],
    point: np.ndarray,
    score: Score,
    positive: np.ndarray,
    max_steps: int,
    report: Callable[[float], None],
) -> Summit:
    """Climb from a point and its score. `report` hears the gain that each step still promises."""
    secants: collections.deque[tuple[np.ndarray, np.ndarray]] = collections.deque(maxlen=SECANTS)
    damping, growth, values, start = 1e-3, 2.0, [score.value], point
    stiffness = np.diagonal(score.information)
    failure: str | None
    for step in range(max_steps + 1):
        least = np.where(positive, (KEPT - 1) * point, -np.inf)
        curvature = _corrected(np.asarray(score.information), secants)
        full, left = _step(score, curvature, 0, least)
        report(left)
        at_zero = positive & (full <= 0.99 * least)
        level = len(values) > WINDOW and values[-1] - values[-1 - WINDOW] < LOOSE
        failure = f"It was still climbing after {max_steps} steps. Raise max_steps, or fit again."
        if left < TOLERANCE or level:
            failure = None
            break
        if (point < 1e-40 * start)[at_zero].any():
            failure = "The likelihood has no maximum: some readings are predicted without error."
            break
        if damping > 1e12:
            rough = "No step gains any more, though the slope is not zero. Try another start."
            failure = None if left < LOOSE else rough
            break
        if step == max_steps:
            break
        move, promised = _step(score, curvature, damping * stiffness, least)
        trial = evaluate(point + move)
        # Leaving out a reading that does not fit is no gain.
        usable = is_sound(trial) and trial.readings >= score.readings
        if not (usable and trial.value > score.value):
            damping, growth = max(damping, 1e-9) * growth, 2 * growth
            secants.clear()
            continue
        ratio = min(float(trial.value - score.value) / promised, 1)
        damping, growth = damping * max(0.1, 1 - (2 * ratio - 1) ** 3), 2.0
        secants.append((move, np.asarray(score.gradient - trial.gradient)))
        # A parameter whose effect has just faded must not run away. A variance's scale is itself.
        shrunk = np.divide(point, point + move, out=np.ones_like(point), where=positive)
        point, score = point + move, trial
        stiffness = np.maximum(
            stiffness * np.minimum(shrunk, 1) ** 2 / 2, score.information.diagonal()
        )
        values.append(score.value)
    return Summit(point, score, at_zero, step, failure)


def scales(information: np.ndarray) -> np.ndarray:
    """Each parameter's standard error if the others were known, or zero if it has no effect."""
    own = np.diagonal(information)
    return np.divide(1, np.sqrt(own), out=np.zeros_like(own), where=own > 0)


def _corrected(curvature: np.ndarray, secants: collections.deque) -> np.ndarray:
    """BFGS updates. A wrong model's information is not its curvature, so scoring would crawl."""
    for move, fall in secants:
        pushed = curvature @ move
        expected, found = move @ pushed, move @ fall
        if 0 < expected < NEAR**2 and found > 0:
            curvature = (
                curvature + np.outer(fall, fall) / found - np.outer(pushed, pushed) / expected
            )
    return curvature


def _step(
    score: Score, curvature: np.ndarray, damping: np.ndarray | float, least: np.ndarray
) -> tuple[np.ndarray, float]:
    """The best step of at least `least` on the quadratic model, and the gain that it promises."""
    scale, move = scales(np.asarray(score.information)), np.zeros_like(least)
    live = scale > 0
    if live.any():
        damped = (curvature + damping * np.eye(len(least))) * scale * scale[:, None]
        values, axes = scipy.linalg.eigh(damped[np.ix_(live, live)])
        roots = np.sqrt(np.maximum(values, RIDGE))
        target = axes.T @ (scale * score.gradient)[live] / roots
        bounds = least[live] / scale[live], np.inf
        best = scipy.optimize.lsq_linear(roots[:, None] * axes.T, target, bounds, "bvls").x
        move[live] = np.maximum(best * scale[live], least[live])
    return move, float(move @ (score.gradient - curvature @ move / 2))
