"""One row of a comparison, from a filter's errors."""

from typing import Any

import numpy as np

from jdkf.core.base import AbstractFilter
from jdkf.evaluation.exact import ExactError
from jdkf.evaluation.monte_carlo import MonteCarloError
from jdkf.filters.central import CentralFilter
from jdkf.filters.local import LocalFilter
from jdkf.report.measure import Measure
from jdkf.report.trial import Trial

Row = dict[str, Any]

# A covariance within this fraction of the true one is honest, and a smaller loss is not flagged.
TOLERANCE = 0.01
# Runs that could not show a covariance to be this far off do not show that it is honest.
COARSEST = 0.1


def is_central(filter_: AbstractFilter) -> bool:
    return isinstance(filter_.unwrapped()[0], CentralFilter)


def is_baseline(filter_: AbstractFilter) -> bool:
    """Whether it only marks the best or the worst that a network could do."""
    return isinstance(filter_.unwrapped()[0], CentralFilter | LocalFilter)


def loads(
    filter_: AbstractFilter, model: Any, sampled: MonteCarloError | None
) -> dict[tuple[int, int], float] | None:
    """The numbers per step on each link: their sampled mean, if they are sent only sometimes."""
    try:
        most = filter_.messages(model)
    except NotImplementedError:
        return None
    if sampled is None or sampled.sent is None:
        return most
    means = np.asarray(sampled.sent, float).mean(0)
    return {link: float(means[link[0]]) for link in most}


def last(array: Any) -> np.ndarray:
    return np.asarray(array, float)[-1]


def score(
    name: str,
    trial: Trial,
    exact: ExactError | None,
    sampled: MonteCarloError | None,
    *,
    reported: np.ndarray | None,
    bound: float | None,
    local: np.ndarray | None,
    links: dict[tuple[int, int], float] | None,
) -> dict[str, Any]:
    """`reported` is the filter's own covariance, and `local` the MSE without communication."""
    errors = exact if exact is not None else sampled
    assert errors is not None
    nodes, measure = trial.scenario.names, trial.measure
    mse, bound = measure.mse(errors), bound if bound and np.isfinite(bound) else None
    margin = TOLERANCE * mse + (0 if sampled is None or exact else 4 * measure.stderr(sampled)[0])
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
        "monte_carlo": None if sampled is None else _sampled(sampled, measure),
        "bound_mse": bound,
        "bound_ratio": None if bound is None else measure.shown(float(mse.mean() / bound)),
        "bandwidth": None if links is None else max(links.values(), default=0),
        "total_bandwidth": None if links is None else sum(links.values()),
        "worse_than_local": bool(local is not None and worse.any() and least.mean() > local.mean()),
        "worse_than_local_at": [nodes[i] for i in np.flatnonzero(worse)],
    }
    if measure.rmse:
        row |= {f"{which}_rmse": measure.shown(row[f"{which}_mse"]) for which in ("mean", "worst")}
    return row | _honesty(exact, sampled, reported, trial.runs)


def _sampled(sampled: MonteCarloError, measure: Measure) -> dict[str, Any]:
    mse, (at_nodes, of_mean) = measure.mse(sampled), measure.stderr(sampled)
    spans = {"median": measure.window, "lost": 1, "rejected": measure.steps}
    return {
        "mean_mse": float(mse.mean()),
        "mean_stderr": of_mean,
        "mse": mse.tolist(),
        "mse_stderr": at_nodes.tolist(),
        "nees": None if sampled.nees is None else last(sampled.nees).tolist(),
    } | {
        name: float(np.asarray(values)[-span:].mean())
        for name, span in spans.items()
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
        return dict.fromkeys(["nees", "nees_min", "nees_max", "nees_margin", "covariance"])
    verdict = "honest" if tolerance <= COARSEST else "undecided"
    verdict = "conservative" if ratios.min() < 1 - tolerance else verdict
    verdict = "overconfident" if ratios.max() > 1 + tolerance else verdict
    figures = {"nees": ratios.mean(), "nees_min": ratios.min(), "nees_max": ratios.max()}
    figures["nees_margin"] = tolerance
    return {name: float(value) for name, value in figures.items()} | {"covariance": verdict}


def _exact_nees(reported: np.ndarray, moments: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(np.maximum(np.einsum("nii->ni", reported), 0))
    deviations[deviations == 0] = 1
    units = deviations[:, :, None] * deviations[:, None]
    rounding = 10 * reported.shape[-1] * np.finfo(reported.dtype).eps
    inverse = np.linalg.pinv(reported / units, rounding, hermitian=True)
    nees, rank = (np.einsum("nij,nji->n", inverse, cov / units) for cov in (moments, reported))
    return np.where(rank > 0.5, nees / np.maximum(rank, 0.5), 1)
