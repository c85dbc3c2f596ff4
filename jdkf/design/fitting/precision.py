"""How well the records determine each estimate."""

from typing import NamedTuple

import numpy as np

from jdkf.design.fitting.likelihood import Likelihood
from jdkf.linalg import scoring

# On a scale where each parameter alone has information one: a direction with none, and one with
# so little that the prior may be all that holds it.
NONE, LITTLE = 1e-10, 0.05
# The prior holds a direction if the later readings have less than this share of its information.
FORGOTTEN = 0.01
# The curvature is measured over this many standard errors.
NUDGE = 1e-4


class Precision(NamedTuple):
    """For each of some functions of the parameters, its standard error and what limits it."""

    errors: np.ndarray
    unseen: np.ndarray
    prior_only: np.ndarray
    at_zero: np.ndarray
    information: str


def precision(
    likelihood: Likelihood,
    summit: scoring.Summit,
    positive: np.ndarray,
    slopes: np.ndarray,
    observed: bool,
) -> Precision:
    """For the functions with these gradients. A variance that went to zero is held there."""
    information = np.asarray(summit.score.information)
    own = scoring.scales(information)
    live = (own > 0) & ~summit.at_zero
    scale = np.diag(own)[:, live]
    values, axes = np.linalg.eigh(scale.T @ information @ scale)
    seen = values > NONE
    # Steps of one standard error that are independent of each other.
    steps = scale @ axes[:, seen] / np.sqrt(values[seen])
    along = (slopes @ scale @ axes) ** 2
    unseen = (along[:, ~seen].sum(1) > 1e-6 * along.sum(1)) | slopes[:, own == 0].any(1)

    variances, prior_only = ((slopes @ steps) ** 2).sum(1), np.zeros_like(unseen)
    if (values[seen] < LITTLE).any():
        later = likelihood(summit.point, late=True).information
        shares, turn = np.linalg.eigh(steps.T @ later @ steps)
        early = steps @ turn[:, shares < FORGOTTEN]
        early = early[:, ((early[live] / own[live, None]) ** 2).sum(0) > 1 / LITTLE]
        prior_only = ((slopes @ early) ** 2).sum(1) > variances / 2

    kind = "expected"
    if observed and summit.failure is None and seen.any():
        curvatures, turn = np.linalg.eigh(_curvature(likelihood, summit, positive, steps))
        if curvatures.min() > 0:
            variances, kind = ((slopes @ steps @ turn) ** 2 / curvatures).sum(1), "observed"
    held = ((slopes * own)[:, summit.at_zero] ** 2).sum(1)
    at_zero = (held > 0) & ~slopes[:, ~summit.at_zero].any(1)
    errors = np.where(unseen, np.inf, np.sqrt(np.where(at_zero, held, variances)))
    return Precision(errors, unseen, prior_only & ~unseen, at_zero, kind)


def _curvature(
    likelihood: Likelihood, summit: scoring.Summit, positive: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Minus the Hessian along the steps, from differences of the exact gradient."""

    def fall(step: np.ndarray) -> np.ndarray:
        size = NUDGE / np.max(np.abs(step[positive]) / summit.point[positive], initial=1)
        return (summit.score.gradient - likelihood(summit.point + size * step).gradient) / size

    curvature = np.nan_to_num(np.array([fall(step) for step in steps.T]) @ steps)
    return (curvature + curvature.T) / 2
