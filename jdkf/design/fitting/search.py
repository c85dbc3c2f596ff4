"""The stages in which a fit climbs. From a good start, all but one take no step."""

from collections.abc import Callable

import numpy as np

from jdkf.design.fitting import ridges
from jdkf.design.fitting.likelihood import Likelihood
from jdkf.design.fitting.parameters import Parameters
from jdkf.linalg import scoring
from jdkf.linalg.scoring import Summit
from jdkf.linalg.sensitivity import Score

# The gain that is left when the ridges are first followed, and the steps that they are given.
NEAR, PATIENCE = 0.1, 25


def search(
    likelihood: Likelihood,
    parameters: Parameters,
    score: Score,
    max_steps: int,
    report: Callable[[float], None],
) -> Summit:
    """Climb across the ridges, along them, and across again if they go on."""

    def stage(last: Summit, view: Callable[[Score], Score], most: int, tolerance: float) -> Summit:
        def tell(left: float) -> None:
            report(max(left, tolerance))

        most, blocks = min(most, max_steps), parameters.blocks
        return scoring.climb(likelihood, view, last, blocks, most, tolerance, tell)

    summit = _inflated(likelihood, parameters, Summit(parameters.start, score, 0, None), max_steps)
    summit = stage(summit, ridges.across, max_steps, NEAR)
    for view, most in ((lambda score: score, summit.steps + PATIENCE), (ridges.across, max_steps)):
        if summit.failure == scoring.UNBOUNDED:
            break
        if not (summit := stage(summit, view, most, scoring.TOLERANCE)).failure:
            break
    return summit


def _inflated(likelihood: Likelihood, parameters: Parameters, last: Summit, most: int) -> Summit:
    """Scale the free variances up together while the innovations are far larger than they say.

    A step from such a start would try to explain all of the excess by `A`, `C` or `d`.
    """
    variances = np.zeros(len(last.point), bool)
    for block in parameters.blocks:
        variances[block] = True
    while variances.any() and last.steps < most and last.score.squares > 4 * last.score.readings:
        point = last.point * np.where(variances, last.score.squares / last.score.readings, 1)
        score = likelihood(point)
        if not (scoring.is_sound(score) and score.value > last.score.value + score.readings / 10):
            break
        last = Summit(point, score, last.steps + 1, None)
    return last
