"""Finding local models that leave out a part of the state which grows without bound."""

import numpy as np
import scipy.linalg

from jdkf.fusion.parts import Parts

# Finding the modes takes seconds at this size, and is cubic in it.
MOST_COORDINATES = 2000


def leaking_nodes(parts: Parts, A: np.ndarray, local: np.ndarray) -> list[int]:
    """The nodes at which `H_i A - A_i H_i` sees a mode of `A` that does not decay.

    `local` holds the padded `A_i`, nodes last.
    """
    eps, A = float(np.finfo(A.dtype).eps), A.astype(float)
    if len(A) > MOST_COORDINATES or np.abs(A).sum(1).max() < 1 - 4 * eps:
        return []
    triangle, basis = scipy.linalg.schur(A)
    blocks = [local[:size, :size, node] for node, size in enumerate(parts.sizes)]
    leaking = np.zeros(sum(parts.sizes), bool)

    def select(x: np.ndarray) -> np.ndarray:
        return (
            x[list(parts.coordinates or ())]
            if parts.matrix is None
            else np.asarray(parts.matrix) @ x
        )

    # A mode on the unit circle cannot be told from a very slow one, which a cut hardly sees.
    for radius, share in ((1 - max(4 * eps, 1e-12), eps**0.4), (1 + eps**0.5, 100 * eps)):
        _, rotation, count = scipy.linalg.schur(
            triangle, sort=lambda re, im, radius=radius: np.hypot(re, im) >= radius
        )
        modes = basis @ rotation[:, :count]
        pieces = np.split(select(modes), np.cumsum(parts.sizes)[:-1])
        kept = np.concatenate([block @ piece for block, piece in zip(blocks, pieces, strict=True)])
        scale = np.abs(select(np.abs(A) @ np.abs(modes)))
        leaking |= (np.abs(select(A @ modes) - kept) > share * scale + 1e-12).any(1)
    return np.unique(parts.rows.owner[leaking]).tolist()
