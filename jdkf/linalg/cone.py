"""Steps that keep some symmetric matrices positive definite, by a barrier method in NumPy.

The matrices' entries are among a vector's. A *block* is an array of their indices in it, with the
shape `(matrices, size, size)`.
"""

import numpy as np
import scipy.linalg

Blocks = list[np.ndarray]

# A step leaves at least this share of each matrix, in every direction.
KEPT = 0.05
# The barrier's last weight, which is what each active constraint costs.
FAINT = 1e-9
# On a scale where each variable alone has curvature one, this much is added in every direction.
RIDGE = 1e-12


def is_inside(point: np.ndarray, blocks: Blocks) -> bool:
    try:
        return all(np.isfinite(np.linalg.cholesky(point[block])).all() for block in blocks)
    except np.linalg.LinAlgError:
        return False


def best_step(
    gradient: np.ndarray, curvature: np.ndarray, point: np.ndarray, blocks: Blocks
) -> np.ndarray:
    """The step `s` that maximises `gradient s - s curvature s / 2` within the cone."""
    move, room = _solve(curvature, gradient), (1 - KEPT) * point
    if is_inside(room + move, blocks):
        return move
    weight, move = max(gradient @ move, FAINT), np.zeros_like(move)
    # With this slope taken off, the barrier is least at no step and pushes nothing away.
    centre = _barrier(room, blocks)[0]
    for _ in range(400):
        push, stiffness = _barrier(room + move, blocks)
        slope = gradient - curvature @ move + weight * (push - centre)
        newton = _solve(curvature + weight * stiffness, slope)
        decrement = np.sqrt(max(slope @ newton, 0) / weight)
        # This share of Newton's step gains and stays inside: see Nesterov and Nemirovskii.
        further = move + newton / (1 + decrement)
        if not is_inside(room + further, blocks) or (decrement < 0.1 and weight == FAINT):
            break
        move, weight = further, max(weight / 5, FAINT) if decrement < 0.5 else weight
    return move


def _barrier(point: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the sum of the log-determinants, and minus its Hessian."""
    gradient, curvature = np.zeros(len(point)), np.zeros((len(point), len(point)))
    for block in blocks:
        root = np.linalg.inv(np.linalg.cholesky(point[block]))
        inverse = root.mT @ root
        np.add.at(gradient, block, inverse)
        pairs = block[:, :, :, None, None], block[:, None, None]
        np.add.at(curvature, pairs, np.einsum("nik,njl->nijkl", inverse, inverse))
    return gradient, curvature


def scales(curvature: np.ndarray) -> np.ndarray:
    """The length over which each variable alone has curvature one, or zero if it has none."""
    own = np.maximum(np.diagonal(curvature), 0)
    return np.divide(1, np.sqrt(own), out=np.zeros_like(own), where=own > 0)


def _solve(curvature: np.ndarray, slope: np.ndarray) -> np.ndarray:
    scale = scales(curvature)
    scaled = curvature * scale * scale[:, None] + RIDGE * np.eye(len(scale))
    return scale * scipy.linalg.lu_solve(scipy.linalg.lu_factor(scaled), scale * slope)


def faces(point: np.ndarray, blocks: Blocks, scale: np.ndarray, near: float) -> np.ndarray:
    """Rows `k` with `k s = 0` for the steps that leave what is nearly singular as it is.

    A variance counts as zero below `near` times its `scale`.
    """
    rows = []
    for index in (index for block in blocks for index in block):
        if (units := np.sqrt(scale[index.diagonal()])).all():
            values, axes = np.linalg.eigh(point[index] / np.outer(units, units))
            flat = (axes[:, values < near] / units[:, None]).T
            for i, j in zip(*np.triu_indices(len(flat)), strict=True):
                rows.append(
                    np.bincount(index.ravel(), np.outer(flat[i], flat[j]).ravel(), len(point))
                )
    return np.reshape(rows, (-1, len(point)))
