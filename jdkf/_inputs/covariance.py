"""Covariances: their forms, and whether they are symmetric and positive semidefinite."""

from typing import Any

import numpy as np

from jdkf._inputs import room, terms
from jdkf._inputs.values import as_array, is_traced, namespace


def as_covariance(value: Any, name: str, size: int, reason: str, *, stacked: bool = False) -> Any:
    """A checked covariance of `size` rows, from a matrix or a vector of variances.

    `reason` says where the size comes from. With `stacked`, one leading axis is allowed.
    """
    return checked_covariance(as_square(value, name, size, reason, stacked=stacked), name)


def as_square(value: Any, name: str, size: int, reason: str, *, stacked: bool = False) -> Any:
    """The shaping half of `as_covariance`."""
    array = as_array(value, name)
    if array.size == size and array.shape in {(), (size,), (size, 1), (1, size), (0,)}:
        room.require(f"{name} as a matrix", (size, size), size)
        return namespace(array).diag(array.reshape(-1))
    if array.shape[-2:] != (size, size) or array.ndim > 2 + stacked:
        raise ValueError(
            f"{name} has {terms.shape(array.shape)}, but {reason}. "
            f"Give a {size} x {size} matrix or a vector of {size} variances."
        )
    return array


def checked_covariance(array: Any, name: str, nodes: Any = None) -> Any:
    """Symmetrise matrices on the last two axes, if they are covariances to rounding.

    The test is on correlations, so the units of a coordinate do not matter. `nodes` says whose
    matrix lies at each place along the last leading axis.
    """
    if not is_traced(array) and array.size:
        _check(np.asarray(array), name, nodes)
    return (array + array.swapaxes(-1, -2)) / 2 if array.dtype.kind == "f" else array


def _check(array: np.ndarray, name: str, nodes: Any) -> None:
    def refuse(faults: Any, problem: str) -> None:
        if faults.any():
            where = [int(i) for i in np.argwhere(faults)[0]]
            label = name if nodes is None else terms.of_node(name, nodes[where.pop()])
            if where:
                label += terms.either(f" at index {where}", f" at step {where[0] + 1}")
            raise ValueError(f"{label} {problem}")

    precision = np.finfo(np.float32 if array.dtype.itemsize <= 4 else float).eps
    variances = np.diagonal(array, axis1=-2, axis2=-1).astype(float)
    # A variance that cancelled to zero keeps rounding of the size of its neighbours.
    floor = 16 * precision * np.abs(variances).max(-1, keepdims=True) + np.finfo(float).tiny
    refuse((variances < -floor).any(-1), "is not positive semidefinite: a variance is negative.")
    if np.count_nonzero(array) == np.count_nonzero(variances):
        return
    scale = np.sqrt(np.where(variances > 0, variances, floor * 1e6))
    correlation = array.astype(float)
    correlation /= scale[..., :, None]
    correlation /= scale[..., None, :]
    mirrored = correlation.swapaxes(-1, -2)
    # Wide enough for a matrix that was computed in float32 and then promoted.
    rounding = 1e-5 if precision > 1e-10 else 1e-6
    refuse(
        (correlation - mirrored > rounding).any((-1, -2)),
        "is not symmetric. A covariance must equal its transpose.",
    )
    correlation += mirrored
    index = np.arange(array.shape[-1])
    correlation[..., index, index] += 2 * rounding * np.sqrt(len(index))
    try:
        # Far quicker than the eigenvalues, which are needed only to find the matrix at fault.
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        refuse(
            np.linalg.eigvalsh(correlation)[..., 0] < 0,
            "is not positive semidefinite: it has a negative eigenvalue.",
        )
