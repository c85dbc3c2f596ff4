"""Fisher's scoring, damped as by Levenberg and Marquardt, on parameters that include covariances.

The parameters are the covariances' own entries, in which a likelihood is nearly quadratic right
down to a singular matrix. On a logarithm or a Cholesky factor the slope vanishes there, and a
search that has strayed close never comes back. No step and no test depends on units.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdkf.linalg import cone
from jdkf.linalg.sensitivity import Score

# The search ends when a full step promises less log-likelihood than this.
TOLERANCE = 1e-7
# Rounding or a long flat ridge may end it first, once this little is gained in so many steps.
LOOSE, WINDOW = 1e-3, 10
# Secants correct the information if they are at most this many standard errors long.
NEAR, SECANTS = 10, 8

UNFINISHED = "It was still climbing after {} steps. Raise max_steps, or hold what is undetermined."
UNBOUNDED = "The likelihood has no maximum: some readings can be predicted without any error."
STUCK = "No step gains any more, though the slope is not zero. Try another start."


class Summit(NamedTuple):
    """Where a search ended, and why if it did not converge."""

    point: np.ndarray
    score: Score
    steps: int
    failure: str | None


def is_sound(score: Score) -> bool:
    return all(np.isfinite(part).all() for part in score)


def climb(
    evaluate: Callable[[np.ndarray], Score],
    view: Callable[[Score], Score],
    start: Summit,
    blocks: cone.Blocks,
    max_steps: int,
    tolerance: float,
    report: Callable[[float], None],
) -> Summit:
    """Climb on until a full step promises less than `tolerance`. `report` hears each promise.

    The steps follow the gradient and the information that `view` makes of a score.
    """
    secants: collections.deque[tuple[np.ndarray, np.ndarray]] = collections.deque(maxlen=SECANTS)
    point, score, steps, _ = start
    damping, growth, values = 1e-4, 10.0, [score.value]
    variances = [index for block in blocks for index in block.diagonal(0, 1, 2).flat]
    # A covariance is damped as a whole. Entry by entry, a nearly singular one could not move.
    alone, together = np.eye(len(point)), np.eye(len(point))
    for index in (index.ravel() for block in blocks for index in block):
        together[np.ix_(index, index)] = 1
    floor = 1e-30 * point[variances]

    def attempt(point: np.ndarray, seen: Score, curvature: np.ndarray) -> tuple[np.ndarray, Score]:
        nonlocal steps
        damped = curvature + damping * seen.information * (together + min(damping, 1) * alone)
        point, steps = point + cone.best_step(seen.gradient, damped, point, blocks), steps + 1
        trial = evaluate(point)
        # Leaving out a reading that does not fit is no gain.
        sound = is_sound(trial) and trial.readings >= seen.readings
        usable = sound and cone.is_inside((1 - cone.KEPT) * point, blocks)
        return point, trial if usable else trial._replace(value=-np.inf)

    while True:
        curvature = _corrected((seen := view(score)).information, secants)
        left = _gain(seen, curvature, cone.best_step(seen.gradient, curvature, point, blocks))
        report(left)
        if left < tolerance or (len(values) > WINDOW and score.value - values[-WINDOW] < LOOSE):
            return Summit(point, score, steps, None)
        if (point[variances] < floor).any():
            return Summit(point, score, steps, UNBOUNDED)
        if damping > 1e12:
            return Summit(point, score, steps, None if left < LOOSE else STUCK)
        if steps >= max_steps:
            return Summit(point, score, steps, UNFINISHED.format(steps))

        further, trial = attempt(point, seen, curvature)
        promised = _gain(seen, curvature, further - point)
        if -np.inf < trial.value < score.value and steps < max_steps:
            # A step along a bent ridge falls off its side. The next climbs back, further on.
            further, trial = attempt(further, aside := view(trial), aside.information)
        if trial.value > score.value:
            ratio = min(float(trial.value - score.value) / max(promised, TOLERANCE), 1)
            damping, growth = damping * max(0.1, 1 - (2 * ratio - 1) ** 3), 10.0
            secants.append((further - point, seen.gradient - view(trial).gradient))
            point, score = further, trial
            values.append(score.value)
        else:
            damping, growth = max(damping, 1e-12) * growth, 4 * growth
            secants.clear()


def _gain(score: Score, curvature: np.ndarray, move: np.ndarray) -> float:
    return float(move @ (score.gradient - curvature @ move / 2))


def _corrected(curvature: np.ndarray, secants: collections.deque) -> np.ndarray:
    """BFGS updates. A wrong model's information is not its curvature, so scoring would crawl."""
    for move, fall in secants:
        pushed = curvature @ move
        expected, found = move @ pushed, move @ fall
        if 0 < expected < NEAR**2 and 0.1 < found / expected < 10:
            curvature = curvature + np.outer(fall, fall) / found
            curvature -= np.outer(pushed, pushed) / expected
    return curvature
