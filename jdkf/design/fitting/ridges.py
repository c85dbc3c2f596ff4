"""Directions in which only the prior holds the parameters.

A state that is scaled or shifted, with `C`, `Q` or `d` to match, explains a record equally well but
for its first few readings. That makes a long bent ridge, whose top may lie at infinity. A search
that follows it from the outset ends in nearly singular coordinates, far below the maximum.
"""

import numpy as np

from jdkf.linalg import cone
from jdkf.linalg.sensitivity import Score

# On a scale where each parameter alone has information one: a direction with no information, and
# one with so little that the prior may be all that holds it.
NONE, LITTLE = 1e-10, 0.05
# The prior does hold it if the first readings have this share of its information.
EARLY = 0.98


def directions(score: Score, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Within the span of `free`: steps of no information, independent steps of one standard error,
    and the part of those that lies along ridges. `free` is orthonormal on the scale above."""
    values, axes = np.linalg.eigh(free.T @ score.information @ free)
    seen = values > NONE
    unseen, steps = free @ axes[:, ~seen], free @ axes[:, seen] / np.sqrt(values[seen])
    shares, turn = np.linalg.eigh(steps.T @ score.early @ steps)
    early = steps @ turn[:, shares > EARLY]
    squares, turn = np.linalg.eigh(early.T * score.information.diagonal() @ early)
    return unseen, steps, early @ turn[:, squares > 1 / LITTLE]


def across(score: Score) -> Score:
    """The score of a likelihood that is at its top along each ridge."""
    scale, own = cone.scales(score.information), score.information.diagonal()
    ridges = directions(score, np.diag(scale)[:, scale > 0])[2]
    ridges = ridges / np.sqrt(own @ ridges**2)
    normals = own[:, None] * ridges
    return score._replace(
        gradient=score.gradient - normals @ (ridges.T @ score.gradient),
        information=score.information + normals @ normals.T,
    )
