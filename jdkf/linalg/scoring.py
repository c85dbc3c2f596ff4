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
TOLERANCE = 1e-6
# Rounding or a long flat ridge may end it first, once this little is gained in so many steps.
LOOSE, WINDOW = 1e-3, 10
# Secants correct the information if they are at most this many standard errors long, or change
# each reading's prediction little.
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
    # `reach` bounds a step's squared length in standard errors.
    damping, reach, values = 1e-4, np.inf, [score.value]
    variances = [index for block in blocks for index in block.diagonal(0, 1, 2).flat]
    # A covariance is damped as a whole. Entry by entry, a nearly singular one could not move.
    alone, together = np.eye(len(point)), np.eye(len(point))
    for index in (index.ravel() for block in blocks for index in block):
        together[np.ix_(index, index)] = 1
    floor = 1e-30 * point[variances]

    def proposal(point: np.ndarray, seen: Score, curvature: np.ndarray) -> np.ndarray:
        damped = curvature + damping * seen.information * (together + min(damping, 1) * alone)
        return cone.best_step(seen.gradient, damped, point, blocks)

    def attempt(point: np.ndarray) -> tuple[np.ndarray, Score]:
        nonlocal steps
        trial, steps = evaluate(point), steps + 1
        # Leaving out a reading that does not fit is no gain.
        sound = is_sound(trial) and trial.readings >= score.readings
        usable = sound and cone.is_inside((1 - cone.KEPT) * point, blocks)
        return point, trial if usable else trial._replace(value=-np.inf)

    while True:
        curvature = _corrected(seen := view(score), secants)
        left = _gain(seen, curvature, cone.best_step(seen.gradient, curvature, point, blocks))
        report(left)
        if left < tolerance or (len(values) > WINDOW and score.value - values[-WINDOW] < LOOSE):
            return Summit(point, score, steps, None)
        if (point[variances] < floor).any():
            return Summit(point, score, steps, UNBOUNDED)
        if reach < TOLERANCE**2:
            return Summit(point, score, steps, None if left < LOOSE else STUCK)
        if steps >= max_steps:
            return Summit(point, score, steps, UNFINISHED.format(steps))

        while (length := (move := proposal(point, seen, curvature)) @ curvature @ move) > reach:
            damping = 3 * max(damping, 1e-12)
        promised, (further, trial) = _gain(seen, curvature, move), attempt(point + move)
        # A step along a bent ridge falls off its side. The next climbs back, further on.
        if -np.inf < trial.value < score.value and steps < max_steps and _is_flat(seen, move):
            aside = view(trial)
            further, trial = attempt(further + proposal(further, aside, aside.information))
        ratio = (trial.value - score.value) / max(promised, TOLERANCE**2)
        damping, reach = (
            damping / 10 if ratio > 0.5 else damping,
            length / 9 if ratio < 0.1 else np.inf,
        )
        if np.isfinite(trial.value):
            secants.append((further - point, seen.gradient - view(trial).gradient))
        if ratio > 0:
            point, score = further, trial
            values.append(score.value)


def _is_flat(score: Score, move: np.ndarray) -> bool:
    """Whether the parameters' changes cancel in their effect."""
    return 10 * move @ score.information @ move < move**2 @ score.information.diagonal()


def _gain(score: Score, curvature: np.ndarray, move: np.ndarray) -> float:
    return float(move @ (score.gradient - curvature @ move / 2))


def _corrected(score: Score, secants: collections.deque) -> np.ndarray:
    """BFGS updates. A wrong model's information is not its curvature, so scoring would crawl."""
    curvature, near = score.information, max(NEAR**2, score.readings / 20)
    for move, fall in secants:
        pushed = curvature @ move
        expected, found = move @ pushed, move @ fall
        if 0 < expected < near and 0.1 < found / expected < 100:
            curvature = curvature + np.outer(fall, fall) / found
            curvature -= np.outer(pushed, pushed) / expected
    return curvature
