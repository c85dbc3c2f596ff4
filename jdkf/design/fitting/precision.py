"""How well the records determine each estimate.

Directions are compared on a scale where each parameter alone has information one.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jdkf.design.fitting import result, ridges
from jdkf.design.fitting.likelihood import Likelihood
from jdkf.design.fitting.parameters import Parameters
from jdkf.linalg import cone
from jdkf.linalg.scoring import Summit

# In standard errors: a variance that counts as zero, and the stretch that measures a curvature.
ZERO, NUDGE = 1e-3, 1e-4


class Precision(NamedTuple):
    """The standard error at each place, what limits it, and the information that it is from."""

    errors: np.ndarray
    notes: list[str | None]
    information: str


def precision(
    likelihood: Likelihood, summit: Summit, parameters: Parameters, observed: bool
) -> Precision:
    """A variance that went to zero is held there for the others' errors."""
    own, slopes = cone.scales(summit.score.information), parameters.slopes
    scale = np.diag(own)[:, own > 0]
    held = scipy.linalg.orth(
        _unit(cone.faces(summit.point, parameters.blocks, own, ZERO) @ scale).T
    )
    null, steps, along_ridges = ridges.directions(
        summit.score, scale @ scipy.linalg.null_space(held.T)
    )

    def variances_along(directions: np.ndarray) -> np.ndarray:
        return ((slopes @ directions) ** 2).sum(1)

    alone, fixed, variances = map(variances_along, (scale, scale @ held, steps))
    unseen = (variances_along(null) > 1e-6 * alone) | slopes[:, own == 0].any(1)
    at_zero = fixed > 0.999 * alone
    flags = {
        result.UNSEEN: unseen,
        result.AT_ZERO: at_zero,
        result.PRIOR_ONLY: variances_along(along_ridges) > variances / 2,
        result.SINGULAR: fixed > 1e-12 * alone,
    }
    notes = [note or None for note in np.select(list(flags.values()), list(flags), "").tolist()]

    kind = "expected"
    # On a ridge the search may have stopped short of the top, where a curvature means little.
    if observed and summit.failure is None and steps.size and not along_ridges.size:
        curvatures, turn = np.linalg.eigh(_curvature(likelihood, summit, steps))
        if curvatures.min() > 0:
            variances, kind = variances_along(steps @ turn / np.sqrt(curvatures)), "observed"
    errors = np.where(unseen, np.inf, np.sqrt(np.where(at_zero, alone, variances)))
    return Precision(errors, notes, kind)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _curvature(likelihood: Likelihood, summit: Summit, steps: np.ndarray) -> np.ndarray:
    """Minus the Hessian along the steps, from differences of the exact gradient."""
    nudged = np.array([likelihood(summit.point + NUDGE * step).gradient for step in steps.T])
    curvature = np.nan_to_num((summit.score.gradient - nudged) @ steps / NUDGE)
    return (curvature + curvature.T) / 2
