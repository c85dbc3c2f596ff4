"""One row of a comparison, from a filter's errors at the last step."""

from typing import Any

import numpy as np

from jdkf.evaluation.exact import ExactError
from jdkf.evaluation.monte_carlo import MonteCarloError

# A covariance within this fraction of the true one is honest, and a smaller loss is not flagged.
TOLERANCE = 0.01


def last(array: Any) -> np.ndarray:
    return np.asarray(array, float)[-1]


def score(
    name: str,
    nodes: tuple[str, ...],
    exact: ExactError | None,
    sampled: MonteCarloError | None,
    *,
    runs: int,
    reported: np.ndarray | None,
    bound: float | None,
    local: np.ndarray | None,
    links: dict[tuple[int, int], float] | None,
) -> dict[str, Any]:
    """`reported` is the filter's own covariance, and `local` the MSE without communication."""
    errors = exact if exact is not None else sampled
    assert errors is not None
    mse = last(errors.mse)
    margin = TOLERANCE * mse + (0 if sampled is None or exact else 4 * last(sampled.mse_stderr))
    at_nodes = len(mse) == len(nodes)
    worse = np.zeros(len(mse), bool)
    least = np.where(np.isinf(mse), np.inf, mse - np.where(np.isinf(mse), 0, margin))
    if local is not None and at_nodes:
        worse = least > local
    row = {
        "name": name,
        "mean_mse": float(mse.mean()),
        "worst_mse": float(mse.max()),
        "worst_node": nodes[int(mse.argmax())] if at_nodes else None,
        "diverges": bool(np.isinf(mse).any()),
        "exact": None if exact is None else {"mse": mse.tolist()},
        "monte_carlo": None if sampled is None else _sampled(sampled),
        "bound_ratio": float(mse.mean() / bound) if bound and np.isfinite(bound) else None,
        "bandwidth": None if links is None else max(links.values(), default=0),
        "total_bandwidth": None if links is None else sum(links.values()),
        "worse_than_local": bool(local is not None and worse.any() and least.mean() > local.mean()),
        "worse_than_local_at": [nodes[i] for i in np.flatnonzero(worse)],
    }
    return row | _honesty(exact, sampled, reported, runs)


def _sampled(sampled: MonteCarloError) -> dict[str, Any]:
    mse = last(sampled.mse)
    return {
        "mean_mse": float(mse.mean()),
        "mean_stderr": float(last(sampled.mean_stderr)),
        "mse": mse.tolist(),
        "mse_stderr": last(sampled.mse_stderr).tolist(),
        "nees": None if sampled.nees is None else last(sampled.nees).tolist(),
    } | {
        name: float(np.mean(values if name == "rejected" else values[-1]))
        for name in ("median", "lost", "rejected")
        if (values := getattr(sampled, name)) is not None
    }


def _honesty(
    exact: ExactError | None, sampled: MonteCarloError | None, reported: Any, runs: int
) -> dict[str, Any]:
    """The NEES per coordinate, exact where possible, and the verdict of the least honest node."""
    ratios, tolerance = None, TOLERANCE
    if exact is not None and reported is not None:
        bias = last(exact.bias)
        if np.isfinite(reported).all() and np.isfinite(last(exact.mse)).all():
            ratios = _exact_nees(reported, last(exact.cov) + bias[:, :, None] * bias[:, None])
    elif sampled is not None and sampled.nees is not None:
        size = sampled.bias.shape[-1]
        ratios, tolerance = last(sampled.nees) / size, TOLERANCE + 4 * (2 / size / runs) ** 0.5
    if ratios is None or not np.isfinite(ratios).all():
        return {"nees": None, "covariance": None}
    verdict = "conservative" if ratios.min() < 1 - tolerance else "honest"
    verdict = "overconfident" if ratios.max() > 1 + tolerance else verdict
    return {"nees": float(ratios.mean()), "covariance": verdict}


def _exact_nees(reported: np.ndarray, moments: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(np.maximum(np.einsum("nii->ni", reported), 0))
    deviations[deviations == 0] = 1
    units = deviations[:, :, None] * deviations[:, None]
    rounding = 10 * reported.shape[-1] * np.finfo(reported.dtype).eps
    inverse = np.linalg.pinv(reported / units, rounding, hermitian=True)
    nees, rank = (np.einsum("nij,nji->n", inverse, cov / units) for cov in (moments, reported))
    return np.where(rank > 0.5, nees / np.maximum(rank, 0.5), 1)
